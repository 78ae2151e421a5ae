"""The way to the minimum: rounds of the minimiser, each with a new metric, and continuation in α."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fem_gelfand.convexification.functional import Functional
from fem_gelfand.convexification.metric import LowRankMetric, is_small
from fem_gelfand.convexification.minimise import Metric, minimise
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.runtime.progress import Progress

TOLERANCE, ON_THE_WAY = 1e-7, 1e-2
"""Of the decrease in J that is still to come, relative to J: at the last α and γ, and at those before."""
SAFE_ALPHA = 0.1
"""At this α, and γ = 1, the minimiser finds its way from far away."""


def descend(
    functional: Functional, x: PETSc.Vec, settings: Convexification, is_far: bool, progress: Progress
) -> tuple[list[float], bool]:
    """Minimise in place.

    Returns:
        The gradient norms, and whether the minimum was reached.
    """
    descent, goal = _Descent(functional, x, settings, progress), (functional.alpha, functional.strictness)
    if settings.minimiser != "blmvm":
        return descent.norms, descent.settle(*goal, rounds=1, last=True)
    if not is_far and descent.settle(*goal, rounds=6, last=True):
        return descent.norms, True
    # A start that is far off, or that has proved to be, follows the minimiser down from a large α.
    alpha = SAFE_ALPHA
    while settings.continuation and alpha > goal[0]:
        descent.settle(alpha, 1, rounds=3)
        alpha /= 10
    descent.settle(goal[0], 1, rounds=12)
    return descent.norms, descent.settle(*goal, rounds=12, last=True)


class _Descent:
    """Keeps count of the iterations, of which there are `max_iterations` in all."""

    def __init__(
        self, functional: Functional, x: PETSc.Vec, settings: Convexification, progress: Progress
    ) -> None:
        self._functional, self._x, self._settings, self._progress = functional, x, settings, progress
        self._done = 0
        self.norms: list[float] = []

    def settle(self, alpha: float, strictness: float, rounds: int, last: bool = False) -> bool:
        """Whether the minimum at this α and γ was reached within `rounds`."""
        functional, x, settings = self._functional, self._x, self._settings
        functional.alpha, functional.strictness = alpha, strictness
        has_metric = settings.minimiser == "blmvm"
        length = (12 if is_small(functional) else 100) if has_metric else settings.max_iterations
        for _ in range(rounds):
            if (left := settings.max_iterations - self._done) <= 0:
                break
            with temporaries() as keep:
                metric = keep(LowRankMetric(functional, x, self._progress)) if has_metric else None
                stop = self._stagnation(TOLERANCE if last else ON_THE_WAY)
                run = minimise(functional, x, settings.minimiser, min(length, left), stop, metric)
                self.norms += run.gradient_norms[bool(self.norms) :]
                self._done += max(len(run.values) - 1, 1)
                if run.stopped and not last:
                    return True
                if last and self._is_minimum(metric or keep(LowRankMetric(functional, x, self._progress))):
                    return True
        return False

    def _stagnation(self, tolerance: float) -> Callable[[int, float, float], bool]:
        """The rule that ends a round: two iterations have hardly lowered J."""
        values: list[float] = []

        def stop(iteration: int, value: float, norm: float) -> bool:
            values.append(value)
            state = f"α {self._functional.alpha:.1e}, J {value:.6e}, gradient {norm:.1e}"
            self._progress.tick(f"  iteration {self._done + iteration}: {state}")
            return iteration > 1 and values[-3] - value <= tolerance * value

        return stop

    def _is_minimum(self, metric: Metric) -> bool:
        with temporaries() as keep:
            gradient, step = keep(self._x.duplicate()), keep(self._x.duplicate())
            value = self._functional(self._x, gradient)
            metric.apply(None, gradient, step)
            promised = gradient.dot(step) / 2
        return bool(np.isfinite(value) and abs(promised) <= 10 * TOLERANCE * value + 1e-30)
