"""A failed factorisation is an error, and not a solution full of inf."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand import ConvergenceError
from fem_gelfand.carleman.minimise import FactorisedMetric
from fem_gelfand.fem.direct import factorise, use_mumps
from fem_gelfand.fem.temporaries import temporaries


def diagonal(*values):
    size = len(values)
    rows = np.arange(size + 1, dtype=PETSc.IntType)
    return PETSc.Mat().createAIJ(size, csr=(rows, rows[:-1], np.array(values, float)), comm=MPI.COMM_SELF)


@pytest.mark.parametrize("factorisation", ["lu", "cholesky"])
def test_a_matrix_that_has_become_singular_is_named(factorisation):
    with temporaries() as keep:
        matrix, ksp = keep(diagonal(1, 2, 4)), keep(PETSc.KSP().create(MPI.COMM_SELF))
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        use_mumps(ksp, factorisation)
        factorise(ksp, "the matrix")
        x, b = map(keep, matrix.createVecs())
        b.set(1)
        ksp.solve(b, x)
        assert x.array == pytest.approx([1, 0.5, 0.25])
        matrix[1, 1] = 0
        matrix.assemble()
        with pytest.raises(ConvergenceError, match="Factorising the matrix failed .*singular; MUMPS error -"):
            factorise(ksp, "the matrix")


def test_a_singular_hessian_is_no_metric():
    with pytest.raises(ConvergenceError, match="Gauss-Newton Hessian"):
        FactorisedMetric(diagonal(1, 0, 4))
