"""From samples at any times, with gaps, to evenly spaced ones with the variance of each.

The scattered wave is small and smooth where the whole one has a sharp front, so it can be interpolated.
"""

from collections import defaultdict

import numpy as np
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.traces.wave.curves import Curves

MOST_TIMES = 20_000


def evenly(curves: Curves, samples: Array, delays: Array, alive: Array) -> tuple[Array, float, Array]:
    """The grid, which runs on past the record's end; that end; and the `alive` curves' samples on the grid.

    Args:
        samples: (kinds, M, curves): the scattered wave with NaN in gaps, its variance, and any others.
        delays: (curves,): by how much each curve's clock is late.
    """
    onsets, fronts = curves.onsets(), curves.arrivals("peak")
    first = onsets[alive].min()
    rows = slice(min(int(np.searchsorted(curves.times, first, "right")), len(curves.times) - 2), None)
    times, samples = _binned(curves.times[rows], samples[:, rows], min(curves.width, 0.02) / 8)
    end, span = float(times[-1]), times[-1] - first
    step = max(float(np.quantile(np.diff(times), 0.25)), span / MOST_TIMES)
    grid = end + step * np.arange(-np.ceil(span / step), (span / 2 + 1) / step)

    peaks = np.nan_to_num(np.fmax.reduce(abs(samples[0])))
    for kind in (alive & curves.slopes, alive & ~curves.slopes):
        peaks[kind] = peaks[kind].clip(np.median(peaks[kind]) if kind.any() else 0)
    samples = np.where(times[:, None] - delays <= onsets, 0, samples)
    # Curves with the same gaps and delay share the work.
    alike = defaultdict(list)
    for c, gaps in zip(np.flatnonzero(alive), np.isnan(samples[0].T[alive]), strict=True):
        alike[delays[c], gaps.tobytes()].append(c)
    even, places = np.empty((len(samples), len(grid), alive.sum())), np.cumsum(alive) - 1
    for own in alike.values():
        moments = onsets[own], fronts[own], peaks[own]
        found = _resample(times - delays[own[0]], samples.take(own, -1), grid, *moments, curves.width)
        for target, values in zip(even, found, strict=True):
            target[:, places[own]] = values
    return grid, end, even


def _binned(times: Array, samples: Array, size: float) -> tuple[Array, Array]:
    """Means of the samples within about `size` of each other, so that dense records cost no more."""
    step = float(np.quantile(np.diff(times), 0.25))
    count = max(int(size / step + 1e-6), 1)
    labels = np.unique(np.floor(((times - times[0]) / step + 0.5) / count), return_inverse=True)[1]
    if count == 1 or labels[-1] == 0:
        return times, samples
    bins = sparse.csr_array((np.ones(len(times)), (labels, np.arange(len(times)))))
    known = np.isfinite(samples[0])
    counts = bins @ known.astype(float)
    counts[counts == 0] = np.nan
    means = np.stack([bins @ np.where(known, x, 0) / counts for x in samples])
    means[1] /= counts
    return bins @ times / bins.sum(1), means


def _resample(
    times: Array, samples: Array, grid: Array, onsets: Array, fronts: Array, peaks: Array, width: float
) -> tuple[Array, ...]:
    """The scattered wave, its variance and the other `samples` of curves with the same gaps, on the grid.

    Args:
        samples: (kinds, M, curves), zero before each curve's onset.
        peaks: The size of what a gap may hide.
    """
    known, step = np.isfinite(samples[0, :, 0]) & (times > onsets.min()), grid[1] - grid[0]
    t = np.r_[onsets.min(), times[known]]
    trace, spread, *others = np.pad(samples.compress(known, 1), ((0, 0), (1, 0), (0, 0)))
    onto = _interpolation(grid, t)
    values = onto @ trace
    values[grid > t[-1] + 1e-6 * step] = trace[t > t[-1] - 0.1].mean(0)

    # Bridging an interval errs by about the second difference of the trace on that scale.
    gap, guess = np.diff(t), np.zeros_like(trace)
    if len(long := np.flatnonzero(gap > 1.5 * min(step, width))):
        left, right, size = t[long], t[long + 1], gap[long, None]
        before = _interpolation(left - gap[long], t) @ trace - 2 * trace[long] + trace[long + 1]
        after = _interpolation(right + gap[long], t) @ trace - 2 * trace[long + 1] + trace[long]
        # A long gap, or one that swallows the front, can hide what its ends do not show.
        swallows = (left[:, None] < fronts + width) & (right[:, None] > fronts - width)
        hidden = (size > max(3 * width, 1.5 * step)) * np.where(swallows, 1, size.clip(max=1)) * peaks / 3
        guess[long] = np.maximum(np.maximum(abs(before), abs(after)) / 4, hidden)
    guess[-1] = peaks

    # All grid times within one interval share one error, which multiplies its variance by their number.
    interval = (np.searchsorted(t, grid - 1e-6 * step) - 1).clip(0)
    shared = np.maximum(np.r_[gap, 1.0].clip(max=1) / step, 1)[interval, None]
    variance, begun = (onto @ spread + guess[interval] ** 2) * shared, grid[:, None] > onsets
    return tuple(x * begun for x in (values, variance, *(onto @ x for x in others)))


def _interpolation(at: Array, times: Array) -> sparse.csr_array:
    """The matrix of `np.interp`."""
    place = np.interp(at, times, np.arange(len(times)))
    left = place.astype(int).clip(max=len(times) - 2)
    weights, columns = np.c_[left + 1 - place, place - left], np.c_[left, left + 1]
    return sparse.csr_array(
        (weights.ravel(), columns.ravel(), 2 * np.arange(len(at) + 1)), (len(at), len(times))
    )
