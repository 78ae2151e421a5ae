"""The time levels of stage 1."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from fem_gelfand.problem.arrays import Array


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
        # The seed fixes the order of SciPy's products, so that every rank gets the same digits.
        lagrange = BarycentricInterpolator(s, np.eye(count + 1), rng=0)
        self.derivative: Array = lagrange.derivative(s[1:])[:, 1:] / (span * (onset + self.times))[:, None]
        weights = self.times * np.gradient(s)[1:]
        self.weights: Array = weights / weights.sum()
