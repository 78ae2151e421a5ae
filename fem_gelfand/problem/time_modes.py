"""Smooth functions of time, and weighted fits of traces by them."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array

COUNT = 10


@dataclass(frozen=True)
class TimeModes:
    """Polynomials in ln(1 + t/onset) that vanish at t = 0, as ln(u/u0) does."""

    duration: float
    onset: float

    def __call__(self, times: Array) -> Array:
        """(*times.shape, COUNT)."""
        s = np.log1p(times / self.onset) / np.log1p(self.duration / self.onset)
        return s[..., None] * np.polynomial.legendre.legvander(2 * s - 1, COUNT - 1)

    def prior(self, size: float) -> Array:
        """The precision of a weak prior, which tames a fit over times without usable samples.

        Its coefficients start at `size`, and halve from each mode to the next.
        """
        return 4.0 ** np.arange(COUNT) / size**2

    def precision(self, times: Array, weights: Array, size: float) -> Array:
        """(traces, COUNT, COUNT): the inverse covariance of `fit`."""
        return gram(self(times), weights) + np.diag(self.prior(size))

    def fit(self, times: Array, values: Array, weights: Array, size: float) -> Array:
        """(traces, COUNT): the coefficients of `values`, (times, traces), of variance 1/`weights`."""
        right = (weights * values).T @ self(times)
        return np.linalg.solve(self.precision(times, weights, size), right[..., None])[..., 0]


def gram(left: Array, weights: Array, right: Array | None = None) -> Array:
    """leftᵀ diag(w) right for each column w of `weights`; `right` is `left` unless given."""
    right = left if right is None else right
    products = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    return (weights.T @ products).reshape(weights.shape[1], left.shape[1], right.shape[1])
