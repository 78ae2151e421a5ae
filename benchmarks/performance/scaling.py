"""How time and memory grow with the record and with the mesh."""

from dataclasses import replace

import numpy as np

import fem_gelfand as fg
from benchmarks.pages import markdown
from benchmarks.performance.bench import Bench
from fem_gelfand.problem.experiment import sensor_grid


def scaling(bench: Bench) -> str:
    """Ten times the size"""
    more, true = 2 if bench.small else 10, fg.letter("A")

    def measured(
        kind: str, sources: int = 1, sensors: int = 20, samples: int = 800, cells: int = 40
    ) -> list[float]:
        angles = 2 * np.pi * np.arange(sources) / sources
        places, file = (
            1.5 - 1.5 * np.c_[np.cos(angles + 0.6), np.sin(angles + 0.6)],
            bench.folder / "scaled.npz",
        )
        times = np.arange(1, samples + 1) / samples * {"heat": 4, "wave": 6}[kind]
        experiment = {"source": places, "points": sensor_grid(true.prism, sensors), "times": times}
        data = fg.simulate(true, kind=kind, noise=0.01, quiet=True, **experiment)
        replace(data, neumann=None, neumann_points=None).save(file)
        words = ["invert", str(file), "-o", str(bench.folder / "out"), "--min", "0", "--cells", str(cells)]
        run = bench.warm_job("command", words=words)
        return [run["wall"], run["megabytes"]]

    changes = {
        "Sources, from 1": {"sources": more},
        "Sensors, from 76": {"sensors": 19 * more + 1},
        "Samples, from 800": {"samples": 800 * more},
        "Cells of a, from 40²": {"cells": round(40 * more**0.5)},
    }
    rows = [[name] for name in changes]
    for kind in ("heat", "wave"):
        base = np.median([measured(kind) for _ in range(1 if bench.small else 3)], 0)
        for row, change in zip(rows, changes.values(), strict=True):
            row += [f"{factor:.1f}" for factor in measured(kind, **change) / base]
    head = ["Ten times the", "Heat: time", "Memory", "Waves: time", "Memory"]
    return f"""{markdown(head, *rows)}

The factors are those of the whole command, on simulated 2-D records of the letter A. More data also determine
more modes, and call for a finer model, which the factors include."""
