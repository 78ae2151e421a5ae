"""The way to a minimum: rounds of a TAO minimiser, each with a new metric."""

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
        for _ in range(rounds):
            if self._left <= 0:
                break
            if self._round(last):
                return True
        return False

    def _round(self, last: bool) -> bool:
        """It ends when two iterations have hardly lowered J, and at the last weights the metric agrees."""
        problem, x, done = self._problem, self._x, max(len(self.norms) - 1, 0)
        values: list[float] = []
        is_settled = False

        def stop(iteration: int, value: float, norm: float) -> bool:
            nonlocal is_settled
            values.append(value)
            self._progress.tick(f"  iteration {done + iteration}: J {value:.6e}, gradient {norm:.1e}")
            if iteration < 2 or values[-3] - value > (TOLERANCE if last else ON_THE_WAY) * value:
                return False
            is_settled = not last or (metric is not None and self._is_minimum(metric))
            return is_settled or metric is None

        with temporaries() as keep:
            metric = keep(problem.metric(x, self._progress)) if self._method == "blmvm" else None
            length = min(problem.solvers.effort.iterations, self._left) if metric else self._left
            run = minimise(problem, x, self._method, length, stop, metric)
            self.norms += run.gradient_norms[bool(self.norms) :]
            self._left -= max(len(run.values) - 1, 1)
            if not last:
                return run.stopped
            return is_settled or self._is_minimum(metric or keep(problem.metric(x, self._progress)))

    def _is_minimum(self, metric: Metric) -> bool:
        """Whether a Newton step promises next to nothing."""
        with temporaries() as keep:
            gradient, step = keep(self._x.duplicate()), keep(self._x.duplicate())
            value = self._problem(self._x, gradient)
            metric.apply(None, gradient, step)
            promised = gradient.dot(step) / 2
        return bool(np.isfinite(value) and abs(promised) <= 10 * TOLERANCE * value + 1e-30)
