"""The figures of docs/waves.md. Each part rewrites its own table there.

python -m benchmarks.waves [solvers] [letters] [shapes] [records] [space]
"""

import resource
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.interpolate import CubicSpline

import fem_gelfand as fg
from benchmarks import pages, shapes
from benchmarks.reference import ROOT, case, measure, score, truth
from fem_gelfand.base.arrays import Array
from fem_gelfand.io.atomic import write
from fem_gelfand.plots.panels import Scale, draw_field, draw_scale, place

PAGE = ROOT / "docs" / "waves.md"
SEEDS = (0, 1, 2)
Rows = Iterator[list[str]]


def relative(found: Array, true: Array) -> str:
    return f"{np.linalg.norm(found - true) / np.linalg.norm(true):.0e}"


def transform_error(data: fg.Measurements, name: str) -> list[str]:
    """The heat times chosen, and the largest error of ln u from t = 0.2 to 1 against a heat case."""
    heat, true = fg.wave_to_heat(data), case(name)
    t = heat.times[:, None]
    z = CubicSpline(np.log(true["times"]), true["z"])(np.log(heat.times))
    exact = (
        z - ((heat.points - heat.source) ** 2).sum(1) / (4 * t) - heat.prism.dim / 2 * np.log(4 * np.pi * t)
    )
    error = np.abs(np.log(heat.dirichlet) - exact)[(heat.times >= 0.2) & (heat.times <= 1)]
    return [f"{heat.times[0]:.2f} to {heat.times[-1]:.1f}", f"{np.nanmax(error):.0e}"]


def invert(data: fg.Measurements, bounds: tuple = (0.0, None), fit_amplitude: bool = False) -> fg.Result:
    result = fg.invert(data, bounds=bounds, fit_amplitude=fit_amplitude, quiet=True)
    if not result.converged:
        raise SystemExit(f"An inversion did not converge: {result.warnings}")
    return result


def errors(true: fg.Coefficient, result: fg.Result) -> list[str]:
    return [f"{score(true, result.axes, a).error:.2f}" for a in (result.a_convex, result.a)]


def solvers() -> Rows:
    yield ["Case", "Simulated U", "Simulated ∂U/∂x1", "Heat times", "Transform, in ln u"]
    for name in ("A2", "B2", "SZ2"):
        exact = measure(f"{name}_wave", noise=0.0)
        found = fg.simulate(truth(f"{name}_wave"), kind="wave", quiet=True)
        traces = relative(found.dirichlet, exact.dirichlet), relative(found.neumann, exact.neumann)
        yield [f"`{name}_wave`", *traces, *transform_error(exact, name)]


def letters() -> Rows:
    names, levels = ("A2_wave", "B2_wave", "SZ2_wave"), (0.01, 0.05)
    yield ["Case", *(f"{stage}, {level:.0%}" for level in levels for stage in ("Stage 1", "Final"))]
    shown = {}
    for name in names:
        true, row = truth(name), [f"`{name}`"]
        shown[name] = [true.a]
        for level in levels:
            results = [invert(measure(name, level, seed)) for seed in SEEDS]
            shown[name].append(results[0].a)
            for field in ("a_convex", "a"):
                row.append(f"{np.mean([score(true, r.axes, getattr(r, field)).error for r in results]):.2f}")
        yield row

    if MPI.COMM_WORLD.rank == 0:
        figure, scale = Figure(figsize=(7.4, 6.9)), Scale.of(a for row in shown.values() for a in row)
        titles = ["true", *(f"{level:.0%} noise" for level in levels)]
        for i, name in enumerate(names):
            for j, (a, title) in enumerate(zip(shown[name], titles, strict=True)):
                axes = place(figure, 0.5 + 2.2 * j, 0.3 + 2.25 * i, 1.65, 1.65)
                draw_field(axes, a, true.lower, true.upper, scale, f"{name}, {title}")
        draw_scale(place(figure, 6.75, 0.3, 0.15, 6.15), scale, "a")
        write(ROOT / "docs" / "images" / "wave_letters.png", lambda path: figure.savefig(path, dpi=90))


