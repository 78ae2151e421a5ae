"""From heat measurements to what both stages use."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.time_modes import COUNT, TimeModes
from fem_gelfand.problem.trace_fits import Fits, TraceFits
from fem_gelfand.traces.curves import Curves, spread
from fem_gelfand.traces.heat import findings, start
from fem_gelfand.traces.heat.curve_fit import CurveFit, Lost, Stated, size_of
from fem_gelfand.traces.heat.curve_model import DELAY, DIFFUSIVITY, GAIN, CurveModel, Map, Walls, lengths
from fem_gelfand.traces.heat.findings import LARGEST_LOG
from fem_gelfand.traces.heat.linearised import Field
from fem_gelfand.traces.heat.record import HeatRecord, Shot, Units
from fem_gelfand.traces.heat.slopes import read_slopes
from fem_gelfand.traces.noise import with_noise
from fem_gelfand.traces.noise_law import TAIL
from fem_gelfand.traces.period import unrolled
from fem_gelfand.traces.recorder import Recorder
from fem_gelfand.traces.roughness import estimate_noise
from fem_gelfand.traces.screening import flat_faults, live_channels, things

FEWEST = 4
"""Of curves, and of times."""
REACH = 2.0
"""The fit finds a diffusivity within this factor of its start."""
Empty = Callable[[Array], Array]


def read_heat(
    data: Measurements,
    fit_amplitude: bool = False,
    first_time: float = 0.0,
    empty: Empty | None = None,
    empty_error: Array | None = None,
    exact_noise: bool = False,
    screen: bool = True,
    reference_empty: Empty | None = None,
    each: Map = map,
) -> HeatRecord:
    """Fit the instrument, with z = ln(u/u0) free, to the samples from `first_time` on.

    Args:
        empty: For a body: from dimensionless times (T,) to ln u0, (S, T, P), without units or background.
        empty_error: (S, P): the share of its peak to which `empty` knows the rise of each curve.
        exact_noise: Whether the stated noise holds, whatever the record shows.
        screen: Whether to leave out the curves and samples that look broken.
        reference_empty: The `empty` of a reference that was taken in another medium.
        each: What goes through the curves. If it shares them among ranks, the fit is collective.
    """
    data, body = unrolled(data), None if empty is None else ((reference_empty or empty, empty), empty_error)
    options = _Options(fit_amplitude, first_time, body, exact_noise, screen, each)
    records = []
    with suppress(Lost):
        records.append(_read(data, options))
    # A slip of units is beyond the reach of the fit, but the curves' rise shows it. A body's medium is known.
    doubted = body is None and not any(record.plausible for record in records)
    if doubted and abs(np.log(factor := start.diffusivity_factor(data))) > findings.SMALL:
        with suppress(Lost):
            rescaled = replace(data, diffusivity=factor * data.diffusivity)
            records.append(_read(rescaled, replace(options, rescaled=factor)))
    if not records:
        raise findings.refusal("none rises and falls like heat from `source`, and stands out of its noise")
    return max(records, key=lambda record: record.plausible)


@dataclass(frozen=True)
class _Options:
    """Those of `read_heat`; and the diffusivity of the data over the one that the user stated."""

    free: bool
    first_time: float
    body: tuple[tuple[Empty, Empty], Array | None] | None
    exact: bool
    screen: bool
    each: Map
    rescaled: float = 1.0


def _read(data: Measurements, options: _Options) -> HeatRecord:
    """Raises Lost."""
    runs = [data.stacked(key) for key in ("dirichlet", "reference") if getattr(data, key) is not None]
    faults = flat_faults(runs[-1])
    faults = np.where((own := flat_faults(runs[0])) == "", faults, own)
    _check_curves(faults)
    used = (data.times >= options.first_time) | (options.first_time <= 0)
    rows = np.flatnonzero(np.logical_and.reduce([used, *map(live_channels, runs)]))
    pairs = np.argwhere(faults == "")
    if options.body is None:
        rows = _before_runaway(data, runs[0], pairs, rows)
    if data.noise_model == "counts" or data.response is not None or len(runs) > 1:
        options = replace(options, free=True)
    if len(rows) < 2 * COUNT and data.noise_model != "counts" and not options.exact:
        # The modes would fit so few samples too well to leave their noise in the residuals.
        sharp = data.gate is None and data.response is None
        data, options = (
            with_noise(data) if sharp or data.noise is None else data,
            replace(options, exact=True),
        )
    fits = _fit(data, runs, pairs, rows, options)
    if options.body is None and (count := _moderate(fits[-1])) < len(rows):
        fits = _fit(data, runs, pairs, rows := rows[:count], options)
    for fit in fits:
        faults[tuple(pairs[fit.faults != ""].T)] = fit.faults[fit.faults != ""]
    if (faults == "").sum() < FEWEST and not findings.follows(fits):
        raise Lost
    _check_curves(faults)
    return _record(data, fits, pairs, rows, faults, options)


def _fit(
    data: Measurements, runs: list[Array], pairs: Array, rows: Array, options: _Options
) -> list[CurveFit]:
    """Of the reference, if there is one, and then of the record."""
    _check_times(int((runs[0] > 0).any((0, 2))[rows[data.times[rows] > 0]].sum()))
    length, dim = data.prism.length, data.prism.dim
    unit = data.diffusivity / length**2
    offsets = (data.points[pairs[:, 1]] - data.sources[pairs[:, 0]]) / length
    distances = lengths(offsets)
    recorder = Recorder(data, rows, pairs, unit, distances.min() ** 2 / (2 * dim))
    walls, duration = list[Walls | None]([None, None]), recorder.duration
    # Rays from a distant source cross the prism quickly, and diffuse sideways later.
    reach = np.linalg.norm(data.lower + data.upper - 2 * data.sources, axis=1).min() / (2 * length)
    onset = min(0.02 * max(reach / 2.3, 0.5), duration / 2)
    if options.body is not None:
        (empties, errors), (s, p) = options.body, pairs.T
        errors = np.zeros(runs[0].shape[::2]) if errors is None else errors
        walls = [
            Walls.tabulate(x, pairs, errors[s, p], distances, dim, duration) for x in empties[-len(runs) :]
        ]
        onset = min(onset, float(np.median(distances)) ** 2 / (2 * dim))
    modes = TimeModes(duration, float(onset))
    fits: list[CurveFit] = []
    for run, wall in zip(runs[::-1], walls, strict=False):
        model = CurveModel(recorder, pairs[:, 0], offsets, data.background / unit, wall, modes, options.each)
        curves = Curves.read(run, pairs, rows, options.screen)
        gain = np.log(data.amplitude / curves.scale) - dim * np.log(length)
        guessed = (GAIN,) * options.free + (DIFFUSIVITY,) * (options.rescaled != 1 and not fits)
        stated = Stated(findings.stated_noise(data, curves.scale), options.exact, gain, guessed)
        fits.append(CurveFit(model, curves, stated, *fits))
        if (np.linalg.norm(fits[-1].bins.signal, axis=0) > TAIL).sum() < FEWEST:
            raise Lost
    return fits


def _record(
    data: Measurements, fits: list[CurveFit], pairs: Array, rows: Array, faults: Array, options: _Options
) -> HeatRecord:
    fit, length = fits[-1], data.prism.length
    stretch, kept = float(np.exp(fit.x[0, DIFFUSIVITY])), faults[tuple(pairs.T)] == ""
    duration = stretch * (fit.model.recorder.duration - fit.x[kept, DELAY].min())
    modes = TimeModes(float(duration), stretch * fit.model.modes.onset)
    sources, face_faults = np.unique(pairs[kept, 0]), flat_faults(data.stacked("neumann"))
    shots, sensors = [], []
    for source in sources:
        curves = np.flatnonzero(kept & (pairs[:, 0] == source))
        shot = Shot(curves, None, _trace_fits(data, source, pairs[curves, 1], fit, curves, modes))
        sensors.append(pairs[curves, 1])
        if (face_faults[source] == "").any() and not findings.why_no_slopes(data, fit):
            shot = _with_slopes(shot, data.shot(source), rows, fit, face_faults[source])
            sensors[-1] = np.r_[sensors[-1], len(data.points) + np.flatnonzero(face_faults[source] == "")]
        shots.append(shot)

    gain = np.mean([fit.unknowns.shared[shot.curves[0], GAIN] for shot in shots])
    gain += sum(np.mean((run.x - run.base)[kept, GAIN]) for run in fits[:-1])
    summary = {"amplitude": data.amplitude * float(np.exp(gain)), **findings.noise_summary(data, fit)}
    all_faults = {"dirichlet": faults, "neumann": face_faults}
    return HeatRecord(
        survey=_survey(data, sources, sensors),
        modes=modes,
        unit=stretch * data.diffusivity / length**2,
        warnings=tuple(findings.warnings(data, fits, all_faults, options.free, options.rescaled)),
        summary=summary | {"last_time_used": float(data.times[rows[-1]])},
        faults=all_faults,
        fit=fit,
        shots=shots,
        units=Units(length, data.diffusivity, data.background, options.free),
        plausible=findings.follows(fits) and fit.settled and 1 / REACH < stretch < REACH,
    )


def _survey(data: Measurements, sources: Array, sensors: list[Array]) -> Survey:
    """From each source's `sensors`, where those of the Neumann data are numbered after the others."""
    first, length = data.sources[0], data.prism.length
    every = data.points if data.neumann_points is None else np.r_[data.points, data.neumann_points]
    used, numbers = np.unique(np.concatenate(sensors), return_inverse=True)
    pairs = np.c_[np.repeat(np.arange(len(sources)), [len(x) for x in sensors]), numbers]
    places = (data.sources[sources] - first) / length, (every[used] - first) / length
    return Survey(data.prism.dimensionless(first), *places, used >= len(data.points), pairs)


