"""The screening of a record for broken curves and samples, at the one false-alarm rate.

A *fault* is a few words on a curve that is left out, and "" for a sound one.
"""

from collections.abc import Iterator

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import FALSE_ALARMS

ROUND_OFF = 1e-6
"""Of a curve's range: a smaller step may be the last digit of single precision."""


def flat_faults(traces: Array) -> Array:
    """(S, P): the fault of each curve of (S, M, P) that holds no information at all."""
    low, high = np.fmin.reduce(traces, 1), np.fmax.reduce(traces, 1)
    flat = [np.isnan(low), (low == 0) & (high == 0), (low == high) & (traces.shape[1] > 1)]
    return np.select(flat, ["no samples", "all zero", "stuck"], "").astype(object)


def live_channels(traces: Array) -> Array:
    """Marks the times of (S, M, P) between the first and the last at which any curve reads anything."""
    live = (abs(traces) > 0).any((0, 2))
    return np.maximum.accumulate(live) & np.maximum.accumulate(live[::-1])[::-1]


def quanta(values: Array) -> Array:
    """(curves,): the smallest step between the values of each curve: one count, or the last digit."""
    steps = np.diff(np.sort(values, axis=1), axis=1)
    return np.where(steps > 0, steps, np.inf).min(1, initial=np.inf)


def is_rounded(values: Array) -> bool:
    """Whether the small steps between a typical curve's values are whole multiples of the smallest."""
    steps = np.diff(np.sort(values, axis=1), axis=1)
    smallest = np.sort(np.where(steps > 0, steps, np.nan), axis=1)[:, :8]
    ratios = (smallest[:, 1:] / smallest[:, :1]).ravel()
    return bool((abs(ratios - ratios.round()) < 0.01).sum() > np.isfinite(ratios).sum() / 2)


def ceilings(values: Array) -> Array:
    """(curves,): where the recorder saturates, or infinity. For its lower rail, give the negated values.

    Chance repeats a curve's largest value about as often as its second largest; a ceiling, far more often.
    """
    tops = np.fmax.reduce(values, 1)
    counts = np.count_nonzero(values == tops[:, None], 1)
    suspects = np.flatnonzero((counts > 2) & (tops > 0))
    below = np.where(values[suspects] == tops[suspects, None], np.nan, values[suspects])
    seconds = np.fmax.reduce(below, 1)
    rounded = quanta(values[suspects]) > ROUND_OFF * tops[suspects]
    chance = rounded * 0.5 ** (counts[suspects] / (below == seconds[:, None]).sum(1).clip(1))
    # A curve of a few counts has few values to choose from.
    coarse = tops[suspects] < 20 * quanta(values[suspects])
    # A curve that only touches the ceiling does not show it.
    return np.where(
        np.isin(tops, tops[suspects[(chance < FALSE_ALARMS / len(values)) & ~coarse]]), tops, np.inf
    )


def stuck(values: Array, zeros: bool = False) -> Array:
    """Marks the runs of one value in (curves, M) that are too long for chance, but for the first.

    A recorder that rounds repeats a value by chance, if its neighbours are within a few quanta.

    Args:
        zeros: Whether runs of 0 count too. Where photons are counted, they are common.
    """
    found, same = np.zeros(values.shape, bool), values[:, 1:] == values[:, :-1]
    same &= (zeros | (values[:, 1:] != 0)) & ~np.logical_and.accumulate(same, 1)
    suspects = np.flatnonzero((same[:, 1:] & same[:, :-1]).any(1))
    some, edges = values[suspects], np.diff(same[suspects].astype(np.int8), prepend=0, append=0)
    (curve, first), last = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
    around = some[curve, [first - 1, np.minimum(last + 1, some.shape[1] - 1)]]
    jump, near = np.fmax.reduce(abs(around - some[curve, first])), 3 * quanta(some)[curve]
    chance = (near / np.fmax(jump, near)) ** (last - first)
    ranges = (np.fmax.reduce(some, 1) - np.fmin.reduce(some, 1))[curve]
    unlikely = (last - first > 1) & (chance < FALSE_ALARMS / values.size) & (jump > ROUND_OFF * ranges)
    for c, i, j in zip(suspects[curve[unlikely]], first[unlikely], last[unlikely], strict=True):
        found[c, i : j + 1] = True
    return found


def lone(y: Array, margin: Array) -> Array:
    """Marks the samples that stand a factor 2 and a margin above both their neighbours, or below both."""
    around = np.pad(y, ((0, 0), (1, 1)), constant_values=np.nan)
    high, low = np.fmax(around[:, :-2], around[:, 2:]), np.minimum(around[:, :-2], around[:, 2:])
    return (y > high + abs(high) + margin) | (y < low - abs(low) / 2 - margin)


def things(faults: Array) -> str:
    return "sensors" if len(faults) == 1 else "curves"


def left_out(faults: dict[str, Array], held: int = 0, spikes: int = 0) -> Iterator[str]:
    """Warnings on the faults, (S, P), of each array, and on the numbers of samples that were left out.

    In a survey, a pair that was not measured is no fault.
    """
    for key, words in faults.items():
        measured = (words != "no samples") | (len(words) == 1)
        if count := ((words != "") & measured).sum():
            yield (
                f"{count} of {measured.sum()} {key.title()} {things(words)} are dead or faulty and were left "
                "out; see `inspect`."
            )
        for source in np.flatnonzero((words != "").all(1) & (key == "dirichlet")):
            yield f"Source {source + 1} has no usable curve, and was left out."
    if held:
        yield f"The recorder saturates or sticks: {held} samples repeat one value, and were left out."
    if spikes:
        yield f"{spikes} samples are spikes that lie far off their traces, and were left out."
