"""A slow import, done on a spare core while this process works."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

# It ends when its input closes, and so with us. It skips Python's clean-up, for which we would wait.
_PROGRAM = """
import gc, importlib, os, pickle, sys, threading
gc.disable()
answer, sys.stdout = sys.stdout.buffer, sys.stderr
function = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])
arguments = pickle.load(sys.stdin.buffer)
threading.Thread(target=lambda: os.read(0, 1) or os._exit(1), daemon=True).start()
pickle.dump(function(*arguments), answer)
answer.flush()
os._exit(0)
"""


@contextmanager
def standby(module: str, name: str, busy: int = 1) -> Iterator[Callable[..., Any]]:
    """Gives the function `name` of `module`. Its first call is made by a process that imports it meanwhile.

    If that process fails or warns, the call is made here, so only the time differs. The module must not
    start MPI.

    Args:
        busy: How many cores are taken. Without another, no process is started.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    waiting: list[Any] = []

    def call(*arguments: Any) -> Any:
        if waiting:
            with suppress(Exception):
                other = waiting.pop()
                with open(other.stdin.fileno(), "wb", closefd=False) as pipe:
                    pickle.dump(arguments, pipe)
                return pickle.load(other.stdout)
        return getattr(import_module(module), name)(*arguments)

    with ExitStack() as stack:
        if cores > busy and module not in sys.modules:
            with suppress(OSError):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-W", "error::UserWarning", "-c", _PROGRAM, module, name],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
                waiting.append(stack.enter_context(process))
                stack.callback(process.kill)
        yield call
