"""What the paper's forward set-up does to ln u."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from benchmarks.paper.bench import COMM, QUIET, Bench, cell
from benchmarks.paper.pictures import charts
from benchmarks.paper.runs import Case, measurements
from benchmarks.paper.series import heat_in_ball
from fem_gelfand.base.arrays import Array
from fem_gelfand.paper.boundary import log_kernel
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.simulation.mollified import PAPER, Setup, mollified_traces, mollifier

SETUPS = {
    "graded": PAPER,
    "uniform": Setup(order=1, degree=1, mesh=(1 / 60, 0.0)),
}
SMALL = Setup(steps=20, degree=1, mesh=(0.5, 0.5))
SHOWN = (0.01, 0.05, 0.1, 0.2, 0.5, 1, 2, 3, 4)


def paper_data(bench: Bench, shape: str, setup: str = "graded", value: int = 2) -> Measurements:
    """Noise-free measurements from the paper's set-up."""
    like = measurements(Case(shape, noise=0), bench.small)

    def work() -> dict[str, Array]:
        assert like.neumann_points is not None
        geometry = like.source, like.points, like.neumann_points, like.times
        chosen = SMALL if bench.small else SETUPS[setup]
        u, u_x1 = mollified_traces(Case(shape, value).truth, *geometry, COMM, QUIET, chosen)
        return {"dirichlet": u, "neumann": u_x1}

    traces = bench.cached("printed", f"forward-{shape}{value}-{setup}", work)
    return replace(like, dirichlet=traces["dirichlet"], neumann=traces["neumann"])


def forward(bench: Bench) -> None:
    figure, both = charts("A, 2-D", "K, 3-D", x="t", y="largest change in ln u")
    rows, windows = [], []
    for axes, shape, setups in zip(both, "AK", (SETUPS, ["graded"]), strict=True):
        exact = measurements(Case(shape, noise=0), bench.small)
        x, t, where = exact.points, exact.times, f"{exact.prism.dim}-D"
        curves = {"the letter (signal)": abs(np.log(exact.dirichlet) - log_kernel(x, t).T).max(1)}
        curves |= {"mollifier alone": _mollifier_error(x, t), "sphere alone": _sphere_error(x, t)}
        for setup in setups:
            ratio = paper_data(bench, shape, setup).dirichlet / exact.dirichlet
            positive = (ratio > 0).all(1)
            error = np.where(positive, abs(np.log(np.where(ratio > 0, ratio, 1))).max(1), np.inf)
            curves[f"all, {setup} mesh"] = error
            windows.append(
                [where, setup, *(_window(t, good) for good in (positive, error < 1e-2, error < 1e-3))]
            )
        for name, curve in curves.items():
            axes.loglog(t, curve, label=name)
            values = curve[abs(t[:, None] - SHOWN).argmin(0)]
            rows.append(
                [
                    f"{where}, {name}",
                    *(
                        "u ≤ 0" if np.isinf(v) else "" if np.isnan(v) else cell(float(f"{v:.2g}"))
                        for v in values
                    ),
                ]
            )
        axes.legend(fontsize=8)
    bench.table("forward", ["t", *map(str, SHOWN)], rows)
    bench.table(
        "forward-window", ["", "Mesh", "u > 0", "Error in ln u < 0.01", "Error in ln u < 0.001"], windows
    )
    bench.picture("forward", figure)


def _mollifier_error(x: Array, times: Array) -> Array:
    """It grows with the distance from the source, so the nearest or the farthest sensor has the most."""
    ends = x[np.linalg.norm(x, axis=1).argsort()[[0, -1]]]
    places, weights = mollifier(x.shape[1], PAPER.width)
    blurred = [logsumexp(log_kernel(end - places, times), 0, weights[:, None]) for end in ends]
    return abs(blurred - log_kernel(ends, times)).max(0)


def _sphere_error(x: Array, times: Array) -> Array:
    late, error = times > PAPER.radius**2 / 30, np.full(len(times), np.nan)
    u = heat_in_ball(x - 1.5, np.full(x.shape[1], -1.5), times[late], PAPER.radius)
    error[late] = abs(np.log(u) - log_kernel(x, times[late]).T).max(1)
    return error


def _window(times: Array, good: Array) -> str:
    """The longest stretch of good times."""
    stretches = np.flatnonzero(np.diff(np.r_[0, good, 0])).reshape(-1, 2)
    if not len(stretches):
        return "never"
    first, after = stretches[np.diff(stretches).argmax()]
    return f"{times[first]:.3g} ≤ t ≤ {times[after - 1]:.3g}"
