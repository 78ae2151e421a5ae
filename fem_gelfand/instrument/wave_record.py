"""A wave record less the instrument and the direct wave, on evenly spaced times, with each value's variance.

The scattered wave is small and smooth where the full one has a sharp front, so it can be
interpolated across gaps. Everything here is dimensionless, by the fitted speed and strengths.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.instrument.noise import noise_levels, suspect_sensors
from fem_gelfand.instrument.wave_arrivals import SIGNIFICANT, Calibration, Family, calibrate
from fem_gelfand.instrument.wave_curves import Curves, saturated, spikes
from fem_gelfand.instrument.wave_pulse import DirectWave, Pulse, pulses_of
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.survey import Survey

WIDEST = 0.6
MOST_TIMES = 20_000
LARGEST_SLIP = 0.02
"""Of the prism's length. Arrivals that stray further from a shared clock put the geometry in doubt."""


@dataclass(frozen=True, eq=False)
class Record:
    """The sound curves. `times` run on past the record's `end`.

    Attributes:
        values: (T, curves): the scattered wave.
        variance: (T, curves): errors independent from time to time that bound the noise and the guesses
            made in gaps. It is 0 before the first arrival.
        wave, slope: (T, curves): the whole wave and its derivative by time, for the instrument's unknowns.
        gate: The median width of a gate.
        calibration: What was taken out, with one entry for each of these curves.
        stated_speed: In the user's units, like `length`.
        free_strength: Whether the stated amplitude counts for nothing.
    """

    survey: Survey
    times: Array
    end: float
    values: Array
    variance: Array
    wave: Array
    slope: Array
    pulses: list[Pulse]
    gate: float
    calibration: Calibration
    stated_speed: float
    length: float
    free_strength: bool
    warnings: tuple[str, ...]

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])

    @property
    def width(self) -> float:
        return min(pulse.width for pulse in self.pulses)

    @property
    def speed(self) -> float:
        """As fitted, in the user's units."""
        return self.stated_speed * self.calibration.speed

    def filter(self, source: int, damping: Array, frequencies: Array) -> Array:
        """`Pulse.transform` of what the source and the gates do to the wave of an impulse."""
        half = np.add.outer(damping, 1j * frequencies) * self.gate / 2
        return self.pulses[source].transform(damping, frequencies) * np.sinc(1j * half / np.pi)


