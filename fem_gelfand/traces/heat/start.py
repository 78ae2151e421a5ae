"""First guesses for the fit of a heat record, read off its curves. They need only be within reach."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri, lambertw

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import FALSE_ALARMS
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.time_modes import gram
from fem_gelfand.traces.coarse import crossing_times
from fem_gelfand.traces.curves import Curves, spread
from fem_gelfand.traces.heat.curve_model import DARK, DELAY, GAIN, PARAMETERS, CurveModel
from fem_gelfand.traces.noise_law import TAIL, Noise, column_medians
from fem_gelfand.traces.recorder import Recorder
from fem_gelfand.traces.screening import flat_faults, lone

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


def diffusivity_factor(data: Measurements) -> float:
    """The diffusivity that the curves' rise to a tenth of their height shows, over the stated one; or 1."""
    traces, dim = data.stacked("dirichlet"), data.prism.dim
    pairs = np.argwhere(flat_faults(traces) == "")
    source, sensor = (pairs := pairs[spread(len(pairs), 64)]).T
    origin = Recorder(data, np.arange(len(data.times)), pairs, 1.0, 1.0).origin
    seen = crossing_times(data.times, traces[source, :, sensor], 0.1) - origin
    peaks = ((data.points[sensor] - data.sources[source]) ** 2).sum(1) / (2 * dim * data.diffusivity)
    # The free kernel over its peak is (x exp(1 - x))^(n/2), with x the time of the peak over the time.
    expected = peaks / -lambertw(-(0.1 ** (2 / dim)) / np.e, -1).real
    return float(np.median(expected[seen > 0] / seen[seen > 0])) if (seen > 0).any() else 1.0


def silent(
    model: CurveModel, curves: Curves, heights: Array, factors: Array, dark: float, noise: Noise
) -> Array:
    """Marks the blank curves whose single samples would stand out of the noise even at a low gain."""
    blank = _blank(curves, model.recorder)
    expected = heights / factors * np.quantile(factors[~blank], 0.1)
    return blank & (expected**2 > TAIL**2 * noise.variance(expected + dark))


def _blank(curves: Curves, recorder: Recorder) -> Array:
    """Marks the curves that rise and fall no more than noise, if most others clearly do.

    The test is χ² on how many samples of each bin lie above the curve's median.
    """
    values = curves.values
    counts, middle = (
        recorder.sums(np.isfinite(values)),
        column_medians(values[:, :: 1 + values.shape[1] // 50].T),
    )
    above = recorder.sums(values > middle[:, None])
    share = (above.sum(1) / counts.sum(1).clip(1))[:, None]
    squares = ((above - share * counts) ** 2 / (counts * share * (1 - share) + 1e-9)).sum(1)
    # Even a clear curve gives no more than its number of samples.
    limit = chdtri(np.count_nonzero(counts, 1).clip(1), FALSE_ALARMS)
    flat = (squares < limit) & (counts.sum(1) > 2 * limit) & (abs(share[:, 0] - 0.5) < 0.4)
    return flat & (np.median(squares / limit) > 3)


def levels(model: CurveModel, curves: Curves, x: Array, noise: Noise) -> tuple[Array, ...]:
    """Dark levels from before the signal arrives; then gains and z, from the logarithm of the clear samples.

    Returns:
        What to add to the parameters `x`; each curve's height where the empty medium's peaks; that sample;
        and the ratio of the two heights.
    """
    recorder, place = model.recorder, np.arange(curves.values.shape[1])
    ages = (recorder.since_source() - np.median(x[:, DELAY])).clip(0)
    basis, prior = np.c_[model.modes(ages), np.ones(len(ages))], np.r_[model.modes.prior(3.0), 1e-6]
    calm = np.exp(-max(model.background, 0) * recorder.times.clip(0))

    def of_some(c: Array) -> tuple[Array, ...]:
        y, signal, own = curves.values[c], model.signal(c, x), np.zeros(x[c].shape)
        peaks = (signal * calm).argmax(1)
        heights = signal[np.arange(len(c)), peaks]
        early = (signal < 1e-5 * heights[:, None]) & (place < peaks[:, None])
        dark = _dark(np.where(early, y, np.nan)[:, : peaks.max() + 1], y[:, -1 - len(place) // 50 :])
        own[:, DARK], margin = dark - x[c, DARK], 8 * np.sqrt(noise.variance(dark) + noise.shot**2)[:, None]

        used = np.isfinite(y) & ~lone(y, margin)
        seen, expected = (recorder.sums(np.where(used, v, 0)) for v in (y - dark[:, None], signal))
        count = recorder.sums(used)
        doubt = np.sqrt(count + count**2 / early.sum(1, keepdims=True).clip(1))
        clear = (seen > margin * doubt / 2) & (expected > ROUGH * count * heights[:, None])
        logs, weights = np.log(np.where(clear, seen / expected, 1)), clear / ROUGH_NOISE**2
        system = gram(basis, weights.T) + np.diag(prior)
        own[:, : GAIN + 1] = np.linalg.solve(system, ((weights * logs) @ basis)[..., None])[..., 0]
        faint = clear.sum(1) < min(3, clear.shape[1])
        own[faint, : GAIN + 1] = 0
        own[faint, GAIN] = np.log(seen.sum(1) / expected.sum(1))[faint]
        return own, heights, peaks

    own, heights, peaks = model.by_chunks(of_some, binned=False)
    found = np.isfinite(own[:, GAIN])
    own[~found, GAIN] = np.median(own[found, GAIN]) if found.any() else 0.0
    at_peak = basis[np.searchsorted(recorder.starts, peaks, "right") - 1]
    factors = np.exp((at_peak * own[:, : GAIN + 1]).sum(1).clip(-200, 200))
    return own, heights * factors, peaks, factors


def _dark(early: Array, tail: Array) -> Array:
    """From samples before the signal, or else at most twice the other curves'. It cannot exceed the tail."""
    first = column_medians(early.T)
    others = 2 * np.nan_to_num(column_medians(first[:, None]))
    return np.fmin(np.where(np.isnan(first), others, first), column_medians(tail.T).clip(0))
