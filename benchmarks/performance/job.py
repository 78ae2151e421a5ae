"""The measured process: `python -m benchmarks.performance.job NAME ARGUMENTS` prints one line of JSON."""

import json
import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import fem_gelfand as fg


def megabytes(key: str) -> float:
    """Resident memory, now (VmRSS) or at its peak (VmHWM). `getrusage` would count the parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e6


def command(words: list[str]) -> dict[str, Any]:
    from fem_gelfand.cli import program

    if status := program(words):
        sys.exit(status)
    return {}


def lbfgs(**arguments: Any) -> dict[str, Any]:
    from benchmarks.performance.lbfgs import race

    return race(**arguments)


def block(file: str, divisions: int | None = None) -> dict[str, Any]:
    """Simulate the record, or invert it on a mesh."""
    from benchmarks.performance.block import invert, simulate

    return simulate(file) if divisions is None else invert(file, divisions)


def forward(case: str) -> dict[str, Any]:
    """`simulate` against the reference traces."""
    import numpy as np

    from benchmarks import reference

    exact, simulate = reference.case(case), fg.simulate
    start = time.process_time()
    data = simulate(reference.truth(case), times=exact["times"], quiet=True)
    seconds = time.process_time() - start
    error = np.abs(reference.log_ratio(data) - exact["z"]).max()
    return {"solve": seconds, "error": float(error), "signal": float(exact["z"].max())}


def peer(folder: str, **arguments: Any) -> dict[str, Any]:
    sys.path.append(folder)
    from benchmarks.performance.peer import race

    return race(**arguments)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (command, lbfgs, block, forward, peer)}
    report = jobs[sys.argv[1]](**json.loads(sys.argv[2]))  # type: ignore[operator]
    report["megabytes"] = MPI.COMM_WORLD.allreduce(megabytes("VmHWM"), MPI.MAX)
    report["cpu"] = MPI.COMM_WORLD.allreduce(time.process_time())
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(report))
