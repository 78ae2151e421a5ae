"""The weight β of the prior, chosen from the data."""

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.inference.evidence import DECISIVE
from fem_gelfand.inference.priors import Prior
from fem_gelfand.inference.spectrum import Spectrum

LEFT_OVER = 0.4
"""The prior is eased while the determined modes keep more than this share of their noise as a residual."""
ROUGHEST = 10.0
"""No credible a has more penalty than a constant of this many times the size that has the most evidence."""


class WeightRule:
    """β makes a·∇R a share of the number γ of modes that the data determine.

    With a share of 1 and a quadratic prior that is the weight of the greatest evidence.

    Args:
        fixed: The user's β, which overrides the rule.
        shares: The least and the greatest share. Between them, the residual decides.
        a, residual: Those that the step begins with.
        noise: The factor on the noise in this step.

    Attributes:
        least: No smaller coefficient could show in the data, or explain the residual.
    """

    def __init__(
        self,
        fixed: float | None,
        shares: tuple[float, float],
        prior: Prior,
        spectrum: Spectrum,
        a: Array,
        residual: Array,
        noise: float,
    ) -> None:
        self._fixed, self._shares, self._prior = fixed, shares, prior
        self._spectrum, self._noise = spectrum, noise
        self.least = max(1.0, abs(residual[0])) / np.sqrt(spectrum.powers[0] * spectrum.jacobian.shape[1])
        self._least_penalty, self._share = prior.least(self.least), shares[1]
        # Noise that is fitted raises R and so lowers β, without end. The data's own size puts a stop to that.
        likeliest, gain = spectrum.likeliest((residual + spectrum.jacobian @ a.ravel()) / noise)
        self._most_penalty = prior.least(ROUGHEST * max(noise * likeliest, self.least))
        if fixed is None and noise == 1 and gain < DECISIVE:
            # Noise alone explains the data. The faintest visible a now costs more than chance can repay.
            self._fixed = 10 * DECISIVE / self._least_penalty

    def keep_share(self) -> None:
        """From now on. A corrected Jacobian predicts the size of the residual too poorly to decide it."""
        self._shares = self._share, self._share

    def size(self, a: Array) -> float:
        return max(rms(a), self.least)

    def __call__(self, a: Array, residual: Array | None) -> tuple[float, float]:
        """β for data whose noise is the stated one times the factor, and the size of `a`."""
        determined = self._spectrum.determined(self.size(a) / self._noise)
        if residual is not None and self._noise == 1:
            left = determined @ (residual / self._noise) ** 2 / determined.sum()
            self._share = float(np.clip(self._share * LEFT_OVER / max(left, 1e-6), *self._shares))
        penalty = self._prior.degree * float(np.clip(self._prior(a), self._least_penalty, self._most_penalty))
        return self._noise**2 * (self._fixed or self._share * float(determined.sum()) / penalty), self.size(a)
