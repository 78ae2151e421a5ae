"""How well stage 2 fitted the data, what it fitted beside the images, and the likeliest cause of a misfit."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.significance import DECISIVE, FALSE_ALARMS
from fem_gelfand.inference.stage import Estimate
from fem_gelfand.problem.observations import Nuisance
from fem_gelfand.problem.uncertainty import LEVEL, quantile
from fem_gelfand.traces.mixed_model import MixedModel

PRIOR_BIAS = 1.5
"""The prior may raise χ² a mode by this factor, since it pulls every determined mode by about its noise."""
STATED_NOISE = 1.3
"""A user knows the variance of the noise to within this factor."""


class Diagnosis:
    """Of one estimate. Nothing here is collective."""

    def __init__(self, estimate: Estimate) -> None:
        self._last, self._selection = estimate.last, estimate.selection
        self._observations, self._whitening = estimate.likelihood.observations, estimate.likelihood.whitening
        active = [f for f in self._observations.nuisances if self._whitening.stds[f.name] > 0]
        model = MixedModel(active, self._last.point.difference, self._observations.data.size)
        fit = model.fit(self._whitening.stds)
        self.corrections = {family.name: fit.mean(family.name) for family in active}

    @cached_property
    def fit(self) -> dict[str, float]:
        """The mean squares of the residual, which are near 1 for a fit to the noise, and counts of modes."""
        point, gaussian = self._last.point, self._last.gaussian
        squares = self._observations.scatter + (self._whitening(point.difference) ** 2).sum()
        return {
            "modes": float(np.mean(point.residual**2)),
            "samples": float(squares / self._observations.samples),
            "determined_modes": float(gaussian.determined.sum()),
            "fitted_modes": len(point.residual),
            "noise_level": gaussian.noise,
        }

    def instrument(self) -> dict[str, dict[str, Any]]:
        """Each family's fitted parameters with their intervals, its prior, and whether it matters."""
        report = {}
        for family in self._observations.nuisances:
            name, prior = family.name, self._whitening.stds[family.name]
            value = np.atleast_1d(family.centre + self.corrections.get(name, 0.0))
            std = self._selection.fit.std(name)
            # The evidence may have seen only a sample of the curves.
            std = std if std.shape == value.shape else np.full(value.shape, rms(std))
            interval = value[:, None] + np.outer(std, [-1, 1]) * quantile(LEVEL)
            taken_out = family.least_std > 0 and np.any(family.centre)
            report[name] = {
                "value": _plain(value),
                "std": _plain(std),
                "interval": _plain(interval),
                "spread": prior if np.isfinite(prior) else None,
                "significant": bool(taken_out or self._selection.gains[name] > DECISIVE),
            }
        return report

    def warnings(self, pinned: float, medium: str) -> list[str]:
        """On a misfit that noise cannot explain, or a correction that is too large to be linear.

        Args:
            pinned: The share of the cells that lie on a bound.
            medium: The keys that describe this kind of medium.
        """
        modes, samples, count = self.fit["modes"], self.fit["samples"], self.fit["fitted_modes"]
        strained = [f for f in self._observations.nuisances if self._is_strained(f)]
        nuisance = max(strained, key=lambda family: self._selection.gains[family.name], default=None)
        cause = nuisance and nuisance.cause.format(
            f"{rms(nuisance.centre + self.corrections[nuisance.name]):.2g}"
        )
        is_noise = modes <= PRIOR_BIAS * chdtri(count, FALSE_ALARMS) / count and samples <= STATED_NOISE
        share = np.linalg.norm(self._last.point.residual) / (np.linalg.norm(self._last.gaussian.data) or 1)
        bounds_bind = pinned and self.fit["noise_level"] ** 2 < modes / 2
        if is_noise or self._observations.level_is_fitted:
            start = "The data fit only with a large correction, so do not trust the picture."
            return [f"{start} Likely cause: {cause}."] if cause else []
        # Understated noise raises both figures alike; a wrong model raises that of the modes far more.
        if samples > STATED_NOISE and modes < 3 * samples:
            cause = f"the noise is understated: the samples scatter {samples**0.5:.2g} times as much"
        elif bounds_bind:
            cause = f"the bounds on a exclude the truth: {pinned:.0%} of the cells lie on one"
        elif not cause:
            cause = f"the model misses {100 * share:.2g}% of the signal; check the positions and {medium}"
        return [
            f"The data cannot be fitted, so do not trust the picture: χ² is {modes:.3g} a mode and "
            f"{samples:.3g} a sample, where noise alone gives 1. Likely cause: {cause}."
        ]

    def _is_strained(self, family: Nuisance) -> bool:
        return (
            bool(family.cause)
            and family.name in self.corrections
            and rms(self.corrections[family.name]) > family.most
        )


def _plain(values: Array) -> Any:
    return values.tolist() if len(values) > 1 else values[0].tolist()
