"""The error of an image, as an ensemble from which intervals and samples follow."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fem_gelfand.base.arrays import Array

LEVEL = 0.9
"""Of the intervals that a run reports."""


@dataclass(frozen=True, eq=False)
class Errors:
    """The truth is normal about the image, and within its bounds. All is in the data's units.

    Attributes:
        ensemble: (members, *cells): the covariance is the sum of the members' outer products.
        bounds: The least and the greatest value of any cell that the data can move.
    """

    ensemble: Array
    bounds: Array

    def std(self, weights: Array) -> float:
        """Of the sum of `weights` times the image."""
        cells = np.flatnonzero(weights)
        factors = weights.flat[cells]
        return float(np.linalg.norm([member.ravel()[cells] @ factors for member in self.ensemble]))

    def interval(self, image: Array, weights: Array, level: float) -> tuple[float, float]:
        """The central interval for that sum, cut to what the bounds allow."""
        centre, half = float(np.vdot(weights, image)), quantile(level) * self.std(weights)
        ends = np.sort(np.outer(weights[weights != 0], self.bounds)).sum(0)
        return float(max(centre - half, min(ends[0], centre))), float(
            min(centre + half, max(ends[1], centre))
        )

    def samples(self, image: Array, count: int, seed: int) -> Array:
        """(count, *cells)."""
        normal = np.random.default_rng(seed).standard_normal((count, len(self.ensemble)), np.float32)
        draws = image + np.tensordot(normal, self.ensemble, 1)
        return np.where(self.ensemble.any(0), draws.clip(*self.bounds), image)


def quantile(level: float) -> float:
    """A standard normal number lies within this of 0 with the probability `level`."""
    return NormalDist().inv_cdf((1 + level) / 2)
