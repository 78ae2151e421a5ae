"""The flags that name a body."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.projected import Projected


def add_flags(add: Callable[..., object]) -> None:
    add("--body", type=Path, metavar="FILE", help="a bounded body: a .geo, .step, .brep, .stl or .msh file")
    add("--project-fibres", action="store_true", help="move the sources and sensors onto its surface")
    add("--source-depth", type=float, metavar="X", help="and then the sources this far under it; default 0")


def given(arguments: Namespace) -> Path | Projected | None:
    if not arguments.project_fibres:
        if arguments.source_depth is not None:
            raise InputError("--source-depth applies to --project-fibres only. Add that, or leave it out.")
        return arguments.body
    if arguments.body is None:
        raise InputError("--project-fibres needs a body to project them onto. Name it with --body.")
    return Projected(arguments.body, arguments.source_depth or 0.0)
