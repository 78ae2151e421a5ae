"""The boundary data of stage 1: z and its flux on the boundary nodes, at the time levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.forward.ratio import RatioStepper
from fem_gelfand.forward.ratio_space import Clock, RatioSpace, Resolution
from fem_gelfand.problem.trace_fits import Fits, TraceFits
from fem_gelfand.runtime.parallel import divided, total
from fem_gelfand.traces.surface import Surface

EXTERIOR = Resolution(degree=4, elements=4, steps=3)
GENTLER = 3
"""Where the flux is derived, J weighs the noise, and what a full smoothing took away would bias it."""
FINEST = {2: 400, 3: 32}
"""By dimension: the most cells a side on which the traces are smoothed. Cubics carry them to a finer grid."""
PATCH = 0.5
"""The side of a part of the boundary whose sensors all see much the same."""
REACH = 0.1
"""A node takes its flux from the Neumann data if a Neumann sensor is this near."""


@dataclass(frozen=True, eq=False)
class BoundaryData:
    """Values on the nodes of `surface`, (nodes, levels), the same on every rank.

    Attributes:
        flux: The outward normal derivative of z.
        known: (nodes,): where the flux is known. It never is on an edge.
    """

    surface: Surface
    z: Array
    flux: Array
    known: Array


def loosened(traces: TraceFits) -> TraceFits:
    """With one share of the time modes' prior for each patch of the boundary, and not for each sensor.

    The prior draws all fits towards 0 alike. Unlike their noise, that does not average out.
    """
    fits, sides = traces.dirichlet, traces.prism.sides
    patches = 2 * (sides.prod() / sides).sum() / PATCH ** (len(sides) - 1)
    surplus = max(1 - patches / len(fits.points), 0) * np.diag(traces.modes.prior(traces.size))
    precision = fits.precision - surplus
    coefficients = np.linalg.solve(precision, fits.precision @ fits.coefficients[..., None])[..., 0]
    return replace(traces, dirichlet=Fits(fits.points, coefficients, precision))


def survey_data(
    sources: Sequence[TraceFits], cells: Sequence[int], levels: Array, flux: str, comm: MPI.Comm
) -> list[BoundaryData]:
    """Each source's `boundary_data`. The ranks share out the sources, or else each one's exterior."""

    among, within = (MPI.COMM_SELF, comm) if len(sources) < comm.size else (comm, MPI.COMM_SELF)
    boundaries = divided(
        among,
        lambda traces: boundary_data(traces, Surface(traces.prism, cells), levels, flux, within),
        sources,
    )
    if not any(boundary.known.any() for boundary in boundaries):
        raise InputError('There are no usable Neumann data. Let the flux be derived, with flux "all".')
    return boundaries


def boundary_data(
    traces: TraceFits, surface: Surface, levels: Array, flux: str, comm: MPI.Comm
) -> BoundaryData:
    """Smooth the traces onto the grid. `flux` is "all" or "measured", as in the settings."""
    modes, gentler = traces.modes, GENTLER if flux == "all" else 0

    cells = [len(x) - 1 for x in surface.axes]
    points = traces.prism.boundary_nodes(cells)
    coarse = Surface(
        traces.prism, np.minimum(cells, traces.prism.counts(FINEST[len(cells)], least=3)).tolist()
    )

    def smoothed(fits: Fits) -> Array:
        mine = slice(comm.rank, None, comm.size)
        part = coarse.smooth(fits.points, fits.coefficients, fits.precision, gentler, mine)
        return coarse.interpolation(points) @ total(comm, part)

    coefficients = smoothed(traces.dirichlet)
    normals = (points == traces.prism.upper).astype(int) - (points == traces.prism.lower)
    normals[abs(normals).sum(1) > 1] = 0
    slopes, known = np.zeros((surface.count, len(levels))), np.zeros(surface.count, bool)
    if flux == "all":
        slopes, known = (
            _exterior_flux(traces, surface, coefficients, points, normals, levels, comm),
            normals.any(1),
        )
    if len(traces.neumann.points):
        near = normals[:, 0] == 1
        near[near] = [np.linalg.norm(traces.neumann.points - x, axis=1).min() <= REACH for x in points[near]]
        slopes[near], known[near] = smoothed(traces.neumann)[near] @ modes(levels).T / levels, True
    return BoundaryData(surface, coefficients @ modes(levels).T, slopes, known)


def _exterior_flux(
    traces: TraceFits,
    surface: Surface,
    coefficients: Array,
    points: Array,
    normals: Array,
    levels: Array,
    comm: MPI.Comm,
) -> Array:
    """Since a = 0 outside the prism, the Dirichlet data fix the field there, and so its flux."""
    duration = traces.modes.duration
    space = RatioSpace(traces.prism, duration, EXTERIOR, comm)
    clock = Clock(duration, traces.modes.onset, 4 * traces.rate, EXTERIOR.steps)
    nodes = space.coordinates()
    distance = traces.prism.distance(nodes)
    on_surface = distance == 0
    given = np.expm1(traces.modes(clock.times) @ (surface.interpolation(nodes[on_surface]) @ coefficients).T)

    def source(step: int) -> Array:
        values = np.zeros((1, len(nodes)))
        values[0, on_surface] = given[step]
        return values

    faces = [
        (normals[:, axis] == side, axis, side) for axis, side in product(range(traces.prism.dim), (-1, 1))
    ]
    samplers = [(face, side * space.sampler(points[face], axis, side)) for face, axis, side in faces]
    slopes = np.zeros((len(clock.times), len(points)))
    stepper = RatioStepper(space, clock)
    try:
        for step, w in stepper.sweep(np.zeros(len(nodes)), source, 1e-3, fixed=distance <= 0):
            for face, sampler in samplers:
                slopes[step, face] = sampler @ w[0]
    finally:
        stepper.destroy()
    slopes = total(comm, slopes) * np.exp(-traces.modes(clock.times) @ coefficients.T)
    return (clock.interpolation(levels) @ slopes).T
