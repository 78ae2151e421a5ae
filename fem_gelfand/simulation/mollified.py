"""The paper's forward set-up: u itself, from a mollified source, with u = 0 on a sphere.

It is kept for comparison. Its logarithm is wrong at early times (docs/paper.md says by how much), which
is why `simulation.heat` solves for a ratio.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI
from petsc4py import PETSc
from scipy.interpolate import make_interp_spline

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.ball import ball
from fem_gelfand.fem.direct import factorise, use_mumps
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.projection import project
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.coefficient import Coefficient, dimensionless
from fem_gelfand.problem.prism import grid_points
from fem_gelfand.runtime.progress import Progress

MESHES = {2: (0.04, 0.04), 3: (0.14, 0.25)}
"""The width of the cells in the prism, and its growth outside."""


@dataclass(frozen=True)
class Setup:
    """Lengths are in units of the prism's `length`.

    The first three defaults are the paper's. It names no element and no time stepping, and its uniform
    mesh of width 1/60 would have 2e8 nodes in 3-D; ours is graded and quadratic.

    Attributes:
        width: ξ, the radius of the source.
        order: 1 for backward Euler, 2 for BDF2.
        mesh: The width of the cells in the prism, and its growth outside; None takes `MESHES`.
    """

    width: float = 0.05
    radius: float = 6.0
    steps: int = 800
    order: int = 2
    degree: int = 2
    mesh: tuple[float, float] | None = None


PAPER = Setup()


def mollifier(dim: int, width: float) -> tuple[Array, Array]:
    """Points (K, n) and weights (K,) that integrate against δ_ξ = C exp(|x|²/(|x|² - ξ²))."""
    x = grid_points([np.linspace(-1, 1, 21)] * dim)
    x = x[(x**2).sum(1) < 0.999]
    weights = np.exp(1 + 1 / ((x**2).sum(1) - 1))
    return width * x, weights / weights.sum()


def mollified_traces(
    coefficient: Coefficient,
    source: Array,
    points: Array,
    neumann_points: Array,
    times: Array,
    comm: MPI.Comm,
    progress: Progress,
    setup: Setup = PAPER,
) -> tuple[Array, Array]:
    """u at `points` (M, P) and ∂u/∂x1 at `neumann_points` (M, Q), on every rank. Early u may be negative."""
    length, dim = coefficient.prism.length, coefficient.prism.dim
    x, y = ((p - source) / length for p in (points, neumann_points))
    scaled = dimensionless(coefficient, source)
    levels = np.linspace(0, times.max() / length**2, setup.steps + 1)
    if (
        max(np.linalg.norm(scaled.lower + scaled.upper), np.linalg.norm(scaled.prism.sides)) / 2
        > 0.9 * setup.radius
    ):
        raise InputError(
            f"The source and the prism must lie well inside the paper's sphere, {setup.radius * length:.3g} "
            'from the prism\'s centre. Move the source nearer, or use setup="exact".'
        )
    if scaled.a.max() * levels[1] > 0.5:
        raise InputError(
            f"The paper's {setup.steps} time steps cannot follow a growth rate of {coefficient.a.max():.3g}. "
            'Use an earlier last time, or setup="exact".'
        )
    u, u_x1 = (
        make_interp_spline(levels, trace)(times / length**2)
        for trace in _march(scaled, x, y, levels, setup, comm, progress)
    )
    return u / length**dim, u_x1 / length ** (dim + 1)


def _march(
    coefficient: Coefficient,
    x: Array,
    y: Array,
    levels: Array,
    setup: Setup,
    comm: MPI.Comm,
    progress: Progress,
) -> tuple[Array, Array]:
    dim, step = coefficient.prism.dim, levels[1]
    mesh = ball(coefficient.prism, setup.radius, *(setup.mesh or MESHES[dim]), comm)
    space = fem.functionspace(mesh, ("Lagrange", setup.degree))
    progress.say(f"{space.dofmap.index_map.size_global:,} unknowns, {setup.steps} time steps")
    mesh.topology.create_connectivity(dim - 1, dim)
    sphere = fem.locate_dofs_topological(space, dim - 1, exterior_facet_indices(mesh.topology))
    zero = fem.dirichletbc(0.0, sphere, space)
    f, q, a = ufl.TrialFunction(space), ufl.TestFunction(space), project(coefficient, mesh, setup.degree)
    rate = fem.Constant(mesh, 1 / step)
    operator = compiled(((rate - a) * f * q + ufl.dot(ufl.grad(f), ufl.grad(q))) * ufl.dx)

    # The source enters by its moments against the basis, so the mesh need not resolve it.
    u = fem.Function(space)
    places, weights = mollifier(dim, setup.width)
    u.x.array[:] = Sensors(space, places).spread(weights)
    u.x.scatter_reverse(la.InsertMode.add)
    value, slope = Sensors(space, x), Sensors(space, y, axis=0)
    values, slopes = [np.zeros(len(x))], [np.zeros(len(y))]
    with temporaries() as keep:
        mass, solver = keep(assemble_matrix(compiled(f * q * ufl.dx), [zero])), keep(PETSc.KSP().create(comm))
        mass.assemble()
        now, before, right = (keep(u.x.petsc_vec.copy()) for _ in range(3))
        solver.setType("preonly")
        solver.setErrorIfNotConverged(True)
        for n in range(1, len(levels)):
            new, last, earlier = (1, 1, 0) if min(n, setup.order) == 1 else (3 / 2, 2, -1 / 2)
            if n <= setup.order:
                rate.value = new / step
                matrix = assemble_matrix(operator, [zero])
                matrix.assemble()
                solver.setOperators(matrix)
                use_mumps(solver, "cholesky")
                factorise(solver, "the heat problem's matrix")
                matrix.destroy()
            right.array[:] = (last * now.array_r + earlier * before.array_r) / step
            solver.solve(right, u.x.petsc_vec)
            u.x.scatter_forward()
            now, before = before, now
            mass.mult(u.x.petsc_vec, now)
            values.append(value(u))
            slopes.append(slope(u))
            progress.tick(f"time step {n} of {setup.steps}")
    return np.array(values), np.array(slopes)
