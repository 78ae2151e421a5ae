"""fem-gelfand inspect"""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.cli.parser import count
from fem_gelfand.cli.session import Session
from fem_gelfand.problem.checks import show
from fem_gelfand.problem.loading import load
from fem_gelfand.problem.measurements import TRACES, Measurements
from fem_gelfand.traces.empty import first_and_last_ratio
from fem_gelfand.traces.heat.read import read_heat
from fem_gelfand.traces.noise import per_deviation
from fem_gelfand.traces.roughness import estimate_noise
from fem_gelfand.traces.screening import flat_faults
from fem_gelfand.traces.wave.reading import read_wave
from fem_gelfand.traces.wave.spectra import read_spectra

LISTED = 30
NEAR_ONE = (0.9, 1.1)
Lines = Iterator[tuple[str, str]]


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a .npz, .csv or .mat measurement file")
    picture = parser.add_mutually_exclusive_group()
    picture.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="PICTURE",
        help="a .png, .pdf or .svg file; default NAME-traces.png, in this folder",
    )
    picture.add_argument("--no-picture", action="store_true", help="print the description only")
    parser.add_argument(
        "--source", type=count, default=1, metavar="N", help="of a survey: whose traces to show; default 1"
    )


def run(arguments: Namespace, session: Session) -> int:
    if not session.root:
        return 0
    if arguments.output and arguments.output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{arguments.output}: This is no picture's name. End it with .png, .pdf or .svg.")
    data, index = load(arguments.data), arguments.source - 1
    if index not in range(len(data.sources)):
        raise InputError(f"--source is {index + 1}. Give a number from 1 to {len(data.sources)}.")
    path = arguments.output or Path(f"{arguments.data.stem}-traces.png")
    lines = [("file", str(arguments.data)), *_setting(data), *_samples(data)]
    describe = _by_frequency if data.by_frequency else _in_time
    for name, text in chain(lines, describe(data, index, None if arguments.no_picture else path)):
        session.say(f"{name:<16}{text}")
    return 0


def _by_frequency(data: Measurements, index: int, picture: Path | None) -> Lines:
    yield "noise", "not stated" if data.noise is None else f"stated {data.noise:.3g}"
    if data.kind == "wave":
        try:
            remarks = read_spectra(data).warnings
        except InputError as error:
            remarks = (f"would refuse the record: {error}",)
        yield from _listed("inversion", remarks)
    if picture:
        from fem_gelfand.plots.spectra import draw_spectra

        draw_spectra(data, index, picture)
        yield "picture", str(picture)


def _in_time(data: Measurements, index: int, picture: Path | None) -> Lines:
    faults, remarks = _examine(data)
    shot, sound = data.shot(index), faults["dirichlet"][index] == ""
    if data.noise_model == "counts":  # Dark counts hide a weak signal as a floor does.
        sigma, floor = 0.0, 1 + float(np.nanmedian(np.fmin.reduce(shot.dirichlet))) / 2
    else:
        sigma, floor = estimate_noise(shot, sound=sound)
    early, late = first_and_last_ratio(shot, sound, floor) if data.has_free_field else (1.0, 1.0)
    if len(data.sources) > 1:
        yield f"source {index + 1}", f"at {show(shot.source)}; the noise and the traces are its own"
    yield from chain(_noise(shot, sigma, floor), _scale(shot, early, late), _suspects(data, faults))
    yield from _listed("inversion", remarks)
    if picture:
        from fem_gelfand.plots.traces import draw_traces

        gain = early if 0 < early < np.inf and not NEAR_ONE[0] < early < NEAR_ONE[1] else 1.0
        draw_traces(data, index, sound, floor, gain, picture)
        yield "picture", str(picture)


def _examine(data: Measurements) -> tuple[dict[str, Array], Sequence[str]]:
    """Each curve's fault, or "", and what the inversion would say on reading the record."""
    flat = {key: flat_faults(data.stacked(key)) for key in ("dirichlet", "neumann")}
    if data.in_body:
        return flat, ["needs --body, and judges the curves further against that body"]
    if data.format_3_keys and (data.kind == "wave" or data.by_frequency):
        return flat, [f"would refuse the record: it cannot use this `{data.format_3_keys[0]}` without a body"]
    try:
        record = read_wave(data) if data.kind == "wave" else read_heat(data)
    except InputError as error:
        return flat, [f"would refuse the record: {error}"]
    return record.faults, [text for text in record.warnings if "dead or faulty" not in text]


