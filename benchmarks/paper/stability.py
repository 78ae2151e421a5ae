"""Theorem 5.2 as an experiment: the letter A against the noise level."""

from dataclasses import replace

import numpy as np

from benchmarks.paper import runs
from benchmarks.paper.bench import COMM, Bench
from benchmarks.paper.readings import TIGHT
from benchmarks.paper.runs import Case
from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.stage import convexify
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.heat.read import read_heat

LETTER = Case("A")


def stability(bench: Bench) -> None:
    """The error, and at fixed weights the distance from the answer for noise-free data."""
    levels = [0.01] if bench.small else [1e-4, 1e-3, 0.01, 0.05]
    data = runs.measurements(LETTER, bench.small)

    def fixed_weights() -> dict[str, Array]:
        # Every record is taken to have 1% noise, so that all get the same α and the same filter.
        answers = []
        for noise in (0, *levels):
            other = replace(runs.measurements(Case("A", noise=noise), bench.small), noise=data.noise)
            fits, store = read_heat(other, exact_noise=True).fits(), Checkpoint(None, other, {}, False, COMM)
            settings, progress = runs.regular_settings(bench), Progress(COMM, quiet=True)
            answers.append(
                convexify(fits, data.prism, settings, "coons", 0, store, COMM, progress).on_cells((40, 40))
            )
        return {"a": np.array(answers)}

    ours = bench.cached("regular", "stability", fixed_weights)["a"]
    theirs = [runs.printed(bench, Case("A", noise=noise), **TIGHT)["a"] for noise in (0, *levels)]
    size, rows = np.sqrt((LETTER.truth.a**2).mean()), []
    for i, noise in enumerate(levels, 1):
        run = runs.regular(bench, Case("A", noise=noise))
        distances = [np.sqrt(((a[i] - a[0]) ** 2).mean()) / size for a in (theirs, ours)]
        rows.append([noise, *distances, *(LETTER.error(a) for a in (theirs[i], run["a_convex"], run["a"]))])
    header = [
        "σ",
        "Printed: distance",
        "Stage 1: distance",
        "Printed: error",
        "Stage 1: error",
        "Stage 2: error",
    ]
    bench.table("stability", header, rows)
