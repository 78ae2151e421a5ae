"""Exact traces in a bounded body, on another mesh, degree and quadrature of a than an inversion's."""

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.body import BodyLike
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.forward.body_diffusion import assembled, gauss_points
from fem_gelfand.forward.body_plan import Plan, plan
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.runtime.progress import Progress

SCALE = {2: 0.9, 3: 1.1}
"""The size of the cells over an inversion's. The degree is higher by 2, where the mesh is small enough."""
POINTS_A_SIDE = {2: 200, 3: 50}
POINTS_AT_ONCE = 100_000


def body_traces(
    coefficient: Coefficient,
    body: BodyLike | None,
    sources: Array,
    points: Array,
    times: Array,
    diffusivity: float,
    background: float,
    leakage: float | None,
    comm: MPI.Comm,
    progress: Progress,
) -> Array:
    """u of unit pulses, (S, M, P), on every rank. All is in the user's units, and a is 0 outside its box."""
    prism, later = coefficient.prism, times > 0
    every, span = np.ones((len(sources), len(points)), bool), (times[later].min(), times.max())
    medium = diffusivity, background, leakage
    found = plan(body, prism, sources, points, every, span, medium, comm, SCALE[prism.dim])
    found.body.inside(found.prism, prism.counts(20))
    degree = found.degree(more=2, room=2)
    progress.say(f"  the body has {found.body.cell_count:,} cells of degree {degree}")

    diffusion, t = found.diffusion(degree), times * found.unit
    try:
        diffusion.factorise(_gain(coefficient, found, diffusion.space))
        # Before the window no pulse has arrived.
        arrived = t >= found.window.first * (1 - 1e-12)
        u = np.zeros((len(sources), len(times), len(points)))
        u[:, arrived] = diffusion.curves(t[arrived], found.background)
    finally:
        diffusion.destroy()
    if not np.isfinite(u).all():
        raise InputError("The field overflows. Give a smaller coefficient or background, or earlier times.")
    return u.clip(0) / prism.length**prism.dim


def _gain(coefficient: Coefficient, found: Plan, space: fem.FunctionSpace) -> sparse.csr_array:
    """The matrix of ∫ a u v.

    The coefficient's own grid follows its jumps, but not the surface. So the mesh integrates a in those of
    its cells that touch the surface and in which a is even, and the grid integrates the rest.
    """
    mesh, prism = found.body.mesh, found.prism
    a = Coefficient(coefficient.a / found.unit, prism.lower, prism.upper)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0], : prism.dim]
    values = a.at(nodes) * (prism.distance(nodes) < 1e-9)
    even = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    chosen = found.body.touches_surface() & (np.ptp(values, axis=1) == 0)
    even.x.array[even.function_space.dofmap.list[:, 0]] = values[:, 0] * chosen
    gain = assembled(even * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)

    points, weights = gauss_points(prism, np.ones(a.a.shape, bool), POINTS_A_SIDE[prism.dim])
    weights = weights.repeat(a.a.size)
    for start in range(0, len(points), POINTS_AT_ONCE):
        x, w = points[start : start + POINTS_AT_ONCE], weights[start : start + POINTS_AT_ONCE]
        rest = w * (a.at(x) - Sensors(even.function_space, x, anywhere=True)(even))
        read = Sensors(space, x[rest != 0], anywhere=True).matrix
        gain += read.T @ (sparse.diags_array(rest[rest != 0]) @ read)
    return gain