def _setting(data: Measurements) -> Lines:
    yield "kind", f"{data.kind}, {data.prism.dim}-D" + ", in a body" * data.in_body
    yield "prism", f"{show(data.lower)} to {show(data.upper)}"
    if len(data.sources) == 1:
        yield "source", f"{show(data.sources[0])}, amplitude {data.amplitude:g}"
    else:
        span = f"from {show(data.sources.min(0))} to {show(data.sources.max(0))}"
        yield "sources", f"{len(data.sources)} {span}, amplitude {data.amplitude:g}"
    constants = ("diffusivity", "background", "leakage") if data.kind == "heat" else ("speed", "pulse_width")
    stated = {key.replace("_", " "): getattr(data, key) for key in constants}
    yield "medium", ", ".join(f"{name} {_numbers(x)}" for name, x in stated.items() if x is not None)
    if data.regions is not None:
        yield "regions", _numbers(data.regions)
    yield "frequencies" if data.by_frequency else "times", _clock(data.axis)
    if data.period is not None:
        yield "period", f"{data.period:g}"
    if data.gate is not None:
        yield "gates", f"of width {_extent(np.asarray(data.gate))}"
    if (courses := data.responses()) is not None and data.response_times is not None:
        peaks = data.response_times[np.abs(courses).argmax(1)[courses.any(1)]]
        whose = f"; one for each {'pair' if len(courses) > 1 else 'sensor'}" * (courses.shape[2] > 1)
        yield "response", f"{_clock(data.response_times)}; peak at {_extent(peaks)}{whose}"


def _samples(data: Measurements) -> Lines:
    for key in TRACES[: 2 if data.reference is None else 3]:
        if not (values := data.stacked(key)).size:
            yield key, "none"
            continue
        gaps = np.isnan(values).sum(1)
        missing = (gaps == len(data.axis)) & (len(values) > 1)
        name, values = ("amplitudes", abs(values)) if data.by_frequency else ("values", values)
        low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
        text = f"{values.shape[2]} sensors, {name} from {low:.3g} to {high:.3g}, {gaps[~missing].sum()} gaps"
        yield key, text + f"; {(~missing).sum()} of {missing.size} pairs measured" * (len(values) > 1)


def _noise(data: Measurements, sigma: float, floor: float) -> Lines:
    def stated(value: float | None) -> str:
        return "not stated" if value is None else f"stated {value:.3g}"

    if data.noise_model == "counts":
        yield "noise", f"Poisson; a typical curve has {np.median(np.nansum(data.dirichlet, 0)):.3g} counts"
        return
    law = ", Gaussian" * (data.noise_model == "gaussian")
    yield "noise", f"estimated {sigma / 3**0.5 * per_deviation(data):.3g}; {stated(data.noise)}{law}"
    yield "noise floor", f"estimated {floor:.3g}; {stated(data.noise_floor)}"
    if data.neumann is not None:
        yield "neumann floor", f"estimated {estimate_noise(data, neumann=True)[1]:.3g}"


def _scale(data: Measurements, early: float, late: float) -> Lines:
    if not data.has_free_field:
        return
    if np.isnan(early):
        advice = "check the units of the times, the coordinates and the medium"
        yield "data / empty", f"the two never show together: {advice}"
        return
    yield "data / empty", f"{early:.4g} as the signal arrives, {late:.4g} as it ends"
    if not NEAR_ONE[0] < early < NEAR_ONE[1] and data.noise_model != "counts":
        yield "", "The first should be near 1. Check the units and `amplitude`, or use --fit-amplitude."


def _suspects(data: Measurements, faults: dict[str, Array]) -> Lines:
    survey, places = len(data.sources) > 1, {"dirichlet": data.points, "neumann": data.neumann_points}
    found = [
        f"{key} {p + 1} at {show(points[p])}{f' of source {s + 1}' * survey}: {faults[key][s, p]}"
        for key, points in places.items()
        if points is not None
        for s, p in np.argwhere(faults[key] != "")
        if not (survey and np.isnan(data.stacked(key)[s, :, p]).all())
    ]
    verdict = f"{len(found)}, which the inversion leaves out" if found else "none"
    yield from _listed("suspect curves" if survey else "suspect sensors", [verdict, *found])


def _listed(name: str, texts: Sequence[str]) -> Lines:
    yield from ((name * (i == 0), text) for i, text in enumerate(texts[: LISTED + 1]))
    if len(texts) > LISTED + 1:
        yield "", f"and {len(texts) - LISTED - 1} more"


def _clock(times: Array) -> str:
    steps, text = np.diff(times), f"{len(times)} from {times[0]:g} to {times[-1]:g}"
    if not len(steps):
        return text
    even = np.ptp(steps) < 1e-3 * steps.mean()
    return f"{text}, in steps " + (f"of {steps.mean():g}" if even else f"from {_extent(steps)}")


def _numbers(values: float | Array) -> str:
    return show(np.asarray(values)) if np.ndim(values) else f"{values:g}"


def _extent(values: Array) -> str:
    return f"{values.min():g}" + f" to {values.max():g}" * bool(np.ptp(values))
