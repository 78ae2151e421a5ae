"""The command `fem-gelfand`. Arguments and messages; no numerics.

Each command imports what it needs when it runs, so that the others start quickly and without DOLFINx.
"""

import sys
from collections.abc import Sequence

from fem_gelfand.cli import petsc, session


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command on every rank, and return its exit status."""
    ours, options = petsc.split(sys.argv[1:] if arguments is None else arguments)

    def command(ranks: session.Session) -> int:
        with petsc.passing(options):
            from fem_gelfand.cli.parser import parse

            parsed = parse(ours, speaks=ranks.root)
            return int(parsed.run(parsed, ranks))

    return session.run(command, solves=ours[:1] in (["simulate"], ["invert"]))
