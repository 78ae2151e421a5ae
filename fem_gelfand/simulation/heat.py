"""Traces of u_t = Δu + au, u(0) = δ.

Early on, u falls by hundreds of orders of magnitude across the prism, which no mesh resolves. Its
ratio ρ to the heat kernel is smooth, so that is the unknown. It comes from the integral equation of
`bridge` where that reaches, and else from finite elements on a graded ball.
"""

import warnings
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
from fem_gelfand.problem.coefficient import Coefficient, dimensionless
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.bridge import bridge_log_ratio
from fem_gelfand.simulation.stepping import Clock, march


@dataclass(frozen=True)
class Grade:
    """What one dimension can afford.

    Cells are `size` wide. At high contrast they shrink to `decay_lengths` times |a|^(-1/2), but not below
    `finest`. `aspect` is the largest ratio of the prism's sides.
    """

    size: float
    decay_lengths: float
    finest: float
    growth: float
    tolerance: float
    aspect: int


GRADES = {2: Grade(0.05, 0.35, 0.02, 0.3, 5e-6, 1000), 3: Grade(0.14, 0.8, 0.11, 0.7, 1e-4, 100)}
LARGEST_RADIUS = 10_000
LARGEST_LOG = 600


@dataclass(frozen=True)
class Discretisation:
    """The mesh and the time levels, with the prism's `length` as the unit."""

    degree: int
    radius: float
    size: float
    growth: float
    clock: Clock

    @classmethod
    def suited_to(cls, coefficient: Coefficient, end: float, beyond: float = 0.0) -> "Discretisation":
        """For a source at the origin, times up to `end`, and sensors up to `beyond` outside the prism."""
        prism, contrast = coefficient.prism, max(float(np.abs(coefficient.a).max()), 1e-9)
        grade = GRADES[prism.dim]
        size = float(np.clip(grade.decay_lengths / np.sqrt(contrast), grade.finest, grade.size))
        reach = np.linalg.norm(prism.sides) / 2 + beyond
        # An echo from the sphere is about exp(-gap²/t) of the signal. The flow must leave it everywhere.
        radius = max(reach + 3 * np.sqrt(end), 2 * reach, 0.6 * np.linalg.norm(prism.lower + prism.upper))
        if radius > LARGEST_RADIUS:
            raise InputError(
                f"The source, a sensor or the heat's front is over {LARGEST_RADIUS:,} prism lengths away. "
                "Give the source, the prism and the times in the same units, with diffusivity 1."
            )
        if prism.sides.max() > grade.aspect * prism.sides.min():
            raise InputError(
                f"The prism is over {grade.aspect} times as long as it is thick, too thin to mesh. "
                "Pad the coefficient with zeros."
            )
        clock = Clock(end, min(0.05, 0.5 / contrast, end / 10), 0.06, grade.tolerance)
        return cls(3, float(radius), size, grade.growth, clock)


def heat_traces(
    coefficient: Coefficient,
    source: Array,
    points: Array,
    neumann_points: Array,
    times: Array,
    comm: MPI.Comm,
    progress: Progress,
    on_mesh: bool = False,
) -> tuple[Array, Array]:
    """u at `points` (M, P) and ∂u/∂x1 at `neumann_points` (M, Q), on every rank."""
    length, dim = coefficient.prism.length, coefficient.prism.dim
    x, y = ((p - source) / length for p in (points, neumann_points))
    scaled = dimensionless(coefficient, source)
    t = times[:, None] / length**2
    both = np.concatenate([x, y])
    scheme = Discretisation.suited_to(scaled, t.max(), max(scaled.prism.distance(both).max(), 0))
    found = None if on_mesh else bridge_log_ratio(scaled, both, y, t[:, 0], comm)
    if found is None:
        if scheme.size**2 * np.abs(scaled.a).max() > 4 and comm.rank == 0:
            warnings.warn(
                f"|a| times the prism's length squared is {np.abs(scaled.a).max():.3g}, more than the finest "
                "mesh resolves. The traces may be inaccurate.",
                stacklevel=3,
            )
        z, z_x1 = log_ratio(scaled, both, t[:, 0], scheme, comm, progress)
        found = z, z_x1[:, len(x) :]
    z, z_x1 = found
    log_u = z - (both**2).sum(1) / (4 * t) - dim / 2 * np.log(4 * np.pi * times[:, None])
    if log_u.max() > LARGEST_LOG:
        raise overflow()
    if log_u.max() < -LARGEST_LOG:
        raise InputError("No heat reaches the sensors by the last time. Give later times or a nearer source.")
    u = np.exp(log_u)
    return u[:, : len(x)], u[:, len(x) :] * (z_x1 - y[:, 0] / (2 * t)) / length


def log_ratio(
    coefficient: Coefficient,
    points: Array,
    times: Array,
    scheme: Discretisation,
    comm: MPI.Comm,
    progress: Progress,
) -> tuple[Array, Array]:
    """z = ln ρ and ∂z/∂x1, each (M, P), for a source at the origin."""
    mesh = ball(coefficient.prism, scheme.radius, scheme.size, scheme.growth, comm)
    space = fem.functionspace(mesh, ("Lagrange", scheme.degree))
    rho, a = fem.Function(space), project(coefficient, mesh, scheme.degree)
    value, slope = Sensors(space, points), Sensors(space, points, axis=0)
    clock = scheme.clock
    progress.say(f"{space.dofmap.index_map.size_global:,} unknowns")
    levels, z, z_x1 = [], [], []
    with closing(march(rho, a, clock)) as steps:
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
            progress.tick(
                f"time step {len(levels)}: {min(clock.sigma(t) / clock.sigma(clock.end), 1):.0%} done"
            )
    at_times = (clock.interpolate(np.array(levels), np.array(values), times) for values in (z, z_x1))
    return next(at_times), next(at_times)


def overflow() -> InputError:
    return InputError(
        f"The field grows past exp({LARGEST_LOG}), near the largest number that a file can hold. "
        "Use a smaller coefficient or an earlier last time."
    )
