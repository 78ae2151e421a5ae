"""The way to a minimum: rounds of a TAO minimiser, each with a new metric."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fem_gelfand.carleman.minimise import Metric, minimise
from fem_gelfand.carleman.solvers import Direct
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.runtime.progress import Progress

TOLERANCE, ON_THE_WAY = 1e-7, 1e-2
"""Of the decrease in J that is still to come, relative to J: at the last weights, and at those before."""


class Problem(Protocol):
    solvers: Direct

    def __call__(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float: ...

    def metric(self, x: PETSc.Vec, progress: Progress) -> Metric: ...


class Descent:
    """Minimises in place. The problem's weights may change between calls of `settle`. Collective.

    Args:
        method: "blmvm", which has the problem's metric; or "lbfgs" or "descent", which have none.
        iterations: The most, in all.

    Attributes:
        norms: Of the gradient, at the start and after each iteration.
    """

    def __init__(
        self, problem: Problem, x: PETSc.Vec, method: str, iterations: int, progress: Progress
    ) -> None:
        self._problem, self._x, self._method, self._progress = problem, x, method, progress
        self._left = iterations
        self.norms: list[float] = []

    def settle(self, rounds: int, last: bool = False) -> bool:
        """Whether the minimum was reached within `rounds`: closely, if these weights are the `last`."""
        problem, x, has_metric = self._problem, self._x, self._method == "blmvm"
        for _ in range(rounds):
            if self._left <= 0:
                break
            with temporaries() as keep:
                metric = keep(problem.metric(x, self._progress)) if has_metric else None
                length = min(problem.solvers.effort.iterations, self._left) if has_metric else self._left
                stop = self._stagnation(TOLERANCE if last else ON_THE_WAY)
                run = minimise(problem, x, self._method, length, stop, metric)
                self.norms += run.gradient_norms[bool(self.norms) :]
                self._left -= max(len(run.values) - 1, 1)
                if run.stopped and not last:
                    return True
                if last and self._is_minimum(metric or keep(problem.metric(x, self._progress))):
                    return True
        return False

    def _stagnation(self, tolerance: float) -> Callable[[int, float, float], bool]:
        """The rule that ends a round: two iterations have hardly lowered J."""
        values: list[float] = []
        done = max(len(self.norms) - 1, 0)

        def stop(iteration: int, value: float, norm: float) -> bool:
            values.append(value)
            self._progress.tick(f"  iteration {done + iteration}: J {value:.6e}, gradient {norm:.1e}")
            return iteration > 1 and values[-3] - value <= tolerance * value

        return stop

    def _is_minimum(self, metric: Metric) -> bool:
        """Whether a Newton step promises next to nothing."""
        with temporaries() as keep:
            gradient, step = keep(self._x.duplicate()), keep(self._x.duplicate())
            value = self._problem(self._x, gradient)
            metric.apply(None, gradient, step)
            promised = gradient.dot(step) / 2
        return bool(np.isfinite(value) and abs(promised) <= 10 * TOLERANCE * value + 1e-30)
