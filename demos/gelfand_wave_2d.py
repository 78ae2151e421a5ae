"""One letter from heat traces and from wave traces, at 1% noise.

    python demos/gelfand_wave_2d.py [PICTURE] [--small]

Heat smooths the letter's holes away; waves keep them. Each kind of data comes from a solver other than
the one that inverts it. `--small` is a quick, coarse run.
"""

from argparse import ArgumentParser

import numpy as np
from mpi4py import MPI

import fem_gelfand as fg

parser = ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", default="out/gelfand_wave_2d.png")
parser.add_argument("--small", action="store_true")
arguments = parser.parse_args()

truth = fg.letter("B", value=2.0)
sampling, grids = {}, {}
if arguments.small:
    sensors = truth.prism.boundary_nodes([8, 8])
    sampling = {"points": sensors, "pulse_width": 0.08, "times": np.linspace(0, 5, 251)[1:]}
    grids = {"convexification": fg.Convexification(nodes=10), "refinement": fg.Refinement(cells=16)}

results = {}
for name, kind in (("Heat", "heat"), ("Waves", "wave")):
    data = fg.simulate(truth, kind=kind, noise=0.01, seed=0, **sampling)
    results[name] = fg.invert(data, bounds=(0.0, None), **grids)

if MPI.COMM_WORLD.rank == 0:
    fg.compare(truth, results, arguments.picture)
    for name, result in results.items():
        print(f"{name}: error {result.error(truth):.2f}")
    print(f"The picture is {arguments.picture}")
