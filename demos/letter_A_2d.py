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

truth = fg.letter("A", value=2.0)
sources = [point for x in (1.25, 1.75) for off in (0.9, 2.1) for point in ((x, off), (off, x))]
gaps, noise, grids = 19, 0.01, {}
heat = {"times": np.linspace(0, 4, 801)[1:]}
waves = {"kind": "wave", "pulse_width": 0.02, "times": np.linspace(0, 8, 1601)[1:]}
if "--small" in sys.argv:
    sources, gaps, noise = [(0.7, 1.25), (2.3, 1.75)], 8, 0.02
    grids = {"convexification": fg.Convexification(nodes=10), "refinement": fg.Refinement(cells=16)}
    heat |= {"times": np.linspace(0, 2, 101)[1:]}
    waves |= {"pulse_width": 0.08, "times": np.linspace(0, 5, 251)[1:]}

sensors = truth.prism.boundary_nodes([gaps] * 2)
experiments = {
    "Heat, one source": (FOLDER, heat),
    f"Heat, {len(sources)} sources": (FOLDER / "survey", heat | {"source": sources}),
    "Waves, one source": (FOLDER / "waves", waves),
}
results = {}
for name, (folder, experiment) in experiments.items():
    data = fg.simulate(truth, points=sensors, noise=noise, seed=0, **experiment)
    results[name] = fg.invert(data, bounds=(0.0, None), **grids)
    results[name].save(folder, truth=truth)

if MPI.COMM_WORLD.rank == 0:
    fg.compare(truth, results, FOLDER / "comparison.png")
    for name, result in results.items():
        print(f"{name}: error {result.error(truth):.2f}")
    print(f"The picture is {FOLDER / 'comparison.png'}")