def scattered_record(data: Measurements, fit_amplitude: bool = False, first_time: float = 0.0) -> Record:
    """The record without its faults, and without the samples before `first_time`."""
    if data.kind != "wave":
        raise InputError(f"These are {data.kind} data, and wave data are needed. Invert them as they are.")
    free = fit_amplitude or data.response is not None
    traces = np.concatenate([data.stacked("dirichlet"), data.stacked("neumann")], 2)
    stated, units, rows, warnings = _curves(data, traces, first_time)
    found = calibrate(stated, free)
    _check(data, stated, found, free)
    faulty = found.unheard | _suspects(data, stated, found, units, rows)
    curves, rest, variance, slope = _separate(data, stated, found)
    if data.reference is not None:
        rest, variance = _less_reference(data, stated, units, rows, rest, variance)

    onsets, fronts = curves.arrivals("first"), curves.arrivals("peak")
    delays = found.delays.values * found.speed
    alive = (np.isfinite(rest) & (curves.times[:, None] > fronts + delays)).any(0) & ~faulty
    slopes = curves.survey.slopes[curves.survey.pairs[:, 1]]
    if not (alive & ~slopes).any():
        raise InputError("No sensor has a usable trace. `fem-gelfand inspect` says what is wrong with them.")
    recorded = np.isfinite(stated.values).any(0) | (len(data.sources) == 1)
    noun = "sensors" if len(data.sources) == 1 else "curves"
    for name, kind in (("Dirichlet", ~slopes & recorded), ("Neumann", slopes & recorded)):
        if bad := (kind & (faulty | ~np.isfinite(rest).any(0))).sum():
            warnings.append(
                f"{bad} of {kind.sum()} {name} {noun} are dead or faulty and were left out; see `inspect`."
            )
    if (glitches := spikes(curves, rest, variance) & alive).any():
        warnings.append(f"{glitches.sum()} samples are spikes, far off their traces, and were left out.")
        rest[glitches] = np.nan
    if (slip := np.sqrt(np.mean(delays**2))) > LARGEST_SLIP:
        warnings.append(
            f"The arrival times misplace the sensors by {slip:.1%} of the prism's size. They were taken for "
            "delays of the curves; if the positions of sources or sensors are wrong, do not trust the picture."
        )

    times, samples = _binned(curves, onsets[alive].min(), rest, variance, curves.values - rest, slope)
    if len(times) < 2:
        raise too_short(data)
    end, span = float(times[-1]), times[-1] - onsets[alive].min()
    step = max(float(np.quantile(np.diff(times), 0.25)), span / MOST_TIMES)
    grid = end + step * np.arange(-np.ceil(span / step), (span / 2 + 1) / step)
    peaks = np.nan_to_num(np.fmax.reduce(abs(samples[0])))
    for kind in (alive & slopes, alive & ~slopes):
        peaks[kind] = peaks[kind].clip(np.median(peaks[kind]) if kind.any() else 0)
    early = times[:, None] - delays <= onsets
    samples[:, early] = 0
    # Curves with the same gaps and delay share the work.
    alike = defaultdict(list)
    for c, gaps in zip(np.flatnonzero(alive), np.isnan(samples[0].T[alive]), strict=True):
        alike[delays[c], gaps.tobytes()].append(c)
    arrays, places = np.zeros((4, len(grid), alive.sum())), np.cumsum(alive) - 1
    for own in alike.values():
        moments = onsets[own], fronts[own], peaks[own]
        arrays[..., places[own]] = _resample(times - delays[own[0]], samples[..., own], grid, *moments, curves.width)
    values, variance, wave, slope = arrays
    wave, slope = (x.astype(np.float32) for x in (wave + values, slope + np.gradient(values, step, axis=0)))

    families = {x: getattr(found, x) for x in ("gains", "delays", "offsets")}
    found = replace(found, **{name: Family(x.values[alive], x.error) for name, x in families.items()})
    survey = replace(curves.survey, pairs=curves.survey.pairs[alive])
    gate = 0.0 if curves.gates is None else float(np.median(curves.gates))
    return Record(
        survey, grid, end, values, variance, wave, slope, curves.pulses, gate, found, data.speed,
        data.prism.length, free, tuple(warnings),
    )  # fmt: skip


def latest_heat_time(farthest: float) -> float:
    """Beyond this the heat traces tell nothing new, with the farthest sensor at that distance."""
    return max(4.0, 2 * farthest)


def too_short(data: Measurements) -> InputError:
    """The refusal of a record that ends before the prism has answered."""
    arrival = np.linalg.norm(data.points - data.sources[:, None], axis=-1).max() / data.speed
    enough = arrival + 2 * data.prism.length / data.speed + max(x.last for x in pulses_of(data, 1.0))
    return InputError(
        f"The wave record is too short: it ends at t = {data.times[-1]:.3g}, and the pulse reaches the "
        f"farthest sensor at t = {arrival:.3g}. Record until t = {enough:.3g} or later, and check `speed`."
    )


