"""Progress lines and the time that each phase takes."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI


class Progress:
    """Prints to standard error on rank 0, and adds up `seconds` by phase."""

    def __init__(self, comm: MPI.Comm, quiet: bool = False) -> None:
        self.seconds: dict[str, float] = {}
        self._speaks = comm.rank == 0 and not quiet
        self._start = self._spoke = time.perf_counter()

    def say(self, text: str) -> None:
        self._spoke = time.perf_counter()
        if self._speaks:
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
