"""Imperfect records through the command line: writes the tables of docs/your-own-data.md.

python -m benchmarks.own_data [records] [changes] [scaling]
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

import fem_gelfand as fg
from benchmarks.pages import DOCS, markdown, publish
from benchmarks.reference import measure, score, truth
from fem_gelfand.base.arrays import Array

COMMAND = (sys.executable, "-m", "fem_gelfand")
SEEDS = (0, 1, 2)
Rng = np.random.Generator


def in_other_units(data: fg.Measurements, length: float, duration: float, rng: Rng) -> fg.Measurements:
    """The same heat experiment, moved and stretched, with a background, a strength and shuffled sensors.

    Its coefficient is the first one's over `duration`.
    """
    assert data.neumann is not None and data.neumann_points is not None
    order, face_order = rng.permutation(len(data.points)), rng.permutation(len(data.neumann_points))
    places = {"lower": data.lower, "upper": data.upper, "source": data.source}
    places |= {"points": data.points[order], "neumann_points": data.neumann_points[face_order]}
    factor = 5e6 * np.exp(-1.5 * data.times)[:, None] / length**data.prism.dim
    return fg.Measurements(
        "heat",
        **{key: length * x - 41.5 for key, x in places.items()},
        times=duration * data.times,
        dirichlet=factor * data.dirichlet[:, order],
        neumann=factor / length * data.neumann[:, face_order],
        noise=data.noise,
        diffusivity=length**2 / duration,
        background=-1.5 / duration,
        amplitude=5e6,
    )


def quarter_dead(data: fg.Measurements, rng: Rng) -> fg.Measurements:
    """No Neumann data and no stated noise; the dead sensors read NaN, zero, a constant or noise."""
    values, dead = data.dirichlet.copy(), rng.permutation(len(data.points))[: len(data.points) // 4]
    values[:, dead[0::4]], values[:, dead[1::4]], values[:, dead[2::4]] = np.nan, 0, 0.02
    values[:, dead[3::4]] = 1e-3 * rng.standard_normal(values[:, dead[3::4]].shape)
    return replace(data, dirichlet=values, neumann=None, neumann_points=None, noise=None)


def patchy(data: fg.Measurements, rng: Rng) -> fg.Measurements:
    """A random half of the times and of the sensors, and gaps in a fifth of what is left."""
    rows, columns = (np.sort(rng.permutation(n)[: n // 2]) for n in data.dirichlet.shape)
    values = data.dirichlet[np.ix_(rows, columns)]
    values[rng.random(values.shape) < 0.2] = np.nan
    return fg.Measurements(
        "heat", data.lower, data.upper, data.source, data.points[columns], data.times[rows], values
    )


def invert(data: fg.Measurements, folder: Path, *flags: str) -> tuple[tuple[Array, ...], Array]:
    data.save(folder / "data.npz")
    subprocess.run(
        [*COMMAND, "invert", folder / "data.npz", "-o", folder, "--min", "0", "-q", *flags], check=True
    )
    with np.load(folder / "result.npz") as file:
        return (file["x1"], file["x2"]), file["a"]


def distance(a: Array, b: Array) -> float:
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def records(folder: Path) -> str:
    def error(make: Callable[[int], fg.Measurements], *flags: str) -> float:
        return float(
            np.mean([score(truth("A10"), *invert(make(seed), folder, *flags)).error for seed in SEEDS])
        )

    def clean(seed: int) -> fg.Measurements:
        return measure("A10", seed=seed)

    rng = np.random.default_rng
    errors = {
        "The complete record": error(clean),
        "A quarter of the sensors dead, no Neumann data and no stated noise": error(
            lambda s: quarter_dead(clean(s), rng(s))
        ),
        "An unstated noise floor of 0.1% of the peak": error(lambda s: measure("A10", seed=s, floor=1e-3)),
        "Half of the times and sensors, gaps in a fifth of the rest, no Neumann data, no stated noise": error(
            lambda s: patchy(clean(s), rng(s))
        ),
        "An unknown source strength, with `--fit-amplitude`": error(
            lambda s: replace(clean(s), amplitude=37.0), "--fit-amplitude"
        ),
    }
    return markdown(
        ["The letter A with a = 10", "Error"], *([name, f"{x:.2f}"] for name, x in errors.items())
    )


def changes(folder: Path) -> str:
    data = measure("A2")
    plain, other = (
        invert(x, folder)[1] for x in (data, in_other_units(data, 25, 8e3, np.random.default_rng(0)))
    )
    return markdown(
        ["Change, on one noise seed", "a differs by"],
        ["Other units, a background and shuffled sensors (a = 2)", f"{distance(8e3 * other, plain):.1%}"],
        ["Killed at 60% of the run and resumed (a = 10)", f"{100 * _resumed(folder):.1g}%"],
    )


def _resumed(folder: Path) -> float:
    data = measure("A10")
    start = time.perf_counter()
    whole = invert(data, folder)[1]
    seconds = time.perf_counter() - start
    command = [*COMMAND, "invert", str(folder / "data.npz"), "-o", str(folder / "killed"), "--min", "0", "-q"]
    with subprocess.Popen(command) as run:
        time.sleep(0.6 * seconds)
        run.kill()
    return distance(invert(data, folder / "killed", "--resume")[1], whole)


def scaling(folder: Path) -> str:
    rows = []
    for extension in ("npz", "csv"):
        costs = []
        for samples in (800, 8000, 80_000):
            measure("A10", samples=samples).save(path := folder / f"data.{extension}")
            run = subprocess.Popen([*COMMAND, "invert", path, "-o", folder, "--min", "0", "-q"])
            _, status, usage = os.wait4(run.pid, 0)
            if status:
                raise SystemExit(f"The inversion of {samples} samples failed.")
            costs.append((samples, usage.ru_utime + usage.ru_stime, usage.ru_maxrss))
        for more, seconds, memory in np.divide(costs[1:], costs[0]):
            rows.append([f"{more:.0f} times, as `.{extension}`", f"{seconds:.1f}", f"{memory:.1f}"])
    return markdown(["Samples, against 800 (a = 10)", "CPU time, times", "Peak memory, times"], *rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (records, changes, scaling)}
    for name in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as scratch:
            print(text := tables[name](Path(scratch)), flush=True)
        publish(DOCS / "your-own-data.md", name, text)
