"""Proximal Gauss-Newton steps on ½|residual|²/s² + Σ β R(image), with a backtracking line search."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.inference.admm import Admm
from fem_gelfand.inference.correction import Correction
from fem_gelfand.inference.gaussian import Gaussian
from fem_gelfand.inference.modes import Modes, Point
from fem_gelfand.inference.weight import weights

TOLERANCE = 0.03
"""The steps have converged when one changes no image by more than this share of its size."""
REDUCTION = 3
"""A step aims to divide the residual by no more than this, since its linearisation fails beyond.

The noise's level s is raised to suit, as in Bakushinskii's iteratively regularised Gauss-Newton method.
"""
HALVINGS, CORRECTIONS = 7, 3
"""The most of a step's length, and the most second-order corrections at each length."""


@dataclass(frozen=True, eq=False)
class Step:
    """One step, the same on every rank.

    Attributes:
        point: Where it ended.
        gaussian: The linearised problem at its start, which gave s and the `weights`.
        change: Its length over the images' size.
        converged: Whether it met the stopping rule.
        failed: Whether it found no better point, and a further step would not either.
    """

    point: Point
    gaussian: Gaussian
    weights: Array
    change: float = 0.0
    converged: bool = False
    failed: bool = False


@dataclass(frozen=True, eq=False)
class _Direction:
    """The subproblem's solution less the present point, and the change of the residual that it predicts."""

    change: Array
    predicted: Array
    correction: Correction
    length: float


class GaussNewton:
    """Every method is collective.

    Args:
        weight: The user's β for the first image, or None.
    """

    def __init__(self, subproblem: Admm, weight: float | None) -> None:
        self.subproblem, self._weight = subproblem, weight
        self._smoothness = [subproblem.priors[0].differences.inverse_laplacian()] * len(subproblem.priors)

    def start(self, modes: Modes, m: Array) -> Point:
        """The point at m, or nearer to 0 if the model cannot follow m."""
        for _ in range(HALVINGS):
            with suppress(ConvergenceError):
                return modes.evaluate(m)
            m = self.subproblem.clip(m / 2)
        return modes.evaluate(m)

    def step(self, modes: Modes, here: Point, noise: float, precise: bool) -> Step:
        """From the point that `modes` last evaluated.

        Args:
            noise: The s of the step before.
            precise: False for a fit that only leads to the next one.
        """
        least_noise = min(noise, max(1.0, rms(here.residual) / REDUCTION))
        jacobian = modes.linearise()
        gaussian = Gaussian.likeliest(
            jacobian, here.residual + jacobian(here.m), self._smoothness, least_noise
        )
        step = Step(here, gaussian, weights(gaussian, self.subproblem.priors, self._weight))
        tempered = gaussian.noise == least_noise > 1
        direction = self._direction(modes, step, precise and not tempered)
        short, before = direction.length <= TOLERANCE, self._objective(step, here.m, here.residual)
        promised = before - self._objective(
            step, here.m + direction.change, here.residual - direction.predicted
        )

        for fraction in 0.5 ** np.arange(HALVINGS):
            aim = here.residual - fraction * direction.predicted
            with suppress(ConvergenceError):
                tolerance = np.inf if short else fraction * promised
                trial = self._corrected(
                    modes, here.m + fraction * direction.change, aim, direction, gaussian.noise, tolerance
                )
                if short or self._objective(step, trial.m, trial.residual) < before:
                    eases = tempered and rms(trial.residual) < 0.9 * REDUCTION * least_noise
                    converged = short and not eases and rms(trial.residual - aim) < gaussian.noise / REDUCTION
                    return replace(step, point=trial, change=fraction * direction.length, converged=converged)
            # Noise scatters the objective by about √γ, so a smaller decrease is not worth the search.
            if fraction * promised < np.sqrt(gaussian.determined.sum()):
                break
        step = replace(step, point=modes.evaluate(here.m))
        if modes.improve():
            return step
        converged = bool(promised < gaussian.determined.sum() / 2) and not tempered
        return replace(step, converged=converged, failed=not converged)

    def _direction(self, modes: Modes, step: Step, precise: bool) -> _Direction:
        here, gaussian, solver = step.point, step.gaussian, self.subproblem
        jacobian, free = gaussian.jacobian, np.isfinite(step.weights)
        least = 1 / (jacobian.norms().max() * np.sqrt(here.m[0].size))  # No smaller image could show.
        sizes = np.array([max(rms(x), rms(y), least) for x, y in zip(here.m, gaussian.mean, strict=True)])
        scaled, start = gaussian.noise**2 * step.weights, (free * here.m.T).T
        target, residual = solver.solve(jacobian, gaussian.data, scaled, sizes, start, TOLERANCE / 6)

        def length() -> float:
            return max(rms(x) / size for x, size in zip(target - here.m, sizes, strict=True))

        if precise and free.any():
            # With these two products exact, the step goes downhill, and the steps end at the true minimum.
            both = np.array([here.residual, residual])
            jacobian = jacobian.corrected(both, modes.gradients(both))
            data = here.residual + jacobian(here.m)
            rough = target
            target, residual = solver.solve(jacobian, data, scaled, sizes, rough, TOLERANCE / 12)
            if max(rms(x) / size for x, size in zip(target - rough, sizes, strict=True)) > 4 * TOLERANCE:
                modes.improve()
        correction = Correction(jacobian, target, solver.bounds, free * sizes, gaussian.noise)
        target = solver.clip(target + correction(here.residual - jacobian(target - here.m) - residual))
        return _Direction(target - here.m, jacobian(target - here.m), correction, length())

    def _corrected(
        self, modes: Modes, m: Array, aim: Array, direction: _Direction, noise: float, tolerance: float
    ) -> Point:
        """Near m, with the residual `aim` to within the noise and a `tolerance` of the objective."""
        point = modes.evaluate(self.subproblem.clip(m))
        for _ in range(CORRECTIONS):
            defect = (point.residual - aim) / noise
            if rms(defect) < 1 / REDUCTION and defect @ defect < tolerance:
                break
            point = modes.evaluate(self.subproblem.clip(point.m + direction.correction(noise * defect)))
        return point

    def _objective(self, step: Step, m: Array, residual: Array) -> float:
        """An image of infinite weight pays for being there more than the data can gain."""
        total = residual @ residual / (2 * step.gaussian.noise**2)
        for weight, prior, image, flat in zip(
            step.weights, self.subproblem.priors, m, self.subproblem.clip(0 * m), strict=True
        ):
            total += weight * prior(image) if np.isfinite(weight) else 1e100 * rms(image - flat)
        return float(total)
