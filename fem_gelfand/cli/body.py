"""The flags that name a body."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.projected import Projected


def add_flags(add: Callable[..., object]) -> None:
    add("--body", type=Path, metavar="FILE", help="a bounded body: a .geo, .step, .brep, .stl or .msh file")
    add(
        "--project-fibres",
        type=float,
        metavar="DEPTH",
        help="move the sensors onto its surface, and the sources to this depth under it",
    )


def given(arguments: Namespace) -> Path | Projected | None:
    if arguments.project_fibres is None:
        return arguments.body
    if arguments.body is None:
        raise InputError("--project-fibres needs a body to project them onto. Name it with --body.")
    return Projected(arguments.body, arguments.project_fibres)
