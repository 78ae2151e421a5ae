"""The race of a 2-D wave inversion against Devito, with the same data, prior and bound.

The peer is given what our instrument makes of the record: the exact direct wave, the whitened band, and
the weight of the total variation. It is installed in an environment of its own.
"""

import json
import os
import subprocess
import tempfile
import time
import venv
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks.reference import measure, score, truth
from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.incident import incident
from fem_gelfand.problem.prism import grid_points
from fem_gelfand.traces.wave.band import observe
from fem_gelfand.traces.wave.reading import read_wave

CASE, CELLS, PEER = "A2_wave", 40, "devito==4.8.23"
PATIENCE, CLOSE = 20, 1.01
"""The peer is stopped at this many times our time, or once its error is within this factor of ours."""
NEAR = 1.05
"""The time at which it comes within this factor is reported too."""
TUNING = {"step": 0.01, "inflation": 1.0, "smoothing": 0.02, "memory": 30}


def problem(data: fg.Measurements, step: float) -> dict[str, Any]:
    """The last band of our inversion as weights on samples in time, and the incident wave in the cells."""
    record = read_wave(data)
    found, survey, length = record.scattered, record.survey, record.windows.lengths[-1]
    band, observations = observe(found, record.windows, CELLS, length)
    (pulse,), p, cell = found.pulses, band.frequencies, 1 / CELLS
    lags = pulse.first + np.arange(-2 * step, length, step)
    laplace = step * np.exp(-np.outer(p, lags - pulse.first)) / pulse.transform(p[:1].real, p.imag).T
    weights = (observations.operator.view(complex).conj() @ laplace).real
    r = np.linalg.norm(grid_points(survey.prism.centres((CELLS, CELLS))), axis=1)
    wave = incident(2, r, band.starts[0] + lags[:, None], pulse.width).reshape(-1, CELLS, CELLS)
    arrays = {"weights": weights, "means": band.means.toarray(), "data": observations.data, "incident": wave}
    grid = {
        "points": survey.points,
        "slopes": survey.slopes,
        "lower": survey.prism.lower,
        "cell": cell,
        "step": step,
        "reach": length / 2 - 0.3,
    }
    return {key: value.astype(np.float32) for key, value in arrays.items()} | grid


def peer(folder: Path, job: dict[str, Any]) -> dict[str, float]:
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEER, "scipy"], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(path := Path(scratch) / "job.npz", **job)
        command: list[Path | str] = [python, "-P", Path(__file__).with_name("wave_devito.py"), path]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        run = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | threads)
    return dict(json.loads(run.stdout))


def race(folder: Path, patience: float = PATIENCE) -> list[list[str]]:
    data, true = measure(CASE), truth(CASE)
    for _ in range(2):  # The first run compiles the forms.
        start = time.process_time()
        result = fg.invert(data, bounds=(0, None), quiet=True, comm=MPI.COMM_SELF)
        seconds = time.process_time() - start
    error = score(true, result.axes, result.a).error
    means: Array = true.a.reshape(CELLS, -1, CELLS, len(true.a) // CELLS).mean((1, 3))
    goal = {"truth": means, "error": CLOSE * error, "near": NEAR * error, "seconds": patience * seconds}
    weight = result.summary["refinement"]["weight"] * TUNING["inflation"]
    theirs = peer(folder, problem(data, TUNING["step"]) | TUNING | goal | {"weight": weight})
    end = "reached our error" if theirs["error"] <= CLOSE * error else "stopped short of our error"
    name = f"Devito {PEER.partition('==')[2]} with L-BFGS-B"
    rows = [["Solver", "CPU time over ours", "Error"], ["fem-gelfand, both stages", "1", f"{error:.3f}"]]
    if "near" in theirs:
        rows.append(
            [f"{name}, within {NEAR - 1:.0%} of it", f"{theirs['near'] / seconds:.1f}", f"{NEAR * error:.3f}"]
        )
    last = f"{name}, {end} after {theirs['evaluations']} gradients"
    return [*rows, [last, f"{theirs['seconds'] / seconds:.1f}", f"{theirs['error']:.3f}"]]
