"""From measurements to the printed system, with the source at 0 and the prism's length as the unit.

Only departures from the heat kernel are interpolated, in time and along the boundary. The kernel itself
is put back exactly, so that sampling costs the scheme nothing.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.paper.grid import Grid
from fem_gelfand.paper.levels import Levels
from fem_gelfand.paper.settings import Printed
from fem_gelfand.paper.system import System
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.empty import log_heat
from fem_gelfand.traces.noise import with_noise
from fem_gelfand.traces.roughness import estimate_noise

MOST_UNKNOWNS = 500_000
LARGEST_RATE = 1e20
NEIGHBOURS = 16


def log_kernel(x: Array, t: Array) -> Array:
    """ln u0 at points (P, n) and times (M,), as (P, M)."""
    return -(x**2).sum(1)[:, None] / (4 * t) - x.shape[1] / 2 * np.log(4 * np.pi * t)


def above_floor(data: Measurements) -> Measurements:
    """The record with gaps where additive noise drowns it, since there its logarithm means nothing."""
    floors = with_noise(data).noise_floor or 0.0, estimate_noise(data, neumann=True)[1]
    dirichlet, neumann = (
        None if g is None else np.where(abs(g) >= 5 * floor, g, np.nan)
        for g, floor in zip((data.dirichlet, data.neumann), floors, strict=True)
    )
    assert dirichlet is not None
    return replace(data, dirichlet=dirichlet, neumann=neumann)


def printed_system(data: Measurements, settings: Printed) -> System:
    """The system whose boundary data are time differences of ln g0 and g1/g0."""
    grid, levels = discretise(data, settings)
    with np.errstate(all="ignore"):
        w, w_x1 = log_traces(data, grid, levels.times)
        lift = grid.lift(w @ levels.difference.T, w_x1 @ levels.difference.T)
    if not abs(lift).max() < LARGEST_RATE:
        raise InputError(
            "The boundary values of ∂t ln u are so large that the printed functional would overflow. "
            "Check the units of the data and the diffusivity, or use a later Printed.first_time."
        )
    return System(grid, levels, log_kernel(grid.points, levels.times[:1])[:, 0], lift)


def discretise(data: Measurements, settings: Printed) -> tuple[Grid, Levels]:
    length = data.prism.length
    end = min(settings.final_time, float(data.times[-1]) * data.diffusivity / length**2)
    if end <= settings.first_time:
        raise InputError(
            f"The record ends at {end:.3g} length²/diffusivity, which is not after ε = "
            f"{settings.first_time:g}. Use a longer record, or a smaller Printed.first_time."
        )
    prism = data.prism.dimensionless(data.source)
    cells = prism.counts(settings.nodes - 1, least=4)
    unknowns = np.prod(np.add(cells, 1.0)) * (settings.time_steps + 1)
    if unknowns > MOST_UNKNOWNS or settings.time_steps > 1000:
        raise InputError(
            f"The printed scheme is limited to {MOST_UNKNOWNS:,} unknowns and 1,000 time steps, and was "
            f"given {unknowns:,.0f} and {settings.time_steps:,}. Ask for fewer nodes or time steps."
        )
    return Grid(prism, cells), Levels(settings.first_time, end, settings.time_steps)


def log_traces(data: Measurements, grid: Grid, times: Array) -> tuple[Array, Array]:
    """w = ln u at the boundary nodes and ∂w/∂x1 at the nodes of `grid.face`, a column for each time."""
    if data.neumann is None or data.neumann_points is None:
        raise InputError(
            "The printed scheme needs the Neumann data on the face of largest x1. "
            "Add `neumann` and `neumann_points`, or use the regular scheme, which does without."
        )
    length, later = data.prism.length, data.times > 0
    t = data.times[later] * data.diffusivity / length**2
    x, y = ((points - data.source) / length for points in (data.points, data.neumann_points))
    log_u0, log_u0_face = (
        log_heat(data, data.times[later, None], length * np.linalg.norm(p, axis=1)) for p in (x, y)
    )
    with np.errstate(all="ignore"):
        z = np.log(data.dirichlet[later]) - log_u0
        # t (g1 - ∂u0/∂x1)/u0, which vanishes at t = 0 as z does.
        excess = t[:, None] * length * data.neumann[later] / np.exp(log_u0_face) + y[:, 0] / 2
    z_at = _interpolant(x, t, z, times, "dirichlet")
    boundary, face = grid.points[~grid.inner], grid.points[grid.face]
    slope = (_interpolant(y, t, excess, times, "neumann")(face) - face[:, :1] / 2) / times
    return z_at(boundary) + log_kernel(boundary, times), slope / np.exp(z_at(face))


def _interpolant(points: Array, t: Array, values: Array, times: Array, key: str) -> RBFInterpolator:
    """Samples (M, P) that vanish at t = 0, at `times`, as a function of place. Gaps are bridged."""
    known = np.isfinite(values)
    live = np.flatnonzero(known.any(0))
    if not len(live):
        raise InputError(f"`{key}` has no usable sample after time 0. Check the record and its units.")
    rows = [np.interp(times, np.r_[0, t[known[:, p]]], np.r_[0, values[known[:, p], p]]) for p in live]
    places, first = np.unique(points[live].round(9), axis=0, return_index=True)
    return RBFInterpolator(places, np.array(rows)[first], NEIGHBOURS, kernel="linear")
