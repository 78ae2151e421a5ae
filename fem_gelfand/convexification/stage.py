"""Stage 1: choose the weights, and minimise the functional."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.convexification import start as starts
from fem_gelfand.convexification.boundary import boundary_data
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.minimise import FactorisedMetric, Metric, minimise
from fem_gelfand.convexification.sweep import SweepMetric
from fem_gelfand.fem.line import kronecker
from fem_gelfand.fem.progress import Progress
from fem_gelfand.io.checkpoint import Checkpoint
from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.problem.surface import Surface
from fem_gelfand.problem.traces import Traces

LEAST_ALPHA = {2: 2e-9, 3: 2e-8}
"""For noise-free data, by dimension: the discretisation has an error of its own."""
TOLERANCE = 1e-8
"""Of the decrease in J that a Newton step still promises, relative to J."""
SAFE_ALPHA = 0.1
"""At this α the minimiser finds its way from far away."""
LARGEST_FRONT = 2500
"""The Hessian is factorised while a cut through the grid has no more unknowns than this."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The answer of stage 1, on the nodes of a uniform grid, the same on every rank."""

    a: Array
    gradient_norms: list[float]
    summary: dict[str, Any]

    def on_cells(self, cells: Sequence[int]) -> Array:
        """Interpolated at the centres of another uniform grid."""
        hats = [
            np.maximum(1 - abs((np.arange(n)[:, None] + 0.5) / n * (nodes - 1) - np.arange(nodes)), 0)
            for n, nodes in zip(cells, self.a.shape, strict=True)
        ]
        return kronecker(hats, self.a)


def convexify(
    traces: Traces,
    settings: Convexification,
    start: str,
    seed: int,
    checkpoint: Checkpoint,
    comm: MPI.Comm,
    progress: Progress,
) -> Estimate:
    """Run stage 1, unless the checkpoint holds its answer. Collective."""
    if "convex_a" not in checkpoint.state:
        functional, chosen = build_functional(traces, settings, comm)
        x = functional.vector(starts.coons(functional) if start == "coons" else starts.far(functional, seed))
        try:
            norms, converged = descend(functional, x, settings, start != "coons", progress)
            report = json.dumps(chosen | {"iterations": len(norms) - 1, "converged": converged})
            checkpoint.update(convex_a=functional.coefficient(x), convex_norms=norms, convex_summary=report)
        finally:
            x.destroy()
            functional.destroy()
    state = checkpoint.state
    return Estimate(
        state["convex_a"], state["convex_norms"].tolist(), json.loads(str(state["convex_summary"]))
    )


def build_functional(
    traces: Traces, settings: Convexification, comm: MPI.Comm
) -> tuple[Functional, dict[str, Any]]:
    """The functional, and the values chosen for the settings that were left open."""
    levels = Levels(settings.time_levels, traces.times[-1], 4 * traces.modes.onset)
    # α balances the noise against |∇a|², whose size only the signal's can tell.
    noise = float(levels.weights @ traces.fit_variance(levels.times)) / traces.size**2
    dim, neumann_weight = traces.prism.dim, settings.neumann_weight
    alpha = settings.alpha or min(neumann_weight * (2 * noise + LEAST_ALPHA[dim]), SAFE_ALPHA)
    surface = Surface(traces.prism, traces.prism.counts(settings.nodes - 1, least=3))
    boundary = boundary_data(traces, surface, levels.times, settings.flux, comm)
    chosen = {
        "alpha": alpha,
        "neumann_weight": neumann_weight,
        "time_levels": len(levels.times),
        "nodes": [len(x) for x in surface.axes],
    }
    return Functional(boundary, levels, settings.carleman_exponent, alpha, neumann_weight, comm), chosen


def descend(
    functional: Functional, x: PETSc.Vec, settings: Convexification, is_far: bool, progress: Progress
) -> tuple[list[float], bool]:
    """Minimise in place, in rounds that each renew the metric.

    Returns:
        The gradient norms, and whether the minimum was reached.
    """
    target, left = functional.alpha, settings.max_iterations
    norms: list[float] = []
    for alpha, length in _rounds(functional, settings, is_far):
        functional.alpha = alpha
        metric = _metric(functional, x, progress) if settings.minimiser == "blmvm" else None
        try:
            stop = _stagnation(alpha, settings.max_iterations - left, progress)
            run = minimise(functional, x, settings.minimiser, min(length, left), stop, metric)
            norms += run.gradient_norms[bool(norms) :]
            left -= max(len(run.values) - 1, 1)
            metric = metric or _metric(functional, x, progress)
            converged = alpha == target and _is_minimum(functional, x, metric)
        finally:
            if metric is not None:
                metric.destroy()
        if converged or left <= 0:
            break
    functional.alpha = target
    return norms, converged


def _stagnation(alpha: float, before: int, progress: Progress) -> Callable[[int, float, float], bool]:
    """The rule that ends a round: two iterations have hardly lowered J."""
    values: list[float] = []

    def stop(iteration: int, value: float, norm: float) -> bool:
        values.append(value)
        progress.tick(f"  iteration {before + iteration}: α {alpha:.1e}, J {value:.6e}, gradient {norm:.1e}")
        return iteration > 1 and values[-3] - value <= TOLERANCE * value

    return stop


def _rounds(functional: Functional, settings: Convexification, is_far: bool) -> Iterator[tuple[float, int]]:
    """Each round's α and its most iterations."""
    target = functional.alpha
    if settings.minimiser != "blmvm":
        yield target, settings.max_iterations
        return
    length = 8 if _can_factorise(functional) else 40
    if not is_far:
        yield from [(target, length)] * 4
    # A start that is far off, or that has proved to be, follows the minimiser down from a large α.
    alpha = SAFE_ALPHA
    yield from [(max(alpha, target), 5)] * (3 * settings.continuation)
    while settings.continuation and (alpha := alpha / 5) > target:
        yield alpha, 4
    yield from [(target, length)] * 12


def _can_factorise(functional: Functional) -> bool:
    slabs = functional.slabs
    return 2 * len(functional.levels.times) * slabs.size // max(slabs.shape) <= LARGEST_FRONT


def _metric(functional: Functional, x: PETSc.Vec, progress: Progress) -> Metric:
    if _can_factorise(functional):
        return FactorisedMetric(functional.hessian(x))
    return SweepMetric(functional, x, progress)


def _is_minimum(functional: Functional, x: PETSc.Vec, metric: Metric) -> bool:
    gradient, step = x.duplicate(), x.duplicate()
    value = functional(x, gradient)
    metric.apply(None, gradient, step)
    promised = gradient.dot(step) / 2
    gradient.destroy()
    step.destroy()
    return bool(np.isfinite(value) and abs(promised) <= 10 * TOLERANCE * value + 1e-30)
