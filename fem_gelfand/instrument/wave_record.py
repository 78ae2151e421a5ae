"""A wave record less the incident wave, on evenly spaced times, with the variance of each value.

The scattered wave is small and smooth where the full one has a sharp front, so it can be
interpolated across gaps. Everything here is dimensionless: the source sits at 0 with strength 1,
the speed is 1, and the unit of length is the prism's `length`.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.instrument.noise import noise_levels, suspect_sensors
from fem_gelfand.problem.incident import incident, incident_traces
from fem_gelfand.problem.measurements import Measurements

LEAD = 6.0
"""Nothing arrives more than this many pulse widths ahead of the direct ray."""

WIDEST = 0.6
MOST_TIMES = 20_000


@dataclass(frozen=True, eq=False)
class Scattered:
    """The traces of one kind of sensor.

    Attributes:
        points: (P, n).
        slope: Whether the traces are x1-derivatives.
        values: (T, P).
        variance: (T, P): errors independent from time to time that bound the noise and the guesses
            made in gaps.
        alive: (P,): whether the sensor recorded anything after its first arrival.
    """

    points: Array
    slope: bool
    values: Array
    variance: Array
    alive: Array


@dataclass(frozen=True, eq=False)
class Record:
    """Dirichlet traces, then Neumann traces if there are any. `times` run on past the record's `end`."""

    times: Array
    end: float
    width: float
    groups: tuple[Scattered, ...]

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])


def scattered_record(data: Measurements, suspects: tuple[Array, Array] | None = None) -> Record:
    """The record without its faulty sensors, which `suspects` marks if they have been found already."""
    if data.kind != "wave" or data.pulse_width is None:
        raise InputError(f"These are {data.kind} data, and wave data are needed. Invert them as they are.")
    length, dim = data.prism.length, data.prism.dim
    times, width = data.times * data.speed / length, data.pulse_width * data.speed / length
    unit = data.amplitude * length ** (1 - dim) / data.speed
    sigma, floor, neumann_floor = noise_levels(data)

    if width > WIDEST:
        raise InputError(
            f"The pulse is too wide: in one `pulse_width` a wave travels {width:.3g} times the prism's size, "
            f"and {WIDEST} is the most that shows a. Check `pulse_width` and `speed`, or use a shorter pulse."
        )
    first = float(data.prism.distance(data.source)) / length - LEAD * width
    farthest = np.linalg.norm(data.points - data.source, axis=1).max() / length
    # Later samples weigh less than exp(-16) in the transform at its latest time.
    rows = np.flatnonzero((times > first) & (times**2 <= farthest**2 + 64 * latest_heat_time(farthest)))
    if np.count_nonzero(times[rows] > farthest) < 2:
        raise too_short(data)
    bins = _bins(times[rows], min(width, 0.02) / 8)
    means = bins @ times[rows] / bins.sum(1)
    end, span = float(means[-1]), means[-1] - first
    step = max(float(np.quantile(np.diff(means), 0.25)), span / MOST_TIMES)
    grid = end + step * np.arange(-np.ceil(span / step), (span / 2 + 1) / step)

    def group(points: Array, traces: Array, floor: float, slope: bool) -> Scattered:
        x, scale = (points - data.source) / length, unit / length if slope else unit
        noise = ((sigma * traces[rows]) ** 2 / 3 + floor**2) / scale**2
        rest = traces[rows] / scale - incident_traces(x, times[rows], width, slope)
        counts = bins @ np.isfinite(rest).astype(float)
        counts[counts == 0] = np.nan
        rest, noise = bins @ np.nan_to_num(rest) / counts, bins @ np.nan_to_num(noise) / counts**2
        return _resample(x, slope, means, rest, noise, grid, width)

    suspect, neumann_suspect = suspects or suspect_sensors(data)
    seen = _front_amplitude(data, suspect)
    if seen is not None and not 0.1 < seen / data.amplitude < 10:
        raise InputError(
            f"The first arrivals are {seen / data.amplitude:.2g} times as strong as the stated source makes "
            "them. Check `amplitude` (or use --fit-amplitude), `speed`, `pulse_width` and the zero of time."
        )
    groups = [group(data.points, np.where(suspect, np.nan, data.dirichlet), floor, False)]
    if data.neumann is not None and data.neumann_points is not None:
        traces = np.where(neumann_suspect, np.nan, data.neumann)
        groups.append(group(data.neumann_points, traces, neumann_floor, True))
    return Record(grid, end, width, tuple(groups))


