"""Stage 1's way to the minimum, with continuation in its weights where that is needed."""

from petsc4py import PETSc

from fem_gelfand.carleman.descent import Descent
from fem_gelfand.convexification.objective import Objective
from fem_gelfand.convexification.setup import SAFE_ALPHA
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.runtime.progress import Progress


def descend(
    objective: Objective, x: PETSc.Vec, settings: Convexification, is_far: bool, progress: Progress
) -> tuple[list[float], bool]:
    """Minimise in place.

    Returns:
        The gradient norms, and whether the minimum was reached.
    """
    descent = Descent(objective.engine, x, settings.minimiser, settings.max_iterations, progress)
    norm = objective.engine.norm
    alpha, strictness = norm.alpha, norm.strictness
    if settings.minimiser != "blmvm":
        return descent.norms, descent.settle(rounds=1, last=True)
    if not is_far and descent.settle(rounds=6, last=True):
        return descent.norms, True
    # A start that is far off, or that has proved to be, follows the minimiser down from a large α.
    try:
        norm.alpha, norm.strictness = SAFE_ALPHA, min(strictness, 1)
        while settings.continuation and norm.alpha > alpha:
            descent.settle(rounds=3)
            norm.alpha /= 10
        norm.alpha = alpha
        descent.settle(rounds=12)
    finally:
        norm.alpha, norm.strictness = alpha, strictness
    return descent.norms, descent.settle(rounds=12, last=True)
