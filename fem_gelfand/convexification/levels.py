"""The time levels of stage 1."""

import numpy as np
from numpy.polynomial import chebyshev

from fem_gelfand.base.arrays import Array


class Levels:
    """Collocation by polynomials in ln(1 + t/onset) that vanish at t = 0.

    Attributes:
        times: The levels, Chebyshev-Radau points that end at `duration`.
        derivative: From values at the levels to their time derivatives.
        weights: Of the time mean. They grow like t, as the signal does, and add up to 1.
    """

    def __init__(self, count: int, duration: float, onset: float) -> None:
        s = np.r_[0, (1 - np.cos(np.pi * (np.arange(1, count + 1) + 0.5) / (count + 0.5))) / 2]
        span = np.log1p(duration / onset)
        self.times: Array = onset * np.expm1(span * s[1:])
        lagrange = np.linalg.inv(chebyshev.chebvander(2 * s - 1, count))[:, 1:]
        slopes = 2 * chebyshev.chebval(2 * s[1:] - 1, chebyshev.chebder(lagrange)).T
        self.derivative: Array = np.ascontiguousarray(slopes / (span * (onset + self.times))[:, None])
        weights = self.times * np.gradient(s)[1:]
        self.weights: Array = weights / weights.sum()
