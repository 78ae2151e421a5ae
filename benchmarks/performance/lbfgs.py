"""Stage 1 against plain L-BFGS on the same functional, from the same start."""

import time
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.carleman.minimise import minimise
from fem_gelfand.convexification.objective import Objective
from fem_gelfand.convexification.stage import on_cells
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.traces.heat.read import read_heat

STRIDE = 10
"""Iterations between two looks at the error of L-BFGS, during which its clock stands still."""


def race(case: str, patience: float, margin: float, repeats: int, nodes: int) -> dict[str, Any]:
    """Find how many iterations L-BFGS needs, and time that many against our stage 1 in `repeats` pairs."""
    data, truth, settings = reference.measure(case), reference.truth(case), fg.Convexification(nodes=nodes)

    def stage(**changes: Any) -> fg.Result:
        return fg.invert(data, refine=False, quiet=True, convexification=replace(settings, **changes))

    def seconds(**changes: Any) -> float:
        return stage(**changes).summary["seconds"]["stage 1: convexification"]

    best = stage()
    ours = {
        "seconds": median(seconds() for _ in range(repeats)),
        "iterations": best.summary["convexification"]["iterations"],
        "error": reference.score(truth, best.axes, best.a).error,
    }
    plain = _plain(data, truth, settings, best, margin * ours["error"], patience * ours["seconds"])
    if plain["reached"]:
        # Afresh, since looking at the error empties the caches.
        budget = {"minimiser": "lbfgs", "max_iterations": max(plain["iterations"], 1)}
        pairs = sorted(((seconds(), seconds(**budget)) for _ in range(repeats)), key=lambda x: x[1] / x[0])
        ours["seconds"], plain["seconds"] = pairs[repeats // 2]
    return {"ours": ours, "plain": plain, "ratio": plain["seconds"] / ours["seconds"]}


def _plain(
    data: fg.Measurements,
    truth: fg.Coefficient,
    settings: fg.Convexification,
    best: fg.Result,
    goal: float,
    limit: float,
) -> dict[str, Any]:
    """Run until the error first comes down to `goal`, or for `limit` seconds."""
    record, report = read_heat(data), {"error": np.inf}
    start = time.perf_counter()

    def stop(iteration: int, *_: float) -> bool:
        nonlocal start
        if iteration % STRIDE:
            return False
        seconds = time.perf_counter() - start
        a = on_cells(objective.coefficient(x), best.a.shape) * record.unit
        error = min(report["error"], reference.score(truth, best.axes, a).error)
        distance = np.linalg.norm(a - best.a) / np.linalg.norm(best.a)
        report.update(
            seconds=seconds, iterations=iteration, error=error, distance=distance, reached=error <= goal
        )
        start = time.perf_counter() - seconds
        return error <= goal or seconds >= limit

    with temporaries() as keep:
        objective = keep(Objective(record.fits(), data.prism, settings, MPI.COMM_SELF))
        x = keep(objective.engine.vector(objective.engine.start))
        minimise(objective.engine, x, "lbfgs", 10**6, stop)
    return report
