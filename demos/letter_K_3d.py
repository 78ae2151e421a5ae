"""Recover the letter K in the cube (1, 2)³ at 1% noise, from three experiments.

    mpirun python demos/letter_K_3d.py [--small]

Heat from one source gives a block, heat from six sources gives it arms, and waves give the letter.
The data come from solvers other than those that invert them. `--small` is a quick, coarse run.
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_gelfand as fg

FOLDER = Path("out/letter_K_3d")

truth = fg.letter("K", value=2.0, dim=3)
sources = 1.5 + 0.6 * np.vstack([np.eye(3), -np.eye(3)])  # 0.1 off the middle of each face.
gaps, noise, grids = 19, 0.01, {}
heat = {"times": np.linspace(0, 4, 801)[1:]}
waves = {"kind": "wave", "pulse_width": 0.08, "times": np.linspace(0, 6, 601)[1:]}
if "--small" in sys.argv:
    sources, gaps, noise = [(0.5, 1.5, 1.5), (2.5, 1.5, 1.5)], 4, 0.02
    grids = {"convexification": fg.Convexification(nodes=5), "refinement": fg.Refinement(cells=6)}
    heat |= {"times": np.linspace(0, 2, 101)[1:]}
    waves |= {"pulse_width": 0.2, "times": np.linspace(0, 4.5, 91)[1:]}

sensors = truth.prism.boundary_nodes([gaps] * 3)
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
