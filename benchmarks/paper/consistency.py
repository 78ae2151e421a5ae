"""Whose fault the failure is: the printed scheme on a smooth solution, and on the heat kernel."""

import numpy as np

from benchmarks.paper.bench import Bench
from benchmarks.paper.manufactured import smooth_error
from fem_gelfand.paper.boundary import log_kernel
from fem_gelfand.paper.grid import Grid
from fem_gelfand.paper.levels import Levels
from fem_gelfand.paper.system import System
from fem_gelfand.problem.prism import Prism


def consistency(bench: Bench) -> None:
    steps = (4, 8) if bench.small else (5, 10, 20, 40)
    errors = bench.cached("printed", "manufactured", lambda: {"e": [smooth_error(2, 7, k) for k in steps]})[
        "e"
    ]
    orders = ["", *(f"{order:.2f}" for order in np.log2(errors[:-1] / errors[1:]))]
    bench.table(
        "manufactured", ["Time steps", "Error of a", "Order"], zip(steps, errors, orders, strict=True)
    )

    grid, rows = Grid(Prism(np.ones(2), np.full(2, 2.0)), [19, 19]), []
    for first, count in ((0.01, 20), (0.01, 40), (0.01, 800), (0.1, 20), (0.1, 800)):
        levels = Levels(first, 4.0, count)
        w, t = log_kernel(grid.points, levels.times), levels.times
        system = System(grid, levels, w[:, 0], 0 * w)
        row: list[object] = [first, count]
        for v in ((grid.points**2).sum(1)[:, None] / (4 * t**2) - 1 / t, w @ levels.difference.T):
            residual, _ = system.residual(system.jets(v), system.jets(w[:, 0]))
            row += [abs(residual).max(), abs(system.coefficient(v)).max()]
        rows.append(row)
    header = ["ε", "Time steps", "Exact v: residual", "Exact v: size of a", "Differenced v: residual"]
    bench.table("empty", [*header, "Differenced v: size of a"], rows)
