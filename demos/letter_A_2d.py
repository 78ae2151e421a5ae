"""Recover the letter A in the square (1, 2)² at 1% noise, from three experiments.

    python demos/letter_A_2d.py [--small]

Heat from one source gives a blob, heat from eight sources gives the outline, and waves give the letter.
The data come from solvers other than those that invert them. `--small` is a quick, coarse run.
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_gelfand as fg

FOLDER = Path("out/letter_A_2d")
SMALL = "--small" in sys.argv

truth = fg.letter("A", value=2.0)
ring = [point for x in (1.25, 1.75) for off in (0.9, 2.1) for point in ((x, off), (off, x))]
heat = {"times": 0.02 * np.arange(1, 201)} if SMALL else {}
waves = {"pulse_width": 0.06, "times": 0.015 * np.arange(1, 401)} if SMALL else {}
experiments = {
    "Heat, one source": (FOLDER, heat),
    "Heat, eight sources": (FOLDER / "survey", {"source": ring, **heat}),
    "Waves, one source": (FOLDER / "waves", {"kind": "wave", **waves}),
}
grids = (
    {"convexification": fg.Convexification(nodes=12), "refinement": fg.Refinement(cells=20)} if SMALL else {}
)

results = {}
for name, (folder, experiment) in experiments.items():
    data = fg.simulate(truth, noise=0.01, seed=0, **experiment)
    results[name] = fg.invert(data, bounds=(0.0, None), **grids)
    results[name].save(folder, truth=truth)

if MPI.COMM_WORLD.rank == 0:
    fg.compare(truth, results, FOLDER / "comparison.png")
    for name, result in results.items():
        print(f"{name}: error {result.error(truth):.2f}")
    print(f"The picture is {FOLDER / 'comparison.png'}")
