"""Recover the letter K in the cube (1, 2)³ at 1% noise, from three experiments.

    mpirun python demos/letter_K_3d.py [--small]

Heat from one source gives a block. Heat from six sources, or waves from one, give the letter.
The data come from solvers other than those that invert them. `--small` is a quick, coarse run.
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_gelfand as fg

FOLDER = Path("out/letter_K_3d")
SMALL = "--small" in sys.argv

truth = fg.letter("K", value=2.0, dim=3)
sensors = truth.prism.boundary_nodes([6 if SMALL else 19] * 3)
around = 1.5 + 0.6 * np.vstack([np.eye(3), -np.eye(3)])  # 0.1 off the middle of each face.
heat = {"times": np.linspace(0, 4, 101 if SMALL else 801)[1:]}
waves = {"pulse_width": 0.16 if SMALL else 0.08, "times": np.linspace(0, 6, 151 if SMALL else 601)[1:]}
experiments = {
    "Heat, one source": (FOLDER, heat),
    "Heat, six sources": (FOLDER / "survey", {"source": around, **heat}),
    "Waves, one source": (FOLDER / "waves", {"kind": "wave", **waves}),
}
grids = (
    {"convexification": fg.Convexification(nodes=7), "refinement": fg.Refinement(cells=8)} if SMALL else {}
)

results = {}
for name, (folder, experiment) in experiments.items():
    data = fg.simulate(truth, points=sensors, noise=0.01, seed=0, **experiment)
    results[name] = fg.invert(data, bounds=(0.0, None), **grids)
    results[name].save(folder, truth=truth)

if MPI.COMM_WORLD.rank == 0:
    fg.compare(truth, results, FOLDER / "comparison.png")
    for name, result in results.items():
        print(f"{name}: error {result.error(truth):.2f}")
    print(f"The picture is {FOLDER / 'comparison.png'}")