def _curves(data: Measurements, traces: Array, first_time: float) -> tuple[Curves, Array, Array, list[str]]:
    """The curves as stated, the user's value of each one's 1, the samples that are kept, and warnings."""
    length, origin, rate = data.prism.length, data.sources[0], data.speed / data.prism.length
    face = data.points[:0] if data.neumann_points is None else data.neumann_points
    points = (np.r_[data.points, face] - origin) / length
    slopes = np.arange(len(points)) >= len(data.points)
    pairs = np.argwhere(np.isfinite(traces).any(1) | (len(data.sources) == 1))
    survey = Survey(data.prism.dimensionless(origin), (data.sources - origin) / length, points, slopes, pairs)

    pulses, times = pulses_of(data, rate), data.times * rate
    if (width := max(pulse.width for pulse in pulses)) > WIDEST:
        raise InputError(
            f"The pulse is too wide: in one `pulse_width` a wave travels {width:.3g} times the prism's size, "
            f"and {WIDEST} is the most that shows a. Check `pulse_width` and `speed`, or use a shorter pulse."
        )
    distances = np.linalg.norm(survey.offsets(), axis=1)
    farthest, peak = distances.max(), max(pulse.peak for pulse in pulses)
    # Later samples weigh less than exp(-16) in the transform at its latest time.
    latest = peak + np.sqrt(farthest**2 + 64 * latest_heat_time(farthest))
    rows = np.flatnonzero((times <= latest) & (data.times >= (first_time or -np.inf)))
    if np.count_nonzero(times > peak + np.quantile(distances, 0.9)) < 2:
        raise too_short(data)
    if np.count_nonzero(times[rows] > peak + np.median(distances)) < 2:
        raise InputError(
            f"The wave record has no samples from t = {max(first_time, data.times[0]):.3g} to "
            f"{latest / rate:.3g}, while the prism still answers. Check `speed`, `times` and the first time."
        )

    source, slope = pairs[:, 0], slopes[pairs[:, 1]]
    scales = np.array([pulse.scale for pulse in pulses])
    units = data.amplitude * scales[source] * length ** (1.0 - data.prism.dim - slope) / data.speed
    levels = np.array([noise_levels(data.shot(s)) for s in range(len(data.sources))])
    noise, floor = levels[source, 0] / np.sqrt(3), levels[source, 1 + slope] / units
    values, warnings = traces[source, :, pairs[:, 1]].T[rows], []
    if (railed := saturated(values)).any():
        warnings.append(
            f"The recorder saturated: {railed.sum()} samples of {railed.any(0).sum()} curves are clipped, "
            "and were left out."
        )
    gates = None if data.gate is None else np.broadcast_to(data.gate, times.shape)[rows, None] * rate
    values, direct = np.where(railed, np.nan, values) / units, DirectWave(survey, pulses, times[rows[-1]])
    return Curves(survey, times[rows], gates, values, noise, floor, pulses, direct), units, rows, warnings


def _check(data: Measurements, curves: Curves, found: Calibration, free: bool) -> None:
    if data.response is None and found.strengths.min() < 0:
        raise InputError(
            "The first arrivals are negative, but the pulse is positive. Check `speed` and the sign of the "
            "traces, or give the pulse as `response`."
        )


def _suspects(data: Measurements, curves: Curves, found: Calibration, units: Array, rows: Array) -> Array:
    """(curves,): those that `inspect` finds faulty once the gains and the shared clock are right."""
    pairs, count = curves.survey.pairs, len(data.points)
    faulty = np.zeros((len(data.sources), len(curves.survey.points)), bool)
    if data.response is None:
        times = data.times[rows] - found.delay * data.prism.length / data.speed
        values = (curves.values - found.offsets.values) * units / np.exp(found.gains.values)
        for source in range(len(data.sources)):
            own, traces = curves.survey.curves_of(source), np.full((len(rows), faulty.shape[1]), np.nan)
            traces[:, pairs[own, 1]] = values[:, own]
            neumann = None if data.neumann is None else traces[:, count:]
            changes = {"times": times, "speed": data.speed * found.speed, "gate": None, "reference": None}
            shot = replace(
                data, source=data.sources[source], dirichlet=traces[:, :count], neumann=neumann, **changes
            )
            faulty[source] = np.concatenate(suspect_sensors(shot))
    return faulty[pairs[:, 0], pairs[:, 1]]


