"""One message and one exit status for all ranks, however a command ends."""

import io
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fem_gelfand.base.errors import ConvergenceError, InputError
from fem_gelfand.io import atomic
from fem_gelfand.runtime.signals import handlers_kept

FAILED, REFUSED = 1, 2
# Seconds for which a rank that has failed waits to hear from the others.
PATIENCE = 20.0


class Session:
    """The ranks that run a command. Only the first speaks.

    Attributes:
        after_stop: What to add to the message if the run is stopped now.
    """

    def __init__(self) -> None:
        self.after_stop = ""
        self._comm: Any = None
        self._warned: set[str] = set()
        self.rank = 0

    @property
    def root(self) -> bool:
        return self.rank == 0

    def join(self) -> None:
        # Files can be converted and inspected without MPI.
        with suppress(ImportError, RuntimeError), handlers_kept():
            from mpi4py import MPI

            if MPI.COMM_WORLD.size > 1:
                self._comm, self.rank = MPI.COMM_WORLD.Dup(), MPI.COMM_WORLD.rank

    def say(self, text: str) -> None:
        if self.root:
            with suppress(OSError):
                print(text, flush=True)

    def warn(self, message: object, *_: Any, **__: Any) -> None:
        """Say it once: what is repaired in a record warns as it loads, and again in the result."""
        if self.root and str(message) not in self._warned:
            self._warned.add(str(message))
            _complain(f"warning: {message}")

    def finish(self, status: int, message: str) -> int:
        """Agree on the status. The first rank that failed gives the message; if alone, it ends the job."""
        statuses = array("i", [status])
        if self._comm is not None:
            mine, statuses = statuses, statuses * self._comm.size
            request, start = self._comm.Iallgather(mine, statuses), time.monotonic()
            while not request.Test():
                if message and time.monotonic() - start > PATIENCE + self.rank / self._comm.size:
                    _complain(message)
                    os._exit(status)
                time.sleep(0.005)
            self._comm.Free()
        if message and not any(statuses[: self.rank]):
            _complain(message)
        return max(statuses)

    def stop(self, number: int, _: object) -> None:
        """End at once: unwinding would enter collective calls that the other ranks never reach."""
        signal.signal(number, signal.SIG_DFL)
        atomic.abandon()
        # The launcher ends the later ranks when the first has gone.
        time.sleep(0 if self.root else 1 + 0.2 * min(self.rank, 10))
        with suppress(OSError):
            os.write(2, f"fem-gelfand: stopped. {self.after_stop}".strip().encode() + b"\n")
        os._exit(128 + number)


def run(command: Callable[[Session], int], solves: bool = True) -> int:
    """Run `command` and return its status. One that `solves` nothing starts MPI only under a launcher."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    session, message = Session(), ""
    with _stoppable(session), warnings.catch_warnings():
        warnings.showwarning = session.warn
        warnings.simplefilter("default", UserWarning)
        if solves or any(name.startswith(("PMI_", "PMIX_", "OMPI_COMM_")) for name in os.environ):
            session.join()
        try:
            status = command(session)
        except SystemExit as done:  # After --help or --version.
            status = int(done.code or 0)
        except Exception as error:
            status = REFUSED if isinstance(error, InputError) else FAILED
            message = f"error: {_explain(error)}"
        status = session.finish(status, message)
        _flush()
        return status


def _flush() -> None:
    """Drop what a closed pipe or a full disk will not take, or Python would fail on it as it exits."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _explain(error: Exception) -> str:
    if os.environ.get("FEM_GELFAND_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, InputError | ConvergenceError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out. Use a coarser grid or fewer samples, or a larger machine."
    return (
        f"The run failed unexpectedly ({type(error).__name__}: {error}). "
        "Run it again with FEM_GELFAND_TRACEBACK=1 in the environment, and report what it prints."
    )


def _complain(text: str) -> None:
    with suppress(OSError):
        print(f"fem-gelfand: {text}", file=sys.stderr, flush=True)


@contextmanager
def _stoppable(session: Session) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    # What `nohup` or a shell has told the process to ignore stays ignored.
    numbers = [n for n in atomic.STOPS if in_main and signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, session.stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
