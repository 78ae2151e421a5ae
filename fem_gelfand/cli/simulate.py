"""fem-gelfand simulate"""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import fem_gelfand as fg
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.cli.parser import count
from fem_gelfand.cli.session import Session
from fem_gelfand.io.measurements import check_destination
from fem_gelfand.problem.experiment import STEP, sampling_times, sensor_grid
from fem_gelfand.problem.prism import Prism

OF_PHANTOM = ("value", "dim", "lower", "upper")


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
        metavar="X",
        help="a point outside the prism; default: one side below --lower on every axis",
    )
    add("--sensors", type=count, metavar="N", help="along a side of a cube of the prism's volume; default 20")
    add("--samples", type=count, metavar="M", help="the number of times; default 800 (heat) or 1600 (wave)")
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
        choices=("exact", "paper"),
        default="exact",
        help="paper: its mollified source and boundary",
    )


def run(arguments: Namespace, session: Session) -> int:
    from fem_gelfand.runtime.parallel import on_root  # noqa: I001  (says how to get a missing solver)
    from mpi4py import MPI

    if arguments.pulse_width is not None and arguments.kind != "wave":
        raise InputError("--pulse-width applies to --kind wave only. Leave it out.")
    coefficient = on_root(MPI.COMM_WORLD, lambda: _coefficient(arguments))
    experiment: dict[str, Any] = {
        "source": arguments.source,
        "points": None if arguments.sensors is None else _sensors(coefficient.prism, arguments.sensors),
        "times": _times(arguments),
        "pulse_width": arguments.pulse_width,
    }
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
    except InputError as error:
        raise InputError(
            f"{arguments.coefficient}: {error}" if arguments.coefficient else str(error)
        ) from error
    on_root(MPI.COMM_WORLD, lambda: data.save(arguments.output))
    if not arguments.quiet:
        session.say(f"Wrote {arguments.output}: {len(data.times)} times at {len(data.points)} sensors.")
    return 0


def _coefficient(arguments: Namespace) -> "fg.Coefficient":
    given = {name: getattr(arguments, name) for name in OF_PHANTOM if getattr(arguments, name) is not None}
    if (path := arguments.coefficient) is None:
        given.setdefault("dim", len(arguments.lower or arguments.upper or arguments.source or (0, 0)))
        return fg.letter(arguments.phantom, **given)
    if given:
        raise InputError(f"--{next(iter(given))} applies to --phantom only: {path} states it. Leave it out.")
    if path.resolve() == arguments.output.resolve():
        raise InputError(f"{path}: The output would replace this file. Choose another name after -o.")
    return fg.load_coefficient(path)


def _sensors(prism: Prism, per_side: int) -> Array:
    if per_side < 3:
        raise InputError(f"--sensors is {per_side}. Give at least 3 to a side.")
    return sensor_grid(prism, per_side)


def _times(arguments: Namespace) -> Array:
    samples, step, end = arguments.samples, arguments.time_step, arguments.final_time
    for flag, value in (("--samples", samples), ("--time-step", step), ("--final-time", end)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} is {value:g}. Give a positive number.")
    return sampling_times(arguments.kind, samples, step, end)
