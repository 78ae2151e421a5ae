"""Stage 2: Gauss-Newton steps on ½|residual|² + β TV(a), for heat and wave data alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_gelfand.fem.progress import Progress
from fem_gelfand.io.checkpoint import Checkpoint
from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.errors import ConvergenceError
from fem_gelfand.problem.settings import Refinement
from fem_gelfand.refinement.misfit import Misfit, Residual
from fem_gelfand.refinement.spectrum import Spectrum
from fem_gelfand.refinement.total_variation import TotalVariation, _rms as rms

import os

E = lambda k, v: float(os.environ.get(k, v))
SHARE = E("SH", 2.0)
"""The weight rule: β TV(a) is this many times the number of modes that the data determine."""
TOLERANCE = 0.02
"""Of the relative change of a in the last step."""
PASSING_STEPS = 3
"""The most steps on a misfit that only leads to the next one."""


@dataclass(frozen=True, eq=False)
class Refined:
    """The answer of stage 2, the same on every rank.

    Attributes:
        size: The size of a over that of the noise, as `spectrum` takes it.
    """

    a: Array
    weight: float
    residual: Residual
    spectrum: Spectrum
    size: float
    steps: int
    converged: bool


@dataclass(frozen=True, eq=False)
class _Step:
    a: Array
    residual: Residual
    weight: float
    spectrum: Spectrum
    size: float
    settled: bool
    stuck: bool


def gauss_newton(
    misfits: Sequence[Misfit],
    a: Array,
    prior: TotalVariation,
    settings: Refinement,
    checkpoint: Checkpoint,
    comm: MPI.Comm,
    progress: Progress,
) -> Refined:
    """Fit each misfit in turn, the last to convergence, from `a` or from where the checkpoint left off."""
    state = checkpoint.state
    first, taken, steps = map(int, state.get("place", (0, 0, 0)))
    a = state.get("a", a.clip(*prior.bounds))
    if "place" in state:
        prior.multipliers = [state["slope_multiplier"], state["bound_multiplier"]]
    for number in range(first, len(misfits)):
        misfit, last = misfits[number], number == len(misfits) - 1
        a, residual = _admissible(misfit, a, prior.bounds)
        while True:
            step = _step(misfit, a, residual, prior, settings.weight, last, comm)
            change = rms(step.a - a) / max(rms(step.a), 1e-300)
            a, residual, taken, steps = step.a, step.residual, taken + 1, steps + 1
            progress.say(
                f"  step {steps}: χ² a mode {np.mean(residual.modes**2):.3g}, change {change:.1%}, weight {step.weight:.3g}"
            )
            done = step.settled or step.stuck or taken >= (settings.max_steps if last else PASSING_STEPS)
            if done and last:
                break
            taken *= not done
            checkpoint.update(
                a=a,
                place=(number + done, taken, steps),
                slope_multiplier=prior.multipliers[0],
                bound_multiplier=prior.multipliers[1],
            )
            if done:
                break
    return Refined(a, step.weight, residual, step.spectrum, step.size, steps, step.settled)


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
    prior: TotalVariation,
    fixed_weight: float | None,
    last: bool,
    comm: MPI.Comm,
) -> _Step:
    linear, r = misfit.linearise(), residual.modes
    jacobian, spectrum = linear.jacobian, Spectrum(linear.jacobian, comm)
    pull = np.zeros(a.size) if linear.descent is None else linear.descent - r @ jacobian
    # While the misfit is large the linearisation is poor, and a part of the misfit stands in for the noise.
    noise = max(1.0, rms(r) / E("NZ", 3))
    # No smaller coefficient could show in the data, or explain the misfit.
    least = max(1.0, abs(r @ spectrum.left[:, 0])) / np.sqrt(spectrum.powers[0] * a.size)
    least_variation = prior(np.full(a.shape, least))

    def rule(a: Array) -> tuple[float, float]:
        size = max(rms(a), least)
        automatic = SHARE * spectrum.determined(size / noise) / max(prior(a), least_variation)
        return noise**2 * (fixed_weight or automatic), size

    tolerance = E("AT", 1e-3) if last and noise == 1 else 1e-2
    target, weight = prior.solve(
        jacobian, r + jacobian @ a.ravel(), pull.reshape(a.shape), a, rule, tolerance
    )
    size, direction = rule(target)[1], target - a
    predicted = jacobian @ direction.ravel()
    merit = r @ r / 2 + weight * prior(a)
    for length in 0.5 ** np.arange(8):
        trial = a + length * direction
        try:
            found = misfit.residual(trial)
        except ConvergenceError:
            continue
        expected = r - length * predicted
        # The strongest modes magnify a curvature that the next step mends with a tiny change of a. So a step
        # also stands if that change is small beside it (Deuflhard's natural monotonicity).
        mend = rms(spectrum.estimate(found.modes - expected, size / noise))
        lower = found.modes @ found.modes / 2 + weight * prior(trial) < merit
        if E("V", 0):
            print(
                f"len {length} lower {lower} mend {mend / rms(direction):.3f} noise {noise:.2f} gamma {spectrum.determined(size):.1f}"
            )
        small = rms(direction) <= TOLERANCE * size + least / 10
        if lower or small or mend <= 0.3 * length * rms(direction):
            settled = small and rms(found.modes) <= 1.03 * rms(expected)
            return _Step(trial, found, weight, spectrum, size / noise, settled, False)
    return _Step(a, misfit.residual(a), weight, spectrum, size / noise, False, True)
