"""Progress lines and the time that each phase takes."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

logger = logging.getLogger("fem_gelfand")


class Progress:
    """Reports from rank 0 to the logger "fem_gelfand" at level INFO, and adds up `seconds` by phase.

    Where no handler would get a line, it goes to standard error, unless that logger has been given a higher
    level or a handler of its own.
    """

    def __init__(self, comm: MPI.Comm, quiet: bool = False) -> None:
        self.seconds: dict[str, float] = {}
        self._speaks = comm.rank == 0 and not quiet
        self._start = self._spoke = time.perf_counter()

    def say(self, text: str) -> None:
        self._spoke = time.perf_counter()
        if not self._speaks:
            return
        if logger.handlers or (logger.hasHandlers() and logger.isEnabledFor(logging.INFO)):
            logger.info(text)
        elif logger.level <= logging.INFO and logger.manager.disable < logging.INFO:
            with suppress(OSError):  # A closed pipe or a full disk must not undo the work.
                print(f"[{self._spoke - self._start:6.1f} s] {text}", file=sys.stderr, flush=True)

    def tick(self, text: str) -> None:
        """Like `say`, from inside a loop: silent unless two seconds have passed since the last line."""
        if time.perf_counter() - self._spoke > 2:
            self.say(text)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self.say(name)
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start
