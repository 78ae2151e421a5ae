"""Gauss-Newton steps on ½|residual|² + β R(a), for every model, instrument and prior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.inference.fit import Fit, Residual
from fem_gelfand.inference.least_squares import LeastSquares, Nudge
from fem_gelfand.inference.spectrum import Spectrum
from fem_gelfand.inference.weight import WeightRule

TOLERANCE = 0.03
"""Of the relative change of a in the last step."""
MISLEADING = 4 * TOLERANCE
"""A Jacobian whose correction moves a step's end by this share is too rough for the steps to settle."""
NEGLIGIBLE = 0.05
"""Noise scatters the merit by ½ a determined mode. A step that promises this share of that is tried once."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A coefficient after a step, the same on every rank.

    Attributes:
        noise: The factor on the noise in the step; above 1 while the misfit is large.
        size: The size of a over that factor, as `spectrum` takes it.
        change: Of a in the step, relative to its size.
        settled: Whether the step met the stopping rule.
        stuck: Whether it found no better coefficient, or the misfit is large and has ceased to fall.
        left: The residual that the step aimed at, if its Jacobian was corrected.
    """

    a: Array
    residual: Residual
    weight: float
    noise: float
    spectrum: Spectrum
    size: float
    change: float
    settled: bool
    stuck: bool
    left: Array | None = None


@dataclass(frozen=True, eq=False)
class GaussNewton:
    """The steps.

    Attributes:
        weight, shares: As `WeightRule` takes them.
    """

    solver: LeastSquares
    weight: float | None
    shares: tuple[float, float]
    comm: MPI.Comm

    def steps(self, fit: Fit, a: Array, noise: float, final: bool) -> Iterator[Iterate]:
        """Go on from `a` until settled or stuck. A fit that is not `final` only leads to the next one.

        Args:
            noise: The greatest factor on the noise to begin with.
        """
        (a, residual), slow, left = self._admissible(fit, a), 0, None
        while True:
            # While the misfit is large the linearisation is poor, and a part of it stands in for the noise.
            noise = min(noise, max(1.0, rms(residual.modes) / 3))
            yield (now := self._step(fit, a, residual, noise, final, slow, left))
            if now.settled or now.stuck:
                return
            slow = (slow + 1) * _is_slow(residual, now.residual)
            a, residual, left = now.a, now.residual, now.left

    def _admissible(self, fit: Fit, a: Array) -> tuple[Array, Residual]:
        """`a`, shrunk if the model cannot follow it, and its residual."""
        for _ in range(8):
            try:
                return a, fit.residual(a)
            except ConvergenceError:
                a = (a / 2).clip(*self.solver.bounds)
        return a, fit.residual(a)

    def _step(
        self,
        fit: Fit,
        a: Array,
        residual: Residual,
        noise: float,
        final: bool,
        slow: int,
        left: Array | None,
        safe: bool = False,
    ) -> Iterate:
        """`left` is the residual that the last step aimed at, if it is known.

        With `safe`, the Jacobian's product with the present residual is exact: the step goes downhill.
        """
        spectrum, solver, prior = fit.linearise(), self.solver, self.solver.prior
        jacobian, r = spectrum.jacobian, residual.modes
        rule = WeightRule(self.weight, self.shares, prior, spectrum, a, r, noise)
        solver.pose(jacobian, r, a)
        target, twin, weight = solver.solve(a, rule, 5e-3)
        if final and (noise == 1 or slow):
            # The minimiser feels the Jacobian by the residual that it leaves: make that product exact.
            if left is None:
                left = r if safe else solver.left_over()
            left = left / max(np.linalg.norm(left), 1e-300)
            solver.correct(left, fit.gradient(left))
            rule.keep_share()
            plain = target
            # A long step will be followed by another, and need not be precise.
            target, twin, weight = solver.solve(
                target, rule, max(4e-4, rms(target - a) / rule.size(target) / 150)
            )
            if rms(target - plain) > MISLEADING * rule.size(target):
                fit.improve()
            left = solver.left_over() if noise == 1 and not safe else None
        size = rule.size(target)
        nudge = Nudge(target, jacobian, self.solver.bounds, size, self.comm)
        direction = nudge(target, solver.predicted(twin - target), 0.03 * size) - a
        small = rms(direction) <= TOLERANCE * size + rule.least / 10
        merit, predicted = r @ r / 2 + weight * prior(a), solver.predicted(direction)
        promised = merit - (r - predicted) @ (r - predicted) / 2 - weight * prior(a + direction)
        close = final and noise == 1
        scatter = spectrum.determined(size).sum() / 2 if close else 0.0
        for length in 0.5 ** np.arange(3 if promised < scatter else 7):
            trial, expected = (a + length * direction).clip(*self.solver.bounds), r - length * predicted
            try:
                found = fit.residual(trial)
                # The strongest modes magnify the model's curvature, which a tiny change of a then mends.
                for _ in range(3):
                    defect = found.modes - expected
                    if rms(defect) < 0.3 * noise and (small or defect @ defect < length * promised):
                        break
                    trial = nudge(trial, defect, 0.1 * size / noise)
                    found = fit.residual(trial)
            except ConvergenceError:
                continue
            if small or found.modes @ found.modes / 2 + weight * prior(trial) < merit:
                steady = noise == 1 or rms(found.modes) / 3 > 0.9 * noise
                settled = bool(small and steady and rms(found.modes) <= 1.05 * rms(expected) + 0.05)
                change = rms(trial - a) / max(rms(trial), rms(a), 1e-300)
                stuck = slow > 1 and _is_slow(residual, found)
                return Iterate(
                    trial, found, weight, noise, spectrum, size / noise, change, settled, stuck, left
                )
            if close and promised < NEGLIGIBLE * scatter:
                return Iterate(a, fit.residual(a), weight, noise, spectrum, size, 0.0, True, False)
        if (news := fit.improve()) or (close and not safe):
            return self._step(fit, a, fit.residual(a), noise, final, slow, None, safe=not news)
        settled = bool(close and promised < scatter)
        return Iterate(a, fit.residual(a), weight, noise, spectrum, size / noise, 0.0, settled, not settled)


def _is_slow(before: Residual, after: Residual) -> bool:
    """Data that cannot be fitted show as a large misfit that hardly falls."""
    return rms(after.modes) > max(0.85 * rms(before.modes), 3)
