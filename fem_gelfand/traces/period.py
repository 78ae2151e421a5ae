"""Records of pulses that repeat: where to cut them open, and how long a pulse lingers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import FALSE_ALARMS
from fem_gelfand.problem.measurements import TRACES, Measurements
from fem_gelfand.traces.screening import live_channels

FAINT = 1e-3
"""A response begins where it rises to this share of its peak."""
FADED, MOST_PERIODS = 1e-5, 4
"""A pulse is followed until the background alone has left this share of it, but for so many periods at most.
What is left then changes little within a period, and passes for a dark level."""
QUIET = 1 / 16
"""An unrolled record begins this share of the period before the response."""


def persistence(data: Measurements) -> float:
    """For how long a pulse adds to a record with a `period`."""
    assert data.period is not None
    rate = max(-float(np.mean(data.background)), 1e-300)
    return min(-np.log(FADED) / rate, MOST_PERIODS * data.period)


def unrolled(data: Measurements) -> Measurements:
    """With each time moved by whole periods, so that the record and its response begin before the pulse."""
    if data.period is None:
        return data
    period, start = data.period, min(data.times[0], 0.0)
    changes: dict[str, Any] = {}
    if (responses := data.responses()) is not None and data.response_times is not None:
        start = _onset(data.response_times, responses, period) - QUIET * period
        # A record that begins shortly before its pulse needs no other cut.
        if 0 < (start + QUIET * period - data.times[0]) < period / 2:
            start = min(data.times[0], data.response_times[0])
        clock, order = _wound(data.response_times, start, period)
        if not np.array_equal(clock, data.response_times):
            # Channels that count nothing may now lie in the middle.
            live = live_channels(responses)
            filled = np.where(live[:, None], responses, responses[:, live].min(1, keepdims=True))
            changes = {"response_times": clock, "response": filled[:, order]}
    times, order = _wound(data.times, start, period)
    if not np.array_equal(times, data.times):
        live = live_channels(data.stacked("dirichlet"))[:, None]
        stated = (key for key in TRACES if getattr(data, key) is not None)
        changes |= {key: np.where(live, getattr(data, key), np.nan).take(order, -2) for key in stated}
        changes |= {"times": times} | (
            {"gate": data.gate[order]} if isinstance(data.gate, np.ndarray) else {}
        )
    return replace(data, **changes) if changes else data


def unstated_period(data: Measurements) -> Iterator[str]:
    """A warning if the curves fall before the response has begun, by a sign test, and not faintly."""
    if data.period is not None or (responses := data.responses()) is None or data.response_times is None:
        return
    traces = data.stacked("dirichlet")
    onset = _onset(data.response_times, responses, np.inf)
    before = traces[:, live_channels(traces) & (data.times < onset)]
    half = before.shape[1] // 2
    falls = before[:, :half] - before[:, half : 2 * half]
    down, up = np.count_nonzero(falls > 0), np.count_nonzero(falls < 0)
    significant = down - up > np.sqrt(-2 * (down + up) * np.log(FALSE_ALARMS))  # Hoeffding's bound.
    if significant and np.nansum(falls) > FAINT * half * np.nansum(np.fmax.reduce(traces, 1)):
        yield (
            "The record seems to wrap round: its curves are falling before the pulse, as an earlier "
            "pulse's tail would. State `period`, the time between two pulses."
        )


def _onset(clock: Array, responses: Array, period: float) -> float:
    """The last time before the peak of the mean response at which it is faint, looking back one period."""
    sizes = abs(responses)
    mean = (sizes / sizes.max(1, keepdims=True).clip(1e-300)).mean((0, 2))
    peak, dark = clock[mean.argmax()], np.quantile(mean[mean > 0], 0.25) * (len(mean) > 8)
    times = np.where(clock > peak, clock - period, clock)
    return float(times[mean - dark <= FAINT * mean.max()].max(initial=max(times.min(), peak - np.ptp(clock))))


def _wound(times: Array, start: float, period: float) -> tuple[Array, Array]:
    """The distinct times within one period from `start`, and the index of each among `times`."""
    turns = np.floor((times - start) / period + 1e-9)
    order = np.unique(((times - start) / period - turns).round(9), return_index=True)[1]
    return (times - turns * period)[order], order
