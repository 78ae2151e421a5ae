"""First guesses for the fit of a heat record, read off its curves. They need only be within reach."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.curve_model import DARK, GAIN, PARAMETERS, CurveModel
from fem_gelfand.instrument.curves import Curves, lone, spread
from fem_gelfand.instrument.noise_law import column_medians


def floor(curves: Curves) -> float:
    """From the step between the first two samples, which is noise or is as small as the signal there."""
    steps = abs(np.diff(curves.values[:, :2]))
    return 2 * float(np.nanquantile(steps, 0.25)) if np.isfinite(steps).any() else 0.0


def lateness(model: CurveModel, curves: Curves) -> float:
    """How much later than in the empty medium the curves reach a twentieth of their height."""
    some, recorder = spread(len(model.sources), 15), model.recorder
    padded = np.pad(np.nan_to_num(curves.values[some]), ((0, 0), (2, 2)), "edge")
    smooth = np.sort(sliding_window_view(padded, 5, 1))[..., 2]
    dark = smooth[:, :1]
    midway = np.r_[recorder.times[0], (recorder.times[1:] + recorder.times[:-1]) / 2]
    seen = midway[(smooth - dark >= (smooth.max(1, keepdims=True) - dark) / 20).argmax(1)]
    ages = np.geomspace(model.distances.min() ** 2 / 100, recorder.duration, 200)
    log = (
        model.log_empty(some, np.zeros((len(model.sources), PARAMETERS)), ages[None])
        + model.background * ages
    )
    return (
        float(np.median(seen - ages[(log >= log.max(1, keepdims=True) - np.log(20)).argmax(1)]))
        - recorder.origin
    )


def levels(model: CurveModel, curves: Curves, x: Array, floor: float) -> tuple[Array, Array, Array]:
    """Dark levels from before the signal arrives, and gains from its rise, where z is still small.

    Returns:
        What to add to the parameters `x`; each curve's peak at a gain of 1; and the sample at which it lies.
    """
    own, heights, peaks = np.zeros(x.shape), np.zeros(len(x)), np.zeros(len(x), int)
    place = np.arange(curves.values.shape[1])
    for c in model.chunks(binned=False):
        y, signal = curves.values[c], model.signal(c, x)
        heights[c], peaks[c] = signal.max(1), signal.argmax(1)
        known = np.isfinite(y) & ~lone(y, 8 * np.hypot(floor, curves.quantum))
        rising = known & (place <= (peaks[c] + 3 + known.argmax(1))[:, None])
        early = known & (signal < 1e-5 * heights[c, None]) & (place < peaks[c, None])
        # The dark level cannot exceed the curve's tail.
        ends = np.where(early, y, np.nan)[:, : peaks[c].max() + 1], y[:, -1 - len(place) // 50 :]
        first, last = (column_medians(end.T) for end in ends)
        dark = np.fmin(np.nan_to_num(first), last.clip(0))
        own[c, GAIN] = np.log((y.sum(1, where=rising) - dark * rising.sum(1)) / signal.sum(1, where=rising))
        own[c, DARK] = dark - x[c, DARK]
    found = np.isfinite(own[:, GAIN])
    own[~found, GAIN] = np.median(own[found, GAIN]) if found.any() else 0.0
    return own, heights / np.exp(x[:, GAIN]), peaks
