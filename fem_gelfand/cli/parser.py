"""The commands' arguments."""

import argparse
import difflib
import re
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from fem_gelfand import __version__
from fem_gelfand.base.errors import InputError

COMMANDS = {
    "simulate": "make measurements from a known coefficient",
    "invert": "recover the coefficient from measurements",
    "convert": "write measurements in another format",
    "inspect": "describe a measurement file and draw its traces",
}
NEGATIVE = re.compile(r"-(\d+\.?\d*|\.\d+)e[-+]?\d+|-\d+\.|-inf", re.I)


def parse(arguments: Sequence[str], speaks: bool = True) -> argparse.Namespace:
    """The arguments, with the command's function as `run`."""

    class Parser(argparse.ArgumentParser):
        def error(self, message: str) -> NoReturn:
            raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

        def _print_message(self, message: str, file: Any = None) -> None:
            if speaks:
                super()._print_message(message, file)

    parser = Parser(
        prog="fem-gelfand",
        description="Recover a(x) in a prism or a body from its heat or wave response to point sources.",
        epilog="Each command also runs under mpirun. Exit status: 0 done, 1 not converged, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fem-gelfand {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False
        )
        if name in arguments[:1]:
            module = import_module(f"fem_gelfand.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    # argparse takes -1e-3 for a flag, unless a space leads it.
    parsed, unknown = parser.parse_known_args([f" {x}" if NEGATIVE.fullmatch(x) else x for x in arguments])
    if unknown:
        command = commands.choices[parsed.command]
        close = difflib.get_close_matches(unknown[0], re.findall(r"--[\w-]+", command.format_help()), n=1)
        command.error(
            f"Unknown argument {' '.join(unknown)}" + (f"; the nearest is {close[0]}" if close else "")
        )
    return parsed


def count(text: str) -> int:
    """A whole number that is not negative."""
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a whole number of at least 0")
    return int(text)
