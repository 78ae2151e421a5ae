"""The wave figures of docs/accuracy.md. Each part rewrites its own table there.

python -m benchmarks.waves [letters] [shapes] [records] [speeds] [solvers]
"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.interpolate import CubicSpline

import fem_gelfand as fg
from benchmarks import instruments, shapes
from benchmarks.pages import Rows, renew
from benchmarks.reference import ROOT, case, measure, score, truth
from benchmarks.series import ball_cells, ball_series, cylinder_record
from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.harmonic import Harmonic, HarmonicModel
from fem_gelfand.io.atomic import write
from fem_gelfand.plots.panels import Scale, draw_field, draw_scale, place
from fem_gelfand.problem.incident import incident_traces
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.survey import Survey

SEEDS = (0, 1, 2)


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


def invert(data: fg.Measurements, bounds: tuple = (0.0, None)) -> fg.Result:
    result = fg.invert(data, bounds=bounds, quiet=True)
    if not result.converged:
        raise SystemExit(f"An inversion did not converge: {result.warnings}")
    return result


def errors(true: fg.Coefficient, result: fg.Result) -> list[str]:
    stages = result.a_convex, result.a
    first, final = ("skipped" if a is None else f"{score(true, result.axes, a).error:.2f}" for a in stages)
    return [first, final + "†" * bool(result.warnings)]


def mean_errors(name: str, noise: float) -> tuple[list[str], Array]:
    """Of both stages over the seeds, and the first seed's a."""
    true, results = truth(name), [invert(measure(name, noise, seed)) for seed in SEEDS]
    found = [[score(true, r.axes, a).error for a in (r.a_convex, r.a)] for r in results]
    return [f"{x:.2f}" for x in np.mean(found, 0)], results[0].a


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
            cells, a = mean_errors(name, level)
            row += cells
            shown[name].append(a)
        yield row
    yield [
        "`SZ2_wave_ring`, four sources",
        *(x for level in levels for x in mean_errors("SZ2_wave_ring", level)[0]),
    ]
    yield ["`K3d_wave`, 3-D", *mean_errors("K3d_wave", 0.01)[0], "", ""]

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
        "unknown strength and noise": strong,
        "starts at t = 2.2, after half of the first arrivals": samples(data.times >= 2.2),
        "`pulse_width` stated 20% too large": replace(data, pulse_width=0.024),
    }.items():
        yield [text, *errors(true, invert(record))]
    c = case("A2_wave")
    c["u"] = incident_traces(c["points"] - c["source"], c["times"], float(c["pulse_width"]))
    traits = instruments.ideal, *instruments.BOTH, instruments.speed, instruments.ricker
    largest = max(abs(fg.invert(x(c, np.random.default_rng(0)), quiet=True).a).max() for x in traits)
    yield [f"a = 0 and no bound, under {len(traits)} traits of an instrument", "", f"abs(a) ≤ {largest:.2f}"]


def speeds() -> Rows:
    yield ["Against the exact series", "Relative error"]
    for name, shape, omega in (("cylinder", (400,) * 2, 12.0), ("sphere", (100,) * 3, 3.0)):
        prism = Prism(np.full(len(shape), -0.5), np.full(len(shape), 0.5))
        places = np.random.default_rng(0).standard_normal((42, prism.dim))
        places *= 30 / np.linalg.norm(places, axis=1, keepdims=True)
        survey = Survey(prism, places[:2], places[2:], np.zeros(40, bool), np.zeros((0, 2), int))
        harmonic = Harmonic(survey, omega, 1 / {2: 40, 3: 20}[prism.dim], shape)
        model = HarmonicModel({0: harmonic}, shape, ("speed",), MPI.COMM_SELF)
        found = model.at_sensors(model.solve((0.8**-2 - 1) * ball_cells(prism, shape, 0 * places[0], 0.35)))
        exact = ball_series(survey.sources, survey.points, 1j * omega, 0.35, 0.8)
        yield [f"the model's scattered wave of a {name}, c = 0.8 c0", relative(found[:, 0], exact)]
    for speed in (0.9, 1.1):
        centre = np.array([0.1, -0.05])
        result = fg.invert(cylinder_record(centre, 0.25, speed, 0.04, 8, 32), images=("speed",), quiet=True)
        assert result.speed is not None
        true = (speed**-2 - 1) * ball_cells(result.prism, result.speed.shape, centre, 0.25)
        error = np.linalg.norm(result.speed**-2 - 1 - true) / np.linalg.norm(true)
        text = f"1/c² - 1/c0² of a cylinder, c = {speed} c0, from traces of 8 sources"
        yield [text, f"{error:.2f}" + "†" * bool(result.warnings)]


if __name__ == "__main__":
    parts = {
        "letters": letters,
        "shapes": other_shapes,
        "records": records,
        "speeds": speeds,
        "solvers": solvers,
    }
    renew("accuracy.md", parts, "wave-")
