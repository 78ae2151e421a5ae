"""fem-gelfand simulate"""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import fem_gelfand as fg
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.cli import body
from fem_gelfand.cli.parser import count
from fem_gelfand.cli.session import Session
from fem_gelfand.io import columns
from fem_gelfand.io.formats import check_destination
from fem_gelfand.problem.experiment import STEP, sampling_times, sensor_grid
from fem_gelfand.problem.instrument import Instrument
from fem_gelfand.problem.prism import Prism
from fem_gelfand.runtime.installation import SetupError

OF_PHANTOM = ("value", "dim", "lower", "upper")
MEDIUM = {
    "diffusivity": "of heat; default 1",
    "background": "b in u_t = DΔu + (b + a)u; default 0",
    "leakage": "κ on the surface of a body",
    "speed": "of waves around the prism; default 1",
    "amplitude": "the source's strength; default 1",
}
INSTRUMENT = {
    "counts": "count photons, this many in the fullest sample",
    "dark": "a level added to every sample",
    "gains": "the standard deviation of the logarithm of each curve's gain",
    "delay": "the time by which all curves are late",
    "jitter": "the standard deviation of each curve's own delay",
    "gate": "the width of the gate over which each sample is taken",
    "period": "the time after which the pulses of heat repeat",
}


def add_arguments(parser: ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--phantom", metavar="TEXT", help="a coefficient in the shape of this text")
    what.add_argument("--coefficient", type=Path, metavar="FILE", help="a .npz or .mat coefficient file")
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="DATA",
        help="the .npz, .csv or .mat file to write",
    )
    add("--kind", choices=("heat", "wave"), default="heat")
    add("--noise", type=float, default=0.0, metavar="S", help="relative noise: 0.01 for 1%%; default 0")
    add("--seed", type=count, default=0, metavar="N", help="the seed of the noise")
    add("-q", "--quiet", action="store_true", help="print warnings and errors only")
    add = parser.add_argument_group("the phantom").add_argument
    add("--value", type=float, metavar="A", help="a inside the text; default 2")
    add("--dim", type=int, choices=(2, 3), help="default 2, or as many as the coordinates given")
    add("--lower", type=float, nargs="+", metavar="X", help="the prism's smallest coordinates; default 1 1")
    add("--upper", type=float, nargs="+", metavar="X", help="its largest coordinates; default 2 2")
    add = parser.add_argument_group("the experiment").add_argument
    add(
        "--source",
        type=float,
        nargs="+",
        action="append",
        metavar="X",
        help="a point outside the prism, once for each source; default: a side below --lower on every axis",
    )
    add("--points", type=Path, metavar="FILE", help="a text file with one sensor's coordinates on each line")
    add("--sensors", type=count, metavar="N", help="along a side of a cube of the prism's volume; default 20")
    add("--samples", type=count, metavar="M", help="the number of times; default 800 (heat) or 1600 (wave)")
    add("--frequencies", type=float, nargs="+", metavar="F", help="in place of times, for waves or in a body")
    spacing = parser.add_mutually_exclusive_group()
    spacing.add_argument("--time-step", type=float, metavar="T", help=f"between samples; default {STEP}")
    spacing.add_argument("--final-time", type=float, metavar="T", help="of the last sample")
    add(
        "--pulse-width",
        type=float,
        metavar="T",
        help="of a wave: its standard deviation in time; default 0.02",
    )
    add(
        "--setup",
        choices=("exact", "mesh", "paper"),
        default="exact",
        help="exact or mesh: a point source in free space; paper: its mollified source and boundary",
    )
    add = parser.add_argument_group(
        "the medium", "Defaults are the coefficient file's, if it has any."
    ).add_argument
    body.add_flags(add)
    for name, meaning in MEDIUM.items():
        several = "+" if name in ("diffusivity", "background") else None
        add(f"--{name}", type=float, nargs=several, metavar="X", help=meaning)
    add(
        "--regions",
        type=int,
        nargs="+",
        metavar="N",
        help="the body's physical groups, if D or b has a value for each",
    )
    add = parser.add_argument_group("the instrument").add_argument
    add("--gaussian", action="store_true", help="--noise is the standard deviation of Gaussian noise")
    for name, meaning in INSTRUMENT.items():
        add(f"--{name}", type=float, metavar="X", help=meaning)
    add("--response", type=Path, metavar="FILE", help="the source's course: a text file of time, value lines")
    add("--reference", action="store_true", help="also record a run with a = 0")


