"""The command `fem-gelfand`. Arguments and messages; no numerics.

Each command imports what it needs when it runs, so that the others start quickly and without DOLFINx.
"""

import ctypes
import gc
import sys
from collections.abc import Sequence
from contextlib import suppress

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


def program(arguments: Sequence[str] | None = None) -> int:
    """`main` in a process of its own, which it may therefore tune."""
    # Most objects are the imported modules'. Collecting among them, also at exit, is a tenth of a 2-D run.
    gc.set_threshold(200_000)
    # glibc would return each freed array to the system, and fault its pages in again for the next.
    with suppress(OSError, AttributeError, TypeError):
        for option, size in ((-1, 2**28), (-3, 2**25)):  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD
            ctypes.CDLL(None).mallopt(option, size)
    status = main(arguments)
    gc.freeze()
    return status
