"""fem-gelfand inspect"""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.cli.session import Session
from fem_gelfand.instrument.empty import first_and_last_ratio
from fem_gelfand.instrument.faults import sensor_faults
from fem_gelfand.instrument.roughness import estimate_noise
from fem_gelfand.io import atomic
from fem_gelfand.problem.checks import show
from fem_gelfand.problem.loading import load
from fem_gelfand.problem.measurements import Measurements

LISTED = 30
NEAR_ONE = (0.9, 1.1)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a .npz, .csv or .mat measurement file")
    picture = parser.add_mutually_exclusive_group()
    picture.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="PICTURE",
        help="a .png file; default NAME-traces.png, in this folder",
    )
    picture.add_argument("--no-picture", action="store_true", help="print the description only")


def run(arguments: Namespace, session: Session) -> int:
    if not session.root:
        return 0
    if arguments.output and arguments.output.suffix.lower() != ".png":
        raise InputError(f"{arguments.output}: The picture is a PNG file. End its name with .png.")
    data = load(arguments.data)
    faults = {"dirichlet": sensor_faults(data), "neumann": sensor_faults(data, neumann=True)}
    sound = faults["dirichlet"] == ""
    sigma, floor = estimate_noise(data, sound=sound)
    early, late = first_and_last_ratio(data, sound, floor)
    lines = [("file", str(arguments.data)), *_contents(data), *_noise(data, sigma, floor)]
    lines += [*_scale(early, late), *_suspects(data, faults)]
    session.say("\n".join(f"{name:<16}{text}" for name, text in lines))
    if not arguments.no_picture:
        from fem_gelfand.plots.traces import draw_traces

        path = arguments.output or Path(f"{arguments.data.stem}-traces.png")
        gain = early if 0 < early < np.inf and not NEAR_ONE[0] < early < NEAR_ONE[1] else 1.0
        atomic.write(path, lambda draft: draw_traces(data, sound, floor, gain, draft))
        session.say(f"{'picture':<16}{path}")
    return 0


def _contents(data: Measurements) -> Iterator[tuple[str, str]]:
    yield "kind", f"{data.kind}, {data.prism.dim}-D"
    yield "prism", f"{show(data.lower)} to {show(data.upper)}"
    yield "source", f"{show(data.source)}, amplitude {data.amplitude:g}"
    if data.kind == "heat":
        yield "medium", f"diffusivity {data.diffusivity:g}, background {data.background:g}"
    else:
        yield "medium", f"speed {data.speed:g}, pulse width {data.pulse_width:g}"
    t, steps = data.times, np.diff(data.times)
    spacing = ""
    if len(steps):
        even = np.ptp(steps) < 1e-3 * steps.mean()
        spacing = (
            f", in steps of {steps.mean():g}"
            if even
            else f", in steps from {steps.min():g} to {steps.max():g}"
        )
    yield "times", f"{len(t)} from {t[0]:g} to {t[-1]:g}{spacing}"
    for key, values in (("dirichlet", data.dirichlet), ("neumann", data.neumann)):
        if values is None:
            yield key, "none"
        else:
            low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
            gaps = np.isnan(values).sum()
            yield key, f"{values.shape[1]} sensors, values from {low:.3g} to {high:.3g}, {gaps} gaps"


def _noise(data: Measurements, sigma: float, floor: float) -> Iterator[tuple[str, str]]:
    def stated(value: float | None) -> str:
        return "not stated" if value is None else f"stated {value:.3g}"

    yield "noise", f"estimated {sigma:.3g}; {stated(data.noise)}"
    yield "noise floor", f"estimated {floor:.3g}; {stated(data.noise_floor)}"
    if data.neumann is not None:
        yield "neumann floor", f"estimated {estimate_noise(data, neumann=True)[1]:.3g}"


def _scale(early: float, late: float) -> Iterator[tuple[str, str]]:
    if np.isnan(early):
        advice = "check the units of the times, the coordinates and the medium"
        yield "data / empty", f"the two never show together: {advice}"
        return
    yield "data / empty", f"{early:.4g} as the signal arrives, {late:.4g} as it ends"
    if not NEAR_ONE[0] < early < NEAR_ONE[1]:
        yield "", "The first should be near 1. Check the units and `amplitude`, or use --fit-amplitude."


def _suspects(data: Measurements, faults: dict[str, Array]) -> Iterator[tuple[str, str]]:
    places = {"dirichlet": data.points, "neumann": data.neumann_points}
    found = [
        f"{key} {i + 1} at {show(points[i])}: {faults[key][i]}"
        for key, points in places.items()
        if points is not None
        for i in np.flatnonzero(faults[key] != "")
    ]
    yield "suspect sensors", f"{len(found)}, which the inversion leaves out" if found else "none"
    yield from (("", text) for text in found[:LISTED])
    if len(found) > LISTED:
        yield "", f"and {len(found) - LISTED} more"
