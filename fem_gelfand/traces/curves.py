"""The samples of a heat record, curve by curve, and what they show before any model is fitted."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.traces.noise_law import LEAST

FINE = 1e-7
"""With steps of the recorder below this share of a peak, chance does not repeat a value twice."""


@dataclass(frozen=True, eq=False)
class Curves:
    """One run's samples, in units of a typical peak.

    Attributes:
        values: (curves, M), with NaN for a gap or a saturated sample.
        scale: That unit, in the user's.
        quantum: The smallest step between values: one count, or the last digit.
        ceilings: (curves,): where the recorder saturates, or infinity.
        saturated: How many samples lay there, or were stuck at another value.
        clipped: Whether some samples are 0 and none is negative.
    """

    values: Array
    scale: float
    quantum: float
    ceilings: Array
    saturated: int
    clipped: bool


def flat_faults(traces: Array) -> Array:
    """(S, P): a few words for each curve of (S, M, P) that holds no information at all, or else ""."""
    low, high = np.fmin.reduce(traces, 1), np.fmax.reduce(traces, 1)
    flat = [np.isnan(low), (low == 0) & (high == 0), (low == high) & (traces.shape[1] > 1)]
    return np.select(flat, ["no samples", "all zero", "stuck"], "").astype(object)


def live_channels(traces: Array) -> Array:
    """Marks the times of (S, M, P) between the first and the last at which any curve reads anything."""
    live = (abs(traces) > 0).any((0, 2))
    return np.maximum.accumulate(live) & np.maximum.accumulate(live[::-1])[::-1]


def read_curves(traces: Array, pairs: Array, rows: Array) -> Curves:
    """The `rows` of some (source, sensor) `pairs` of (S, M, P)."""
    values = traces[pairs[:, 0], :, pairs[:, 1]]
    values = values if len(rows) == values.shape[1] else values[:, rows]
    some = values[spread(len(values), 1 + 50_000 // len(rows))]
    sizes = np.sort(abs(some[abs(some) > 0]))
    scale = float(sizes[int(0.9 * len(sizes))]) if len(sizes) else 1.0
    with np.errstate(over="ignore"):
        values /= scale
    values[abs(values) > 1 / LEAST**0.5] = np.nan
    quantum = float(np.diff(np.unique(sizes), prepend=0).min(initial=scale)) / scale

    # Chance repeats a curve's largest value about as often as its second largest; a ceiling, far more often.
    ceilings = np.fmax.reduce(values, 1)
    at_top = values == ceilings[:, None]
    tops = np.count_nonzero(at_top, 1)
    suspects = np.flatnonzero((tops > 2) & (ceilings > 20 * quantum))
    below = np.where(at_top[suspects], np.nan, values[suspects])
    seconds = (below >= np.fmax.reduce(below, 1)[:, None]).sum(1)
    chance = 0.5 ** (tops[suspects] / seconds.clip(1)) if quantum >= FINE else np.zeros(len(suspects))
    levels = ceilings[suspects[chance < 1e-3 / len(values)]]
    ceilings = np.where(np.isin(ceilings, levels), ceilings, np.inf)
    at_top &= np.isfinite(ceilings)[:, None]
    if quantum < FINE:
        repeats = (values[:, 1:] == values[:, :-1]) & (values[:, 1:] != values[:, :1]) & (values[:, 1:] != 0)
        at_top[:, 2:] |= repeats[:, 1:] & repeats[:, :-1]
    values[at_top] = np.nan
    return Curves(values, scale, quantum, ceilings, int(at_top.sum()), bool(np.nanmin(some, initial=1) == 0))


def lone(y: Array, margin: Array) -> Array:
    """Marks the samples that stand a factor 2 and a margin above both their neighbours, or below both."""
    around = np.pad(y, ((0, 0), (1, 1)), constant_values=np.nan)
    high, low = np.fmax(around[:, :-2], around[:, 2:]), np.minimum(around[:, :-2], around[:, 2:])
    return (y > high + abs(high) + margin) | (y < low - abs(low) / 2 - margin)


def spread(count: int, most: int) -> Array:
    """At most so many indices, evenly among `count`."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)
