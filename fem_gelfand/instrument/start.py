"""First guesses for the fit of a heat record, read off its curves. They need only be within reach."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.curve_model import DARK, DELAY, GAIN, PARAMETERS, CurveModel
from fem_gelfand.instrument.curves import Curves, lone, spread
from fem_gelfand.instrument.noise_law import FALSE_ALARMS, Noise, column_medians
from fem_gelfand.instrument.recorder import Recorder
from fem_gelfand.problem.time_modes import gram

ROUGH, ROUGH_NOISE = 1e-3, 0.03
"""At first a curve counts down to this share of its peak, and with this relative noise."""


def noise(curves: Curves) -> Noise:
    """Its floor is from the step between the first two samples, which is noise or as small as the signal."""
    steps = abs(np.diff(curves.values[:, :2]))
    floor = 2 * float(np.nanquantile(steps, 0.25)) if np.isfinite(steps).any() else 0.0
    return Noise(ROUGH_NOISE, curves.quantum, floor)


def lateness(model: CurveModel, curves: Curves) -> float:
    """How much later than in the empty medium the curves reach a twentieth of their height."""
    some, times = spread(len(model.sources), 15), model.recorder.times
    padded = np.pad(np.nan_to_num(curves.values[some]), ((0, 0), (2, 2)), "edge")
    smooth = np.sort(sliding_window_view(padded, 5, 1))[..., 2]
    rise = smooth - smooth[:, :1]
    midway = np.r_[times[0], (times[1:] + times[:-1]) / 2]
    seen = midway[(rise >= rise.max(1, keepdims=True) / 20).argmax(1)]
    ages = np.geomspace(model.distances.min() ** 2 / 100, model.recorder.duration, 200)
    log = model.log_empty(some, np.zeros((len(model.sources), PARAMETERS)), ages[None])
    log += min(model.background, 0) * ages
    expected = ages[(log >= log.max(1, keepdims=True) - np.log(20)).argmax(1)]
    return float(np.median(seen - expected)) - model.recorder.origin


def blank(curves: Curves, recorder: Recorder) -> Array:
    """Marks the curves that rise and fall no more than noise, if most others clearly do.

    The test is χ² on how many samples of each bin lie above the curve's median.
    """
    known = np.isfinite(curves.values)
    counts = recorder.sums(known)
    above = recorder.sums(curves.values > column_medians(curves.values[:, :: 1 + known.shape[1] // 40].T)[:, None])
    share = (above.sum(1) / counts.sum(1).clip(1))[:, None]
    squares = ((above - share * counts) ** 2 / (counts * share * (1 - share) + 1e-9)).sum(1)
    flat = squares < chdtri(counts.shape[1], FALSE_ALARMS)
    return flat & (flat.mean() < 0.5)


def levels(model: CurveModel, curves: Curves, x: Array, noise: Noise) -> tuple[Array, Array, Array]:
    """Dark levels from before the signal arrives; then gains and z, from the logarithm of the clear samples.

    Returns:
        What to add to the parameters `x`; each curve's peak at a gain of 1; and the sample at which it lies.
    """
    recorder, place = model.recorder, np.arange(curves.values.shape[1])
    own, heights, peaks = np.zeros(x.shape), np.zeros(len(x)), np.zeros(len(x), int)
    ages = (recorder.since_source() - np.median(x[:, DELAY])).clip(0)
    basis, prior = np.c_[model.modes(ages), np.ones(len(ages))], np.r_[model.modes.prior(3.0), 1e-6]
    calm = np.exp(-max(model.background, 0) * recorder.times.clip(0))
    for c in model.chunks(binned=False):
        y, signal = curves.values[c], model.signal(c, x)
        peaks[c] = (signal * calm).argmax(1)
        heights[c] = signal[np.arange(len(c)), peaks[c]]
        early = (signal < 1e-5 * heights[c, None]) & (place < peaks[c, None])
        ends = np.where(early, y, np.nan)[:, : peaks[c].max() + 1], y[:, -1 - len(place) // 50 :]
        first, last = (column_medians(end.T) for end in ends)
        # The dark level cannot exceed the curve's tail.
        dark = np.fmin(np.nan_to_num(first), last.clip(0))
        own[c, DARK], margin = dark - x[c, DARK], 8 * np.sqrt(noise.variance(dark) + noise.shot**2)[:, None]

        used = np.isfinite(y) & ~lone(y, margin)
        seen, expected = (recorder.sums(np.where(used, v, 0)) for v in (y - dark[:, None], signal))
        count = recorder.sums(used)
        clear = (seen > margin * np.sqrt(count) / 2) & (expected > ROUGH * count * heights[c, None])
        logs, weights = np.log(np.where(clear, seen / expected, 1)), clear / ROUGH_NOISE**2
        system = gram(basis, weights.T) + np.diag(prior)
        own[c, : GAIN + 1] = np.linalg.solve(system, ((weights * logs) @ basis)[..., None])[..., 0]
        own[c[~clear.any(1)], GAIN] = np.nan
    found = np.isfinite(own[:, GAIN])
    own[~found, GAIN] = np.median(own[found, GAIN]) if found.any() else 0.0
    return own, heights / np.exp(x[:, GAIN]), peaks