def _with_slopes(shot: Shot, data: Measurements, rows: Array, fit: CurveFit, faults: Array) -> Shot:
    """With the Neumann curves of one source's `data`. Those that prove faulty are named in `faults`."""
    assert data.neumann is not None and data.neumann_points is not None
    live, unit = np.flatnonzero(faults == ""), data.prism.length / fit.scale
    values, floor = unit * data.neumann[np.ix_(rows, live)].T, unit * estimate_noise(data, neumann=True)[1]
    points = (data.neumann_points[live] - data.source) / data.prism.length
    slopes, faults[live] = read_slopes(values, points, floor, shot.fits, fit, shot.curves[0])
    return Shot(shot.curves, slopes if len(slopes.data) else None, replace(shot.fits, neumann=slopes.fits))


def _trace_fits(
    data: Measurements, source: int, sensors: Array, fit: CurveFit, curves: Array, modes: TimeModes
) -> TraceFits:
    """Without Neumann curves."""
    ages = (fit.model.recorder.since_source() - np.median(fit.x[:, DELAY])).clip(0)
    weights = fit.bins.signal[curves]
    size = size_of(weights * fit.model.z(fit.unknowns.own[curves], ages[None]), weights)
    coefficients, precision = fit.model.by_chunks(lambda some: Field.of(fit, some).modes(modes, size), curves)
    half, end = np.sqrt(((coefficients @ modes(modes.duration * np.array([0.5, 1])).T) ** 2).mean(0))
    points = (data.points[sensors] - data.sources[source]) / data.prism.length
    dirichlet = Fits(points, coefficients, precision)
    neumann = Fits(points[:0], np.zeros((0, COUNT)), np.zeros((0, COUNT, COUNT)))
    prism, rate = data.prism.dimensionless(data.sources[source]), float(abs(end - half) * 2 / modes.duration)
    return TraceFits(prism, modes, dirichlet, neumann, size, rate)


