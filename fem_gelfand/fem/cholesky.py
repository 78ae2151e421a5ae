"""Cholesky factors of sparse matrices that every rank holds, by MUMPS."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.direct import factorise, use_mumps
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.runtime.parallel import among_joined, joined, share

SHARED_FROM = 2**16
"""Unknowns. The factors of fewer are small, and each rank solves faster with a copy of its own."""


class SparseCholesky:
    """For one symmetric matrix after another, all of one pattern, which is analysed once. Collective."""

    def __init__(self, size: int, comm: MPI.Comm) -> None:
        self._comm = comm if size >= SHARED_FROM else MPI.COMM_SELF
        self._rows = share(size, self._comm.rank, self._comm.size)
        self._sizes, self._solver = (self._rows.stop - self._rows.start, size), PETSc.KSP()

    def factorise(self, entries: sparse.csr_array, what: str) -> bool:
        """Returns whether the matrix is positive definite."""
        mine = entries[self._rows]
        csr = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
        if self._solver:
            matrix = self._solver.getOperators()[0]
            matrix.setValuesCSR(*csr)
            matrix.assemble()
        else:
            matrix = PETSc.Mat().createAIJ((self._sizes, self._sizes), csr=csr, comm=self._comm)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._solver.create(self._comm).setOperators(matrix)
            use_mumps(self._solver, "cholesky")
            self._solver.pc.getFactorMatrix().setMumpsIcntl(7, 5)  # METIS's ordering, which repeats.
        matrix.destroy()
        try:
            factorise(self._solver, what)
        except Exception:
            self.destroy()
            raise
        return not self._solver.pc.getFactorMatrix().getMumpsInfog(12)  # The number of negative pivots.

    def solve(self, loads: Array) -> Array:
        """For (any, unknowns). Each rank gives and gets its own, and may have none."""
        comm = self._comm
        right = np.ascontiguousarray(joined(comm, loads)[:, self._rows])
        fields, sizes = np.empty(right.shape), (self._sizes, (None, len(right)))
        if len(right):
            with temporaries() as keep:
                pair = [
                    keep(PETSc.Mat().createDense(sizes, array=x.ravel(), comm=comm)) for x in (right, fields)
                ]
                self._solver.pc.getFactorMatrix().matSolve(*pair)
        if comm.size == 1:
            return fields
        return joined(comm, fields.T).T[among_joined(comm, len(loads))].copy()

    def destroy(self) -> None:
        """Free the factors. The next matrix is analysed anew."""
        self._solver.destroy()