def latest_heat_time(farthest: float) -> float:
    """Beyond this the heat traces tell nothing new, with the farthest sensor at that distance."""
    return max(4.0, 2 * farthest)


def too_short(data: Measurements) -> InputError:
    """The refusal of a record that ends before the prism has answered."""
    arrival = np.linalg.norm(data.points - data.source, axis=1).max() / data.speed
    enough = arrival + (2 * data.prism.length / data.speed + LEAD * (data.pulse_width or 0))
    return InputError(
        f"The wave record is too short: it ends at t = {data.times[-1]:.3g}, and the pulse reaches the "
        f"farthest sensor at t = {arrival:.3g}. Record until t = {enough:.3g} or later, and check `speed`."
    )


def front_amplitude(data: Measurements) -> float:
    """The source's strength, from the first arrivals at the third of the sound sensors nearest to it."""
    amplitude = _front_amplitude(data, suspect_sensors(data)[0])
    if amplitude is None or amplitude <= 0:
        raise InputError(
            "No sample shows a positive first arrival, so the source's strength cannot be fitted. "
            "Check `speed` and the sign of the traces, or state `amplitude` in the data."
        )
    return amplitude


def _front_amplitude(data: Measurements, suspect: Array) -> float | None:
    assert data.pulse_width is not None
    x, width, path = data.points - data.source, data.pulse_width * data.speed, data.times * data.speed
    r = np.linalg.norm(x, axis=1)
    front = (np.abs(path[:, None] - r) < 2 * width) & np.isfinite(data.dirichlet) & ~suspect
    if not front.any():
        return None
    rows, sensors = np.nonzero(front & (r <= np.quantile(r[front.any(0)], 1 / 3)))
    model = incident(data.prism.dim, r[sensors], path[rows], width) / data.speed
    return float(data.dirichlet[rows, sensors].sum() / model.sum())


def _bins(times: Array, size: float) -> sp.csr_array:
    """The matrix that sums samples within about `size` of each other, so that dense records cost no more."""
    step = float(np.quantile(np.diff(times), 0.25))
    labels = np.arange(len(times))
    if (count := int(size / step + 1e-6)) > 1:
        merged = np.unique(np.floor(((times - times[0]) / step + 0.5) / count), return_inverse=True)[1]
        labels = merged if merged[-1] > 0 else labels
    return sp.csr_array((np.ones(len(times)), (labels, np.arange(len(times)))))


def _resample(
    points: Array, slope: bool, times: Array, rest: Array, noise: Array, grid: Array, width: float
) -> Scattered:
    step, r = grid[1] - grid[0], np.linalg.norm(points, axis=1)
    onset = r - LEAD * width
    known = np.isfinite(rest) & (times[:, None] > onset)
    alive = (known & (times[:, None] > r)).any(0)
    peaks = np.where(known, np.abs(rest), 0).max(0)
    if alive.any():
        peaks = np.maximum(peaks, np.median(peaks[alive]))
    values, variance = np.zeros((2, len(grid), len(points)))
    for p in np.flatnonzero(alive):
        t = np.r_[onset[p], times[known[:, p]]]
        trace, spread = np.r_[0.0, rest[known[:, p], p]], np.r_[0.0, noise[known[:, p], p]]
        values[:, p] = np.interp(grid, t, trace, right=trace[t > t[-1] - 0.1].mean())

        # Bridging an interval errs by about the second difference of the trace on that scale.
        gap = np.diff(t)
        before = np.interp(t[:-1] - gap, t, trace) - 2 * trace[:-1] + trace[1:]
        after = np.interp(t[1:] + gap, t, trace) - 2 * trace[1:] + trace[:-1]
        guess = np.where(gap > 1.5 * min(step, width), np.maximum(np.abs(before), np.abs(after)) / 4, 0)
        # A long gap, or one that swallows the front, can hide what its ends do not show.
        hidden = np.where((t[:-1] < r[p] + width) & (t[1:] > r[p] - width), 1, np.minimum(gap, 1))
        guess = np.maximum(guess, (gap > max(3 * width, 1.5 * step)) * hidden * peaks[p] / 3)

        # All grid times within one interval share one error, which multiplies its variance by their number.
        interval = (np.searchsorted(t, grid - 1e-6 * step) - 1).clip(0)
        shared = np.maximum(np.r_[gap, 1.0].clip(max=1) / step, 1)[interval]
        errors = np.interp(grid, t, spread) + np.r_[guess, peaks[p]][interval] ** 2
        variance[:, p] = np.where(grid > onset[p], errors * shared, 0)
    return Scattered(points, slope, values, variance, alive)
