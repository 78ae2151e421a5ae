"""Gauss-Newton steps on ½|residual|² + β TV(a), for heat and wave data alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.problem.settings import Refinement
from fem_gelfand.refinement.misfit import Misfit, Residual
from fem_gelfand.refinement.spectrum import Spectrum
from fem_gelfand.refinement.total_variation import TotalVariation
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.progress import Progress

TOLERANCE = 0.03
"""Of the relative change of a in the last step."""
PASSING_STEPS = 3
"""The most steps on a misfit that only leads to the next one."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A coefficient after some steps, the same on every rank.

    Attributes:
        noise: The factor on the noise in the last step; above 1 while the misfit is large.
        size: The size of a over that factor, as `spectrum` takes it.
        settled: Whether the last step met the stopping rule.
        stuck: Whether it found no better coefficient.
    """

    a: Array
    residual: Residual
    weight: float
    noise: float
    spectrum: Spectrum
    size: float
    settled: bool
    stuck: bool


def gauss_newton(
    misfits: Sequence[Misfit],
    a: Array,
    prior: TotalVariation,
    settings: Refinement,
    share: float,
    checkpoint: Checkpoint,
    progress: Progress,
) -> tuple[Iterate, int]:
    """Fit each misfit in turn, the last to convergence, from `a` or from where the checkpoint left off.

    Args:
        share: The weight rule makes β TV(a) this many times the number of modes that the data determine.

    Returns:
        The last iterate and the number of steps.
    """
    state = checkpoint.state
    first, taken, steps = map(int, state.get("place", (0, 0, 0)))
    a, noise = state.get("a", a.clip(*prior.bounds)), float(state.get("noise", np.inf))
    if "place" in state:
        prior.multipliers = [state["slope_multiplier"], state["bound_multiplier"]]
    for number in range(first, len(misfits)):
        misfit, last, done = misfits[number], number == len(misfits) - 1, False
        a, residual = _admissible(misfit, a, prior.bounds)
        slow = 0
        while not done:
            # While the misfit is large the linearisation is poor, and a part of it stands in for the noise.
            noise = min(noise, max(1.0, rms(residual.modes) / 3))
            now = _step(misfit, a, residual, noise, prior, settings.weight, share, last)
            change = rms(now.a - a) / max(rms(now.a), rms(a), 1e-300)
            # Data that cannot be fitted show as a large misfit that hardly falls.
            slow = (slow + 1) * (rms(now.residual.modes) > max(0.85 * rms(residual.modes), 3))
            a, residual, taken, steps = now.a, now.residual, taken + 1, steps + 1
            progress.say(
                f"  step {steps}: χ² a mode {rms(residual.modes) ** 2:.3g}, a changed by {change:.1%}"
            )
            done = (
                now.settled
                or now.stuck
                or slow > 2
                or taken >= (settings.max_steps if last else PASSING_STEPS)
            )
            if done:
                taken, noise = 0, np.inf
            if not (done and last):
                slope, bound = prior.multipliers
                place = (number + done, taken, steps)
                checkpoint.update(
                    a=a, place=place, noise=noise, slope_multiplier=slope, bound_multiplier=bound
                )
    return now, steps


def _admissible(misfit: Misfit, a: Array, bounds: tuple[float, float]) -> tuple[Array, Residual]:
    """`a`, shrunk if the model cannot follow it, and its residual."""
    for _ in range(8):
        try:
            return a, misfit.residual(a)
        except ConvergenceError:
            a = (a / 2).clip(*bounds)
    return a, misfit.residual(a)


def _step(
    misfit: Misfit,
    a: Array,
    residual: Residual,
    noise: float,
    prior: TotalVariation,
    fixed_weight: float | None,
    share: float,
    last: bool,
) -> Iterate:
    spectrum = misfit.linearise(noise)
    jacobian, r = spectrum.jacobian, residual.modes
    # No smaller coefficient could show in the data, or explain the misfit.
    least = max(1.0, abs(r @ spectrum.left[:, 0])) / np.sqrt(spectrum.powers[0] * a.size)
    least_variation = prior(np.full(a.shape, least))

    def rule(a: Array) -> tuple[float, float]:
        size = max(rms(a), least)
        automatic = share * spectrum.determined(size / noise) / max(prior(a), least_variation)
        return noise**2 * (fixed_weight or automatic), size

    tolerance = 4e-4 if last and noise == 1 else 5e-3
    target, weight = prior.solve(jacobian, r + jacobian @ a.ravel(), a, rule, tolerance)
    size, direction = rule(target)[1], target - a
    small = rms(direction) <= TOLERANCE * size + least / 10
    merit, predicted = r @ r / 2 + weight * prior(a), jacobian @ direction.ravel()
    for length in 0.5 ** np.arange(7):
        trial, expected = a + length * direction, r - length * predicted
        try:
            found = misfit.residual(trial)
            # The strongest modes magnify the model's curvature, which a tiny change of a then mends.
            for _ in range(3):
                defect = found.modes - expected
                if rms(defect) < 0.3 * noise:
                    break
                trial = prior.nudged(trial, jacobian, defect, size, 0.1 * size / noise)
                found = misfit.residual(trial)
        except ConvergenceError:
            continue
        if small or found.modes @ found.modes / 2 + weight * prior(trial) < merit:
            steady = noise == 1 or rms(found.modes) / 3 > 0.9 * noise
            settled = small and steady and rms(found.modes) <= 1.05 * rms(expected) + 0.05
            return Iterate(trial, found, weight, noise, spectrum, size / noise, bool(settled), False)
    return Iterate(a, misfit.residual(a), weight, noise, spectrum, size / noise, False, True)
