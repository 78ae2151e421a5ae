"""Another equation on the Carleman engine: a quasilinear Cauchy problem on the unit disc.

    [mpirun] python demos/cauchy_problem.py [--small]

Solve -div((1 + u²)∇u) = f from u and its flux on the arc x1 > 0, with nothing known on the rest of the
circle. The solution is manufactured, its values on the arc are wrong by 1%, and every run starts from u = 0.
"""

import sys

from mpi4py import MPI  # The DOLFINx wheel needs it first.

# isort: split
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import model_to_mesh
from ufl import div, dot, dx, grad

import fem_gelfand as fg

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.25 if "--small" in sys.argv else 0.1)
gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(2, [1])
gmsh.model.mesh.generate(2)
disc = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
gmsh.finalize()

space = fem.functionspace(disc, ("Lagrange", 2))
arc = mesh.locate_entities_boundary(disc, 1, lambda x: x[0] > 0)
rest = np.setdiff1d(mesh.exterior_facet_indices(disc.topology), arc)
ds = ufl.Measure("ds", disc, subdomain_data=mesh.meshtags(disc, 1, arc, 1))(1)

x, normal = ufl.SpatialCoordinate(disc), ufl.FacetNormal(disc)
exact = ufl.sin(x[0] + 2 * x[1]) + x[0] * x[1]
measured = exact * (1 + 0.01 * ufl.sin(20 * x[1]))


def flux(u):
    return (1 + u**2) * grad(u)


def integral(form):
    return disc.comm.allreduce(fem.assemble_scalar(fem.form(form)))


for exponent in (0.0, 1.0, 2.0, 4.0):
    u, q = fem.Function(space), ufl.TestFunction(space)
    with fg.CarlemanLeastSquares(
        dot(flux(u), grad(q)) * dx + div(flux(exact)) * q * dx - dot(flux(exact), normal) * q * ds,
        u,
        weight=ufl.exp(2 * fem.Constant(disc, exponent) * x[0]),  # It is largest where the data are.
        misfit=(u - measured) ** 2 / 2 * ds,
        regulariser=dot(grad(u), grad(u)) / 2 * dx,
        strictness=1e-2,
        alpha=1e-5,
        untested=fem.locate_dofs_topological(space, 1, rest),
    ) as problem:
        minimum = problem.solve(continuation=3, quiet=True)
    near = ufl.conditional(x[0] > 0, 1, 0)
    half, whole = (
        np.sqrt(integral(w * (u - exact) ** 2 * dx) / integral(w * exact**2 * dx)) for w in (near, 1)
    )
    if disc.comm.rank == 0:
        state = f"{minimum.iterations} iterations" + ("" if minimum.converged else ", not converged")
        print(f"λ = {exponent}: error {half:.4f} on the data's half, error {whole:.4f} on the disc; {state}")
