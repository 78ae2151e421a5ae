"""The response of the empty prism, a = 0, in the user's units: the yardstick for noise and for sensors."""

from functools import cache

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.measurements import Measurements


def log_heat(data: Measurements, times: Array, distance: Array) -> Array:
    """The logarithm of the heat response, which stays finite where the response underflows. Times > 0."""
    spread = 4 * data.diffusivity * times
    factor = np.log(data.amplitude) + data.background * times - data.prism.dim / 2 * np.log(np.pi * spread)
    return factor - distance**2 / spread


def empty_response(data: Measurements, times: Array, points: Array, slope: bool = False) -> Array:
    """The field (M, P), or with `slope` its x1-derivative.

    It is exact but for 2-D waves, where its relative error is about the pulse's length over the distance.
    """
    x = points - data.source
    r, t = np.linalg.norm(x, axis=1), times[:, None]
    if data.kind == "heat":
        after = np.where(t > 0, t, times[-1])
        u = np.where(t > 0, np.exp(np.minimum(log_heat(data, after, r), 700)), 0)
        return -u * x[:, 0] / (2 * data.diffusivity * after) if slope else u
    if not slope:
        return _wave(data, t, r)
    step = 0.05 * np.minimum(data.speed * (data.pulse_width or 0), r)
    return (_wave(data, t, r + step) - _wave(data, t, r - step)) / (2 * step) * x[:, 0] / r


def over_empty(data: Measurements, rows: Array, sensors: Array, floor: float) -> Array:
    """`dirichlet` over the empty response, at some times and sensors; NaN where either is too weak."""
    values = data.dirichlet[np.ix_(rows, sensors)]
    empty = empty_response(data, data.times[rows], data.points[sensors])
    least = 1e-290 if data.kind == "heat" else 0.02 * empty.max(0)
    # The strength of the data is judged from the response's shape, since one noisy sample would bias it.
    with np.errstate(all="ignore"):
        shape = np.where(np.isnan(values), 0, empty / empty.max(0))
        strength = np.abs(np.nansum(shape * values, 0)) / (shape**2).sum(0)
        return np.where((empty > least) & (strength * shape > 20 * floor), values / empty, np.nan)


def first_and_last_ratio(data: Measurements, sound: Array, floor: float) -> tuple[float, float]:
    """The typical `over_empty` as the signal arrives, before a has acted, and as it ends; NaN if never."""
    ratios = over_empty(
        data, np.arange(len(data.times)), np.flatnonzero(sound)[:: 1 + sound.sum() // 50], floor
    )
    if not np.isfinite(ratios).any():
        return np.nan, np.nan
    traces = [trace[np.isfinite(trace)] for trace in ratios.T]
    first, last = (np.concatenate([x[part] for x in traces]) for part in (np.s_[:5], np.s_[-5:]))
    return float(np.median(first)), float(np.median(last))


def _wave(data: Measurements, t: Array, r: Array) -> Array:
    assert data.pulse_width is not None
    c, s = data.speed, data.pulse_width
    lag = (t - r / c) / s
    if data.prism.dim == 3:
        return data.amplitude * _gauss(lag) / (4 * np.pi * c**2 * r * s)
    lags, front = _blurred_front()
    late = np.maximum(lag, lags[-1])
    shape = np.where(lag < lags[-1], np.interp(lag, lags, front, left=0), (1 + 3 / (8 * late**2)) / late**0.5)
    return data.amplitude * shape / (2 * np.pi * c**2 * np.sqrt(s * (np.maximum(t, r / c) + r / c)))


def _gauss(x: Array) -> Array:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


@cache
def _blurred_front() -> tuple[Array, Array]:
    """A table of w^(-1/2), w > 0, blurred by the unit Gaussian. With w = v² the integrand is smooth."""
    lags, step = np.linspace(-8, 12, 801), 0.04
    v = np.arange(step / 2, 4.6, step)
    return lags, 2 * step * _gauss(lags[:, None] - v**2).sum(1)
