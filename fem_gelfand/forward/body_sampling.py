"""What a body's model puts out for each curve: the logarithm of u at a few times, or of its spectrum."""

from abc import ABC, abstractmethod
from math import ceil, pi

import numpy as np
from scipy.interpolate import CubicSpline

from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.body_diffusion import Modes

CONTOUR_ERROR = 1e-6
"""As a share of the faintest value. A derivative has double poles, and errs by up to 10⁵ times as much."""


def contour(first: float, last: float, error: float) -> tuple[Array, Array]:
    """Points s and weights w such that Re Σ w exp(st)/(s + λ) = exp(-λt), for λ ≥ 0 and t between two times.

    It is the trapezoidal rule on the upper half of a hyperbola, with the parameters that balance its three
    errors (Weideman and Trefethen, 2007).
    """
    angle, ratio = 0.95, last / first
    reach = np.arccosh(((pi - 2 * angle) * ratio + 4 * angle - pi) / ((4 * angle - pi) * np.sin(angle)))
    count = ceil(-np.log(error) * reach / (pi * (pi - 2 * angle)))
    step, scale = reach / count, pi * (4 * angle - pi) * count / (reach * last)
    along = 1j * step * (np.arange(count) + 0.5) - angle
    return scale * (1 + np.sin(along)), step * scale * np.cos(along) / pi


class Sampling(ABC):
    """K real numbers for each curve: z = ln(u/u0), where u0 is the first u that `output` is given.

    Attributes:
        pairs: (curves, 2): each curve's source and sensor.
    """

    pairs: Array

    @abstractmethod
    def values(self, at_sensors: Modes) -> Array:
        """u, with a row for each curve."""

    @abstractmethod
    def output(self, u: Array) -> Array:
        """(curves, K)."""

    @abstractmethod
    def linearised(self, u: Array, slowest: float) -> tuple[Array, Array]:
        """Points s, and w (curves, K, len(s)) such that δz = Re Σ w δU(s), with U the Laplace transform.

        Args:
            slowest: The least rate of any mode.
        """


class InTime(Sampling):
    """z at some dimensionless times, from each curve's onset on. Before that, it is held constant."""

    def __init__(self, pairs: Array, times: Array, onsets: Array) -> None:
        self.pairs, self.times = pairs, times
        first = np.searchsorted(times, onsets).clip(max=len(times) - 1)[:, None]
        self.read_at = np.maximum(np.arange(len(times)), first)
        self._share = 0.1 * (times[first] / times[self.read_at]) ** 8
        self._zero: Array | None = None

    def interpolation(self, times: Array) -> Array:
        """(len(times), K): reads z at dimensionless times from the output."""
        spline = CubicSpline(np.log(self.times), np.eye(len(self.times)))
        return spline(np.log(times.clip(*self.times[[0, -1]])))

    def values(self, at_sensors: Modes) -> Array:
        source, sensor = self.pairs.T[..., None]
        return at_sensors.at(self.times)[source, self.read_at, sensor]

    def output(self, u: Array) -> Array:
        # A strong absorber can sink u into the mesh's error just after the onset, where it may be negative.
        # So z is a difference of asinh(u/floor), which is ln(u/u0) above a floor that falls fast.
        if self._zero is None:
            self._floor = self._share * abs(u) + 1e-300
            self._zero = np.arcsinh(u / self._floor)
            self._faintest = float(np.clip((abs(u[:, 0]) / abs(u).max(1).clip(1e-300)).min(), 1e-6, 1e-3))
        return np.arcsinh(u / self._floor) - self._zero

    def linearised(self, u: Array, slowest: float) -> tuple[Array, Array]:
        times = self.times[self.read_at]
        s, w = contour(times.min(), max(times.max(), 2 * times.min()), CONTOUR_ERROR * self._faintest)
        # With the slowest mode at its origin, the contour's error is relative at late times too.
        s -= slowest
        return s, w * np.exp(times[..., None] * s) / np.hypot(u, self._floor)[..., None]


class ByFrequency(Sampling):
    """The real parts of z at some points s, and then its imaginary parts."""

    def __init__(self, pairs: Array, s: Array) -> None:
        self.pairs, self._s = pairs, s
        self._zero: Array | None = None

    def values(self, at_sensors: Modes) -> Array:
        return at_sensors.transformed(self._s)[tuple(self.pairs.T)]

    def output(self, u: Array) -> Array:
        self._zero = u if self._zero is None else self._zero
        z = np.log(u / self._zero)
        return np.c_[z.real, z.imag]

    def linearised(self, u: Array, slowest: float) -> tuple[Array, Array]:
        weights = np.eye(len(self._s)) / u[:, None]
        return self._s, np.concatenate([weights, -1j * weights], 1)
