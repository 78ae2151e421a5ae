"""Traces of u_t = Δu + au, u(0) = δ.

Early on, u falls by hundreds of orders of magnitude across the prism, which no mesh resolves. Its
ratio ρ to the heat kernel is smooth, so that is the unknown. All sources share one graded gmsh ball.
"""

import warnings
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError, InputError
from fem_gelfand.fem.ball import ball
from fem_gelfand.fem.projection import project
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.coefficient import Coefficient, dimensionless
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.stepping import Clock, RatioEquation


@dataclass(frozen=True)
class Grade:
    """What one dimension can afford.

    Cells are `size` wide. At high contrast they shrink to `decay_lengths` times |a|^(-1/2), but not below
    `finest`. `growth` and `face` are those of `ball`, and `step` and `tolerance` are the `Clock`'s.
    """

    size: float
    decay_lengths: float
    finest: float
    growth: float
    face: float
    step: float
    tolerance: float


GRADES = {
    2: Grade(0.05, 0.2, 0.013, 0.25, 0.015, 0.07, 1e-5),
    3: Grade(0.1, 0.45, 0.07, 0.4, 0.035, 0.1, 1e-4),
}
LARGEST_RADIUS = 10_000
LARGEST_LOG = 600
UNRESOLVED = 2
"""The value of |a| size² above which a cell spans the field's whole decay, and a warning is given."""

Traces = Generator[tuple[Array, Array], None, None]


@dataclass(frozen=True)
class Discretisation:
    """The mesh and the time levels, with the prism's `length` as the unit."""

    radius: float
    size: float
    growth: float
    clock: Clock
    face: float | None = None

    @classmethod
    def suited_to(
        cls, coefficient: Coefficient, sources: Array, points: Array, end: float, slopes: bool = False
    ) -> "Discretisation":
        """For sources (S, n), sensors (P, n), and times up to `end`. With `slopes`, for Neumann data too."""
        prism, contrast = coefficient.prism, max(float(np.abs(coefficient.a).max()), 1e-9)
        grade = GRADES[prism.dim]
        size = float(np.clip(grade.decay_lengths / np.sqrt(contrast), grade.finest, grade.size))
        reach = np.linalg.norm(prism.sides) / 2 + max(prism.distance(points).max(), 0)
        farthest = np.linalg.norm(sources - (prism.lower + prism.upper) / 2, axis=1).max()
        # An echo from the sphere is about exp(-gap²/t) of the signal. The flow must leave it everywhere.
        radius = max(reach + 3 * np.sqrt(end), 2 * reach, 1.2 * farthest)
        if radius > LARGEST_RADIUS:
            raise InputError(
                f"The source, a sensor or the heat's front is over {LARGEST_RADIUS:,} prism lengths away. "
                "Give the source, the prism and the times in the same units, with diffusivity 1."
            )
        clock = Clock(end, min(0.05, 0.5 / contrast, end / 10), grade.step, grade.tolerance)
        # A wide face gets no more cells than a cube's.
        face = grade.face * max(prism.sides[1:].prod(), 1) ** (1 / (prism.dim - 1))
        return cls(float(radius), size, grade.growth, clock, float(face) if slopes else None)


def heat_traces(
    coefficient: Coefficient,
    sources: Array,
    points: Array,
    neumann_points: Array,
    times: Array,
    comm: MPI.Comm,
    progress: Progress,
) -> Traces:
    """For each source, u at `points` (M, P) and ∂u/∂x1 at `neumann_points` (M, Q), on every rank."""
    prism, count = coefficient.prism, len(points)
    centre, both = (prism.lower + prism.upper) / 2, np.concatenate([points, neumann_points])
    scaled, t = dimensionless(coefficient, centre), times[:, None] / prism.length**2
    sources, both = (sources - centre) / prism.length, (both - centre) / prism.length
    scheme = Discretisation.suited_to(scaled, sources, both, t.max(), slopes=len(neumann_points) > 0)
    if scheme.size**2 * np.abs(scaled.a).max() > UNRESOLVED and comm.rank == 0:
        warnings.warn(
            f"|a| times the prism's length squared is {np.abs(scaled.a).max():.3g}, more than the finest "
            "mesh resolves. The traces may be inaccurate.",
            stacklevel=3,
        )
    with closing(log_ratios(scaled, sources, both, t[:, 0], scheme, comm, progress)) as ratios:
        for source, (z, z_x1) in zip(sources, ratios, strict=True):
            x = both - source
            log_u = z - (x**2).sum(1) / (4 * t) - prism.dim / 2 * np.log(4 * np.pi * times[:, None])
            if log_u.max() > LARGEST_LOG:
                raise overflow()
            if log_u.max() < -LARGEST_LOG:
                raise InputError(
                    "No heat reaches the sensors by the last time. Give later times or a nearer source."
                )
            u = np.exp(log_u)
            yield u[:, :count], u[:, count:] * (z_x1[:, count:] - x[count:, 0] / (2 * t)) / prism.length


def log_ratios(
    coefficient: Coefficient,
    sources: Array,
    points: Array,
    times: Array,
    scheme: Discretisation,
    comm: MPI.Comm,
    progress: Progress,
) -> Traces:
    """For each source, z = ln ρ and ∂z/∂x1, each (M, P)."""
    if not coefficient.a.any():
        yield from [(np.zeros((len(times), len(points))),) * 2] * len(sources)
        return
    mesh = ball(coefficient.prism, scheme.radius, scheme.size, scheme.growth, comm, scheme.face)
    centre, clock = (coefficient.lower + coefficient.upper) / 2, scheme.clock
    with temporaries() as keep:
        equation = keep(RatioEquation(project(coefficient, mesh, 2), centre, sources))
        rho = fem.Function(equation.space)
        value, slope = Sensors(equation.space, points), Sensors(equation.space, points, axis=0)
        progress.say(f"{equation.space.dofmap.index_map.size_global:,} unknowns on the ball")
        for s, source in enumerate(sources):
            levels, z, z_x1 = [], [], []
            with closing(equation.march(rho, source, clock)) as steps:
                for t, log_scale in steps:
                    if log_scale > 4 * LARGEST_LOG:
                        raise overflow()
                    ratio = value(rho)
                    if not (ratio > 0).all():
                        raise ConvergenceError(
                            "The mesh does not resolve the field: it came out negative at a sensor. "
                            "Use a coefficient of smaller size."
                        )
                    levels.append(t)
                    z.append(log_scale + np.log(ratio))
                    z_x1.append(slope(rho) / ratio)
                    done = (s + min(float(clock.sigma(t) / clock.sigma(clock.end)), 1)) / len(sources)
                    progress.tick(f"time steps: {done:.0%} done")
            at_times = (clock.interpolate(np.array(levels), np.array(values), times) for values in (z, z_x1))
            yield next(at_times), next(at_times)


def overflow() -> InputError:
    return InputError(
        f"The field grows past exp({LARGEST_LOG}), near the largest number that a file can hold. "
        "Use a smaller coefficient or an earlier last time."
    )
