"""Recover the letter A in the square (1, 2)² from heat traces on its boundary, at 1% noise.

    python demos/letter_A_2d.py

The data come from cubic triangles on a disk; the inversion has a mesh of its own.
"""

from mpi4py import MPI

import fem_gelfand as fg

truth = fg.letter("A", value=2.0)
data = fg.simulate(truth, noise=0.01, seed=0)
result = fg.invert(data, bounds=(0.0, None))
result.save("out/letter_A_2d", truth=truth)

if MPI.COMM_WORLD.rank == 0:
    print(f"The mean of a is {result.a.mean():.4f}; the true mean is {truth.a.mean():.4f}.")
    print("The picture is out/letter_A_2d/result.png")
