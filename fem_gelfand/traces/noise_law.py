"""How the variance of a sample depends on its mean, and the fit of that law to residuals."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import DECISIVE, FALSE_ALARMS

MEDIAN_OF_NORMAL = 0.6745
TAIL = 4.0
"""Beyond so many standard deviations lie 6 normal samples in 100,000, so the fit ignores them."""
LEAST = 1e-100
"""No deviation is smaller, in units of a typical peak, so that its square is a double."""


@dataclass(frozen=True)
class Noise:
    """Variance = (relative · mean)² + shot · mean + floor². Photon counts have shot = 1."""

    relative: float = 0.0
    shot: float = 0.0
    floor: float = 0.0

    def variance(self, mean: Array) -> Array:
        level = np.maximum(mean, 0)
        return (self.relative**2 * level + self.shot) * level + self.floor**2

    def against(self, other: "Noise", levels: Array) -> float:
        """The typical ratio of this law's deviation to the other's."""
        return (
            float(np.median((self.variance(levels) + LEAST**2) / (other.variance(levels) + LEAST**2))) ** 0.5
        )

    def limit(self, deviation: Array | float, samples: int) -> Array:
        """What no sound sample among so many exceeds, by Bernstein's bound, in units of `deviation`."""
        log_odds = np.log(2 * samples / FALSE_ALARMS)
        return np.asarray(np.sqrt(2 * log_odds) + 2 / 3 * log_odds * self.shot / deviation)


def fit_noise(errors: Array, levels: Array, shot: bool = True) -> Noise:
    """The simplest law for independent `errors` at positive `levels`: each part must be decisive."""
    order = np.argsort(levels)
    squares, levels = errors[order].clip(-1e20, 1e20) ** 2, levels[order]
    parts = np.stack([levels**2, levels, np.ones_like(levels)])
    high, low = np.s_[len(levels) // 2 :], np.s_[: max(len(levels) // 100, 15)]
    start = [
        np.median(squares[where] / part[where]) for part, where in zip(parts, (high, high, low), strict=True)
    ]
    best, factors = np.inf, np.zeros(3)
    for used in ([0], [2], [0, 2], [1], [0, 1], [1, 2], [0, 1, 2])[: None if shot else 3]:
        found, surprise = _scoring(squares, parts[used], np.take(start, used) / MEDIAN_OF_NORMAL**2)
        shares = found[:, None] * parts[used]
        # Shot noise that never leads is a stopgap for some misfit.
        if 1 in used and np.mean(shares.argmax(0) == used.index(1)) < 0.05:
            continue
        if (surprise := surprise + DECISIVE * len(used)) < best:
            best, factors = surprise, np.bincount(used, found, 3)
    return Noise(float(factors[0] ** 0.5), float(factors[1]), float(factors[2] ** 0.5))


def column_medians(values: Array) -> Array:
    """The median of each column without its NaNs; NaN for a column of nothing else."""
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(0)
    columns = np.arange(values.shape[1])
    return (ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2


def _scoring(squares: Array, parts: Array, factors: Array) -> tuple[Array, float]:
    """Fisher scoring for the factors of the variance's parts, and minus the log-likelihood."""
    for _ in range(10):
        variance = factors @ parts + LEAST**2
        ratios = squares / variance
        shares = parts * factors[:, None] * ((ratios < TAIL**2) / variance)
        ridge = 1e-6 * np.eye(len(parts))
        gram, target = shares @ shares.T + ridge, shares @ ratios + ridge.sum(1)
        change = np.linalg.solve(gram, target)
        if (free := change > 0.03).any() and not free.all():
            # Held at its bound, one factor no longer offsets the others.
            change[free] = np.linalg.solve(gram[np.ix_(free, free)], (target - 0.03 * gram @ ~free)[free])
        factors = factors * change.clip(0.03, 30)
        if abs(change - 1).max() < 0.01:
            break
    variance = factors @ parts + LEAST**2
    ratios = squares / variance
    # Beyond the tail the loss grows as a logarithm, which forgives a few outliers but not a missing floor.
    loss = np.minimum(ratios, TAIL**2) + TAIL**2 / 2 * np.log(np.maximum(ratios / TAIL**2, 1))
    return factors, float((np.log(variance) + loss).sum() / 2)
