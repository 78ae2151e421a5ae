"""Recover the letter K in the cube (1, 2)³ from heat traces on its boundary, at 1% noise.

    mpirun -n 2 python demos/letter_K_3d.py

The data come from cubic tetrahedra in a ball; the inversion has a mesh of its own.
"""

from mpi4py import MPI

import fem_gelfand as fg

truth = fg.letter("K", value=2.0, dim=3)
data = fg.simulate(truth, noise=0.01, seed=0)
result = fg.invert(data, bounds=(0.0, None))
result.save("out/letter_K_3d", truth=truth)

if MPI.COMM_WORLD.rank == 0:
    print(f"The mean of a is {result.a.mean():.4f}; the true mean is {truth.a.mean():.4f}.")
    print("The picture is out/letter_K_3d/result.png")