def other_shapes() -> Rows:
    yield ["Coefficient", "Bound", "Stage 1", "Final"]
    for name, text in {
        "ring": "a ring, a = 5",
        "bump": "a smooth bump, a ≤ 3",
        "corner": "a block that touches two faces, a = 2",
        "A30": "the letter A, a = 30",
        "negative": "a disc, a = -8",
        "signed": "two discs, a = 3 and -3",
        "E-wide": "E, a = 3, in a 2 by 1 prism; source beyond the face of largest x1",
        "T-far": "T, a = 3; source 4 away",
    }.items():
        true = shapes.truth(name)
        times = 0.005 * np.arange(1, 2001)
        data = fg.simulate(true, kind="wave", noise=0.01, times=times, quiet=True)
        signed = true.a.min() < 0
        result = invert(data, (None if signed else 0.0, None))
        yield [text, "none" if signed else "a ≥ 0", *errors(true, result)]


def records() -> Rows:
    true, data = truth("B2_wave"), measure("B2_wave")
    assert data.neumann is not None

    def samples(rows: Array) -> fg.Measurements:
        return replace(
            data, times=data.times[rows], dirichlet=data.dirichlet[rows], neumann=data.neumann[rows]
        )

    plain = replace(data, neumann=None, neumann_points=None)
    strong = replace(data, dirichlet=7e3 * data.dirichlet, neumann=7e3 * data.neumann, noise=None)
    yield ["Record", "Stage 1", "Final"]
    for text, record in {
        "complete": data,
        "without noise": measure("B2_wave", noise=0.0),
        "no Neumann data": plain,
        "13 sensors, no Neumann data": replace(
            plain, points=data.points[::6], dirichlet=data.dirichlet[:, ::6]
        ),
        "ends at t = 3.6": samples(data.times <= 3.6),
        "a random 30% of the times": samples(np.random.default_rng(5).random(len(data.times)) < 0.3),
        "an unstated floor of 0.1% of the peak": measure("B2_wave", floor=1e-3),
        "unknown strength and noise, `--fit-amplitude`": strong,
    }.items():
        yield [text, *errors(true, invert(record, fit_amplitude=record is strong))]


def space() -> Rows:
    yield [
        "Case",
        "Heat times",
        "Transform, in ln u",
        "Stage 1",
        "Final",
        "Time over a 2-D run",
        "Peak memory",
    ]
    plane = measure("A2_wave")
    invert(plane)  # Compiles the forms, which is not to be timed.
    start = time.process_time()
    invert(plane)
    unit = time.process_time() - start
    name = "K3d"
    true, rng = truth(name), np.random.default_rng(0)
    data = fg.simulate(true, kind="wave", times=0.01 * np.arange(1, 601), pulse_width=0.08, quiet=True)
    u, u_x1 = (g * (1 + 0.01 * rng.uniform(-1, 1, g.shape)) for g in (data.dirichlet, data.neumann))
    start = time.process_time()
    result = invert(replace(data, dirichlet=u, neumann=u_x1, noise=0.01))
    cost = f"{(time.process_time() - start) / unit:.0f}"
    memory = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
    yield [f"`{name}`", *transform_error(data, name), *errors(true, result), cost, memory]


def publish(name: str, rows: Rows) -> None:
    done = []
    for row in rows:
        done.append(row)
        if MPI.COMM_WORLD.rank == 0:
            print(*row, sep="\t", flush=True)
    if MPI.COMM_WORLD.rank == 0:
        pages.publish(PAGE, name, pages.markdown(*done))


if __name__ == "__main__":
    parts = {
        "solvers": solvers,
        "letters": letters,
        "shapes": other_shapes,
        "records": records,
        "space": space,
    }
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"There is no part named {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    for part in sys.argv[1:] or parts:
        publish(part, parts[part]())
