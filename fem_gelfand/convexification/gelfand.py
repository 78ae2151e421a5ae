"""Gelfand's problem for the Carleman engine. These forms are the whole of stage 1's equation.

The true z = ln(u/u0) of every source satisfies, at every time,

    N(z) = z_t - Δz + (x/t)·∇z - |∇z|² = a(x),

with x measured from the source. The components of z are its values at the time levels.
"""

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import dot, grad
from ufl.core.expr import Expr

from fem_gelfand.carleman.least_squares import CarlemanLeastSquares
from fem_gelfand.carleman.norm import UnknownCoefficient
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.setup import Setup

# Vertex quadrature lumps the mass, and on a box keeps the stencil at 2n + 1 points.
dx, ds = (d(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1}) for d in (ufl.dx, ufl.ds))


def weak_form(z: Expr, z_t: Expr, flux: Expr, q: Expr, x: Expr, t: Expr) -> ufl.Form:
    """N(z) at one time against q, where `flux` is ∂z/∂n."""
    return (z_t * q + dot(grad(z), grad(q)) + dot(x / t - grad(z), grad(z)) * q) * dx - flux * q * ds


def papers_weight(x1: Expr, exponent: Expr) -> Expr:
    """exp(2λξ²), where ξ = 1 + `x1` runs from 1 to 2 across the prism."""
    return ufl.exp(2 * exponent * (1 + x1) ** 2)


def least_squares(
    setup: Setup, levels: Levels, weight: Expr, ensemble: MPI.Comm = MPI.COMM_SELF
) -> CarlemanLeastSquares:
    """J(z) = ½γ ∫ φ ⟨(N(z) - a)²⟩ dx + the data's misfit + ½α ∫ |∇a|² dx, with a = ⟨N(z)⟩ in the prism."""
    space, mesh = setup.space, setup.space.mesh
    z, flux, q = fem.Function(space, name="z"), fem.Function(space, name="flux"), ufl.TestFunction(space)
    a = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="a")
    source = fem.Constant(mesh, np.zeros(mesh.geometry.dim))
    x, t = ufl.SpatialCoordinate(mesh) - source, fem.Constant(mesh, levels.times)
    z_t = fem.Constant(mesh, levels.derivative) * z

    return CarlemanLeastSquares(
        sum(weak_form(z[i], z_t[i], flux[i], q[i], x, t[i]) for i in range(len(levels.times))),
        z,
        weight,
        data=setup.data,
        regulariser=dot(grad(a), grad(a)) / 2 * dx,
        strictness=setup.strictness,
        alpha=setup.alpha,
        fixed=setup.fixed,
        coefficient=UnknownCoefficient(a, zero=setup.outside, shares=levels.weights),
        experiments=[
            {source: place, z: start, flux: given}
            for place, start, given in zip(setup.sources, setup.start, setup.flux, strict=True)
        ],
        ensemble=ensemble,
    )