def _separate(data: Measurements, curves: Curves, found: Calibration) -> tuple[Curves, Array, Array, Array]:
    """The curves without the instrument; the scattered wave and its variance; and the direct wave's slope."""
    factors = found.speed / (found.strengths[curves.survey.pairs[:, 0]] * np.exp(found.gains.values))
    values = (curves.values - found.offsets.values) * factors
    # The relative noise may have come before the offset or after it.
    variance = (curves.noise * np.maximum(abs(values), abs(curves.values * factors))) ** 2
    variance += (curves.floor * factors) ** 2
    curves = replace(curves, times=(curves.times - found.delay) * found.speed, values=values)
    if found.speed != 1:
        pulses = pulses_of(data, data.speed * found.speed / data.prism.length)
        gates = None if curves.gates is None else curves.gates * found.speed
        direct = DirectWave(curves.survey, pulses, curves.times[-1])
        curves = replace(curves, pulses=pulses, gates=gates, direct=direct)
    lags = curves.times[:, None] - found.delays.values * found.speed - curves.direct.distances
    return curves, values - curves.direct(lags, curves.gates), variance, curves.direct(lags, curves.gates, 1)


def _less_reference(
    data: Measurements, curves: Curves, units: Array, rows: Array, rest: Array, variance: Array
) -> tuple[Array, Array]:
    """Take out what the reference run holds beside the direct wave, if that is worth doubling the noise."""
    source, sensor = curves.survey.pairs.T
    values = data.stacked("reference")[source, :, sensor.clip(max=len(data.points) - 1)].T[rows] / units
    values[saturated(values) | (sensor >= len(data.points))] = np.nan
    curves = replace(curves, values=values)
    found = calibrate(curves, True)
    empty, extra, noise, _ = _separate(data, curves, found)
    noise += (1e-6 * curves.direct.peaks) ** 2
    extra[spikes(empty, extra, noise) | found.unheard] = np.nan
    # Sums over a tenth of a crossing show a slow error that single samples hide in their noise.
    starts = np.unique(np.floor(curves.times / 0.1), return_index=True)[1]
    sums, variances = (np.add.reduceat(np.where(np.isnan(extra), 0, x), starts) for x in (extra, noise))
    squares = (sums**2 / (variances + 1e-300))[variances > (1e-5 * curves.direct.peaks) ** 2]
    if squares.sum() <= 2 * squares.size + SIGNIFICANT * np.sqrt(2 * squares.size):
        return rest, variance
    used = np.isfinite(extra).any(0)
    return rest - np.where(used, extra, 0), variance + np.where(used, noise, 0)


def _binned(
    curves: Curves, first: float, rest: Array, variance: Array, *others: Array
) -> tuple[Array, Array]:
    """Means of the samples after `first` that lie far within a pulse, so that dense records cost no more."""
    rows = slice(np.searchsorted(curves.times, first, "right"), None)
    times, samples = curves.times[rows], np.stack([x[rows] for x in (rest, variance, *others)])
    if len(times) < 3:
        return times, samples
    step = float(np.quantile(np.diff(times), 0.25))
    count = max(int(min(curves.width, 0.02) / 8 / step + 1e-6), 1)
    labels = np.unique(np.floor(((times - times[0]) / step + 0.5) / count), return_inverse=True)[1]
    if count == 1 or labels[-1] == 0:
        return times, samples
    bins, known = (
        sparse.csr_array((np.ones(len(times)), (labels, np.arange(len(times))))),
        np.isfinite(samples[0]),
    )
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
    trace, spread, *others = np.pad(samples[:, known], ((0, 0), (1, 0), (0, 0)))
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
    variance = (onto @ spread + guess[interval] ** 2) * shared * (grid[:, None] > onsets)
    return values, variance, *(onto @ x for x in others)


def _interpolation(at: Array, times: Array) -> sparse.csr_array:
    """The matrix of `np.interp`."""
    place = np.interp(at, times, np.arange(len(times)))
    left = place.astype(int).clip(max=len(times) - 2)
    weights, columns = np.c_[left + 1 - place, place - left], np.c_[left, left + 1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), 2 * np.arange(len(at) + 1)), (len(at), len(times)))
