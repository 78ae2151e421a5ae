"""fem-gelfand convert"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fem_gelfand.cli.session import Session
from fem_gelfand.problem.loading import load


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IN", help="a .npz, .csv or .mat measurement file")
    parser.add_argument(
        "output", type=Path, metavar="OUT", help="the file to write; its extension sets the format"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print warnings and errors only")


def run(arguments: Namespace, session: Session) -> int:
    if session.root:
        data = load(arguments.input)
        data.save(arguments.output)
        if not arguments.quiet:
            session.say(f"Wrote {arguments.output}: {data.size_in_words()}.")
    return 0
