"""The process's signal handlers are its own, whatever the libraries that we start would install."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Those that PETSc takes over as it starts. gmsh starts a PETSc of its own, and then resets them all.
TAKEN = ("HUP", "INT", "QUIT", "PIPE", "TERM", "URG", "SYS", "TRAP", "BUS", "FPE", "ILL", "SEGV")


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Undo what the block does to the handlers. Unlike `signal.signal`, this works in any thread."""
    if os.name != "posix":
        yield
        return
    sigaction = ctypes.CDLL(None).sigaction
    # Room for any platform's `struct sigaction`, which is only handed back.
    actions = {getattr(signal, f"SIG{name}"): (ctypes.c_uint64 * 64)() for name in TAKEN}
    for number, action in actions.items():
        sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)


def reclaim() -> None:
    """Put back Python's handlers for a hang-up, a closed pipe and a kill, if PETSc has already started."""
    if os.name == "posix" and threading.current_thread() is threading.main_thread():
        for number in (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM):
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)
