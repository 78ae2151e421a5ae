"""A few of a record's curves, compared roughly with a model of few parameters, whatever their gains.

The model has no image, so it is trusted only to `MISMATCH`, and the loss is robust.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.curves import Curves
from fem_gelfand.traces.recorder import Recorder
from fem_gelfand.traces.screening import live_channels

MISMATCH, FLOOR = 0.05, 0.003
"""What an inclusion or the theory's error may change: these shares of a sample and of its peak."""

LogModel = Callable[[Array, Array], Array]
"""From parameters and `Comparison.axis` to ln u for each curve, in the user's units."""


@dataclass(frozen=True, eq=False)
class Found:
    """A robust least-squares fit.

    Attributes:
        reach: For each parameter, by how many deviations a change of its prior's width moves the data.
        stds: Of the parameters, by the linearised fit.
        delay: Of all curves.
    """

    parameters: Array
    reach: Array
    stds: Array
    cost: float
    delay: float


class Comparison(ABC):
    """Not collective.

    Attributes:
        pairs: (curves, 2): each curve's source and sensor.
        distances: (curves,): between the two.
        time: A time that is typical of the record, without any delay.
    """

    pairs: Array
    distances: Array
    time: float

    @abstractmethod
    def axis(self, delay: float) -> Array:
        """The times since the pulse, or the frequencies, at which the model is wanted."""

    @abstractmethod
    def residual(self, logs: Array) -> Array:
        """In deviations, at the likeliest gains."""

    def prepare(self, delay: float) -> tuple[float, float]:
        """Get ready for delays near this one, and return their range."""
        return delay - self.time, delay + self.time

    def fit(
        self, model: LogModel, start: Array, delay: float, prior: tuple[Array, Array], most: Array
    ) -> Found:
        """By a trust-region method with Cauchy's loss.

        Args:
            prior: The parameters' means and standard deviations.
            most: How far each may move.
        """
        (low, high), widths = self.prepare(delay), np.r_[prior[1], self.time]
        origin, means = np.r_[start, delay], np.r_[prior[0], delay]

        def residual(x: Array) -> Array:
            *parameters, late = values = origin + widths * x
            with np.errstate(all="ignore"):
                misses = self.residual(model(np.array(parameters), self.axis(late)))
            return np.r_[np.nan_to_num(misses, nan=1e3, posinf=1e3, neginf=-1e3), (values - means) / widths]

        bounds = np.r_[-most, low - delay] / widths, np.r_[most, high - delay] / widths
        found = least_squares(residual, 0 * origin, bounds=bounds, loss="cauchy", ftol=1e-5, max_nfev=40)
        *parameters, late = origin + widths * found.x
        reach = np.linalg.norm(found.jac[: -len(origin), :-1], axis=0)
        # The prior's rows make the matrix regular, but the robust loss may have weighed them down.
        slopes = found.jac[: -len(origin)]
        stds = widths * np.sqrt(np.linalg.inv(slopes.T @ slopes + np.eye(len(origin))).diagonal())
        return Found(np.array(parameters), reach, stds[:-1], float(found.cost), float(late))


class TimeComparison(Comparison):
    """Of the means over bins in ln t, with a gain and a dark level for each curve.

    Args:
        key: Of the run.
        arrival: When the earliest curve peaks, if that is known.

    Attributes:
        rises, peaks: (curves,): when each reaches a tenth of its height, and all but a tenth, from the pulse.
    """

    def __init__(self, data: Measurements, key: str, pairs: Array, arrival: float | None = None) -> None:
        traces = data.stacked(key)
        rows = np.flatnonzero(live_channels(traces))
        values, times = Curves.read(traces, pairs, rows).values, data.times[rows]
        self.pairs, self._known = pairs, np.isfinite(values)
        self.distances = np.linalg.norm(data.sources[pairs[:, 0]] - data.points[pairs[:, 1]], axis=1)
        origin, step = Recorder(data, rows, pairs, 1.0, 1.0).origin, np.diff(times).min(initial=times[-1])
        self.rises, self.peaks = (crossing_times(times, values, share) - origin for share in (0.1, 0.9))
        self.time = max(float(np.nanmedian(self.peaks) - max(np.nanmin(self.rises), 0)), step)
        earliest = max(float(np.nanmin(self.peaks - self.rises)), step)
        self._reach = 2 * max(arrival or earliest, step)
        self._recorder = Recorder(data, rows, pairs, 1.0, arrival or earliest)
        self._values = _filled(times, values / self._recorder.exposure)

    def prepare(self, delay: float) -> tuple[float, float]:
        recorder, reach = self._recorder, self._reach
        recorder.align(delay - reach, delay)
        self._means = means = recorder.means(self._values)
        # Second differences show the noise, whatever its law, and give a spike's bin little weight.
        bends = np.diff(self._values, 2, prepend=self._values[:, :1], append=self._values[:, -1:])
        noise = recorder.means(ndimage.uniform_filter1d(bends**2 / 6, 5).clip(0)) / recorder.sums(
            self._known
        ).clip(1)
        signal = means - np.quantile(means, 0.05, axis=1, keepdims=True)
        heights = ndimage.median_filter(signal, (1, 3), mode="nearest").max(1, keepdims=True)
        variance = noise + (MISMATCH * signal) ** 2 + (FLOOR * heights) ** 2
        self._weights = (recorder.means(self._known) > 0.5) / np.sqrt(variance + 1e-200)
        return delay - reach, delay + reach

    def axis(self, delay: float) -> Array:
        return np.maximum(self._recorder.nodes(binned=False) - delay, 1e-6 * self.time)

    def residual(self, logs: Array) -> Array:
        recorder, fields = self._recorder, np.exp(logs - logs.max(1, keepdims=True))
        shapes = (
            recorder.blurred(np.arange(len(logs)), fields, True) if recorder.blurs else recorder.means(fields)
        )
        dark = self._weights / (np.linalg.norm(self._weights, axis=1, keepdims=True) + 1e-200)
        y, x = (v - dark * (dark * v).sum(1, keepdims=True) for v in self._weights * [self._means, shapes])
        gains = ((x * y).sum(1) / ((x * x).sum(1) + 1e-200)).clip(0)
        return (y - gains[:, None] * x).ravel()


def crossing_times(times: Array, curves: Array, share: float) -> Array:
    """When each of some curves (C, M) first comes to this share of its height. NaN if it is flat."""
    smooth = ndimage.median_filter(_filled(times, curves), (1, 3), mode="nearest")
    smooth = ndimage.uniform_filter1d(smooth, 1 + 2 * (len(times) // 400), mode="nearest")
    peaks, rows = smooth.argmax(1), np.arange(len(smooth))
    low, top = np.quantile(smooth, 0.05, axis=1), smooth.max(1)
    level = low + share * (top - low)
    below = (smooth < level[:, None]) & (np.arange(len(times)) < peaks[:, None])
    before = np.where(below, np.arange(len(times)), 0).max(1)
    after = np.minimum(before + 1, len(times) - 1)
    rise = np.maximum(smooth[rows, after] - smooth[rows, before], 1e-200)
    part = (level - smooth[rows, before]).clip(0, rise) / rise
    return np.where(top > low, times[before] + part * (times[after] - times[before]), np.nan)


def _filled(times: Array, curves: Array) -> Array:
    """With straight lines across the gaps."""
    filled = np.nan_to_num(curves, posinf=0, neginf=0)
    for i in np.flatnonzero(np.isnan(curves).any(1) & np.isfinite(curves).any(1)):
        known = np.isfinite(curves[i])
        filled[i] = np.interp(times, times[known], curves[i, known])
    return filled