def run(arguments: Namespace, session: Session) -> int:
    from fem_gelfand.runtime.parallel import on_root  # noqa: I001  (says how to get a missing solver)
    from mpi4py import MPI

    if arguments.pulse_width is not None and arguments.kind != "wave":
        raise InputError("--pulse-width applies to --kind wave only. Leave it out.")
    coefficient = on_root(MPI.COMM_WORLD, lambda: _coefficient(arguments))
    experiment: dict[str, Any] = {
        "source": _sources(arguments.source),
        "points": on_root(MPI.COMM_WORLD, lambda: _sensors(arguments, coefficient.prism)),
        "instrument": on_root(MPI.COMM_WORLD, lambda: _instrument(arguments)),
        "body": body.given(arguments),
        "times": _times(arguments),
        "frequencies": arguments.frequencies,
        "pulse_width": arguments.pulse_width,
    } | {name: getattr(arguments, name) for name in (*MEDIUM, "regions")}
    on_root(MPI.COMM_WORLD, lambda: check_destination(arguments.output))
    try:
        data = fg.simulate(
            coefficient,
            kind=arguments.kind,
            noise=arguments.noise,
            seed=arguments.seed,
            setup=arguments.setup,
            quiet=arguments.quiet,
            **{name: value for name, value in experiment.items() if value is not None},
        )
    except SetupError:
        raise
    except InputError as error:
        raise InputError(
            f"{arguments.coefficient}: {error}" if arguments.coefficient else str(error)
        ) from error
    on_root(MPI.COMM_WORLD, lambda: data.save(arguments.output))
    if not arguments.quiet:
        session.say(f"Wrote {arguments.output}: {data.size_in_words()}.")
    return 0


def _coefficient(arguments: Namespace) -> "fg.Coefficient":
    given = {name: getattr(arguments, name) for name in OF_PHANTOM if getattr(arguments, name) is not None}
    if (path := arguments.coefficient) is None:
        given.setdefault("dim", len(arguments.lower or arguments.upper or (arguments.source or [(0, 0)])[0]))
        return fg.letter(arguments.phantom, **given)
    if given:
        raise InputError(f"--{next(iter(given))} applies to --phantom only: {path} states it. Leave it out.")
    if path.resolve() == arguments.output.resolve():
        raise InputError(f"{path}: The output would replace this file. Choose another name after -o.")
    return fg.load_coefficient(path)


def _sources(given: list[list[float]] | None) -> list[float] | list[list[float]] | None:
    if given and len({len(source) for source in given}) > 1:
        raise InputError("The --source flags differ in their number of coordinates. Give each one point.")
    return given[0] if given and len(given) == 1 else given


def _sensors(arguments: Namespace, prism: Prism) -> Array | None:
    if arguments.sensors is None:
        return arguments.points and columns.read(arguments.points, prism.dim)
    if arguments.points:
        raise InputError("--sensors and --points both place the sensors. Give one of them.")
    if arguments.sensors < 3:
        raise InputError(f"--sensors is {arguments.sensors}. Give at least 3 to a side.")
    return sensor_grid(prism, arguments.sensors)


def _instrument(arguments: Namespace) -> Instrument:
    given = {name: getattr(arguments, name) for name in ("gaussian", "reference", *INSTRUMENT)}
    if arguments.response:
        given["response_times"], given["response"] = columns.read(arguments.response, 2).T
    return Instrument(**{name: value for name, value in given.items() if value is not None})


def _times(arguments: Namespace) -> Array | None:
    samples, step, end = arguments.samples, arguments.time_step, arguments.final_time
    for flag, value in (("--samples", samples), ("--time-step", step), ("--final-time", end)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} is {value:g}. Give a positive number.")
        if value is not None and arguments.frequencies:
            raise InputError(f"{flag} is for a record in time, not for --frequencies. Leave one out.")
    return None if arguments.frequencies else sampling_times(arguments.kind, samples, step, end)
