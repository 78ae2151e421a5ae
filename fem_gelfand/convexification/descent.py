"""The way to the minimum: rounds of the minimiser, each with a new metric, and continuation in α."""

from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from fem_gelfand.convexification.functional import Functional
from fem_gelfand.convexification.minimise import FactorisedMetric, Metric, minimise
from fem_gelfand.convexification.sweep import SweepMetric
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.runtime.progress import Progress

TOLERANCE = 1e-8
"""Of the decrease in J that a Newton step still promises, relative to J."""
SAFE_ALPHA = 0.1
"""At this α the minimiser finds its way from far away."""
LARGEST_FRONT = 2500
"""The Hessian is factorised while a cut through the grid has no more unknowns than this."""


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
        with temporaries() as keep:
            metric = keep(_metric(functional, x, progress)) if settings.minimiser == "blmvm" else None
            stop = _stagnation(alpha, settings.max_iterations - left, progress)
            run = minimise(functional, x, settings.minimiser, min(length, left), stop, metric)
            norms += run.gradient_norms[bool(norms) :]
            left -= max(len(run.values) - 1, 1)
            metric = metric or keep(_metric(functional, x, progress))
            converged = alpha == target and _is_minimum(functional, x, metric)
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
    with temporaries() as keep:
        gradient, step = keep(x.duplicate()), keep(x.duplicate())
        value = functional(x, gradient)
        metric.apply(None, gradient, step)
        promised = gradient.dot(step) / 2
    return bool(np.isfinite(value) and abs(promised) <= 10 * TOLERANCE * value + 1e-30)
