"""Factors that the ranks share, or that each has a copy of."""

import numpy as np
from mpi4py import MPI
from ranks import ROOT, on_ranks
from scipy import sparse

from fem_gelfand.fem import cholesky


def solves_one_matrix_after_another(comm):
    """The first rank has three loads, and the others have none."""
    factors, loads = cholesky.SparseCholesky(41, comm), np.random.default_rng(0).normal(size=(3, 41))
    for diagonal in 2.5, 0.9, 4.0:
        matrix = sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(41, 41), format="csr")
        assert factors.factorise(matrix, "a test") == (diagonal > 2)
        if diagonal > 2:
            mine = loads[: 3 * (comm.rank == 0)]
            np.testing.assert_allclose(factors.solve(mine) @ matrix, mine, atol=1e-12)
    shared = factors._solver.comm.size
    factors.destroy()
    return shared


def test_on_one_rank():
    assert solves_one_matrix_after_another(MPI.COMM_SELF) == 1


def test_two_ranks_share_the_factors_of_a_large_matrix_only():
    code = f"""
import sys; sys.path.append({str(ROOT / "tests" / "fem")!r})
import fem_gelfand.fem, test_cholesky as t
assert t.solves_one_matrix_after_another(t.MPI.COMM_WORLD) == 1
t.cholesky.SHARED_FROM = 41
assert t.solves_one_matrix_after_another(t.MPI.COMM_WORLD) == 2
"""
    run = on_ranks(2, "-m", "mpi4py", "-c", code, timeout=120)
    assert run.returncode == 0, run.stderr