@np.errstate(all="ignore")
def _before_runaway(data: Measurements, run: Array, pairs: Array, rows: Array) -> Array:
    """Without the late `rows` in which a strong a makes the curves grow past what a fit can follow.

    The growth from half a time to that time depends on no gain, and late in a record hardly on the clock.
    """
    some = pairs[spread(len(pairs), 64)]
    delays = ((data.points[some[:, 1]] - data.sources[some[:, 0]]) ** 2).sum(1) / (4 * data.diffusivity)
    times, values = data.times[rows], run[some[:, 0], rows[:, None], some[:, 1]]
    half = np.searchsorted(times, times / 2)
    # Neither the rise of u0 nor a background that absorbs less than stated counts.
    rise = np.outer(1 / times[half] - 1 / times, delays) + data.background * (times - times[half])[:, None]
    wild = (np.log(values / values[half]) - rise.clip(0) > 2 * LARGEST_LOG).mean(1) > 0.5
    return rows[: max(int(np.flatnonzero(~wild).max(initial=0)) + 1, 3 * FEWEST)]


def _moderate(fit: CurveFit) -> int:
    """How many of the first samples to keep."""
    recorder, clear = fit.model.recorder, (fit.bins.signal > 5) & (fit.faults == "")[:, None]
    if not len(heard := np.flatnonzero(clear.any(0))):
        return len(recorder.times)
    ends = np.r_[recorder.starts[1:], len(recorder.times)]
    ages = recorder.times[ends[heard] - 1] - recorder.origin - np.median(fit.x[:, DELAY])
    z = fit.model.z(fit.unknowns.own, ages.clip(0)[None])
    mean = (abs(z) * clear[:, heard]).sum(0) / clear.sum(0)[heard]
    last = max(int(np.flatnonzero(mean <= LARGEST_LOG).max(initial=0)), min(3 * FEWEST, len(heard)) - 1)
    return len(recorder.times) if last == len(heard) - 1 else int(ends[heard[last]])


def _check_curves(faults: Array) -> None:
    if (count := (faults == "").sum()) < FEWEST:
        raise InputError(
            f"Only {count} of {faults.size} {things(faults)} are usable, and the inversion needs "
            f"{FEWEST}. `fem-gelfand inspect` says what is wrong with the others."
        )


def _check_times(heard: int) -> None:
    if heard < FEWEST:
        raise InputError(
            f"Only {heard} times have a positive sample, and the inversion needs "
            f"{FEWEST}. Check the sign of `dirichlet` and the first time, or record for longer."
        )
