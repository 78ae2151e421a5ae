"""PETSc's flexible GMRES for operators that act on each rank's NumPy arrays."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError

Operator = Callable[[Array], Array]


class _Shell:
    """Serves as a PETSc matrix and as a preconditioner."""

    function: Operator

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(x.array_r).ravel()

    apply = mult


class Krylov:
    """Solves for batches of right-hand sides, (batch, this rank's unknowns), each batch as one system.

    It preconditions from the right, so the residual that it tests is the true one. PETSc options under
    `prefix` apply.
    """

    def __init__(self, comm: MPI.Comm, prefix: str) -> None:
        self._comm, self._prefix = comm, prefix
        self._operator, self._preconditioner = _Shell(), _Shell()
        self._by_batch: dict[int, tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]] = {}

    def solve(self, operator: Operator, preconditioner: Operator, right: Array, tolerance: float) -> Array:
        """Both functions take a flat array. The solution has the shape of `right`."""
        if len(right) not in self._by_batch:
            self._by_batch[len(right)] = self._solver(right.size)
        ksp, x, b = self._by_batch[len(right)]
        self._operator.function, self._preconditioner.function = operator, preconditioner
        b.array_w[:] = right.ravel()
        ksp.setTolerances(rtol=tolerance)
        try:
            ksp.solve(b, x)
        finally:
            del self._operator.function, self._preconditioner.function
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError(f"A linear solve failed (PETSc reason {ksp.getConvergedReason()}).")
        return x.array_r.reshape(right.shape).copy()

    def destroy(self) -> None:
        for items in self._by_batch.values():
            for item in items:
                item.destroy()

    def _solver(self, local_size: int) -> tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]:
        sizes = (local_size, self._comm.allreduce(local_size))
        matrix = PETSc.Mat().createPython((sizes, sizes), self._operator, self._comm)
        matrix.setUp()
        x, b = matrix.createVecs()
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        matrix.destroy()
        ksp.setType("fgmres")
        ksp.setGMRESRestart(60)
        ksp.setTolerances(max_it=600)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self._preconditioner)
        ksp.setFromOptions()
        return ksp, x, b


class Product:
    """Multiplies batches of this rank's values, (batch, local size), by a PETSc matrix that it takes over."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._x, self._y = matrix.createVecs()

    def __call__(self, batch: Array, transpose: bool = False) -> Array:
        multiply = self.matrix.multTranspose if transpose else self.matrix.mult
        x, y = (self._y, self._x) if transpose else (self._x, self._y)
        result = np.empty((len(batch), y.getLocalSize()))
        for row, product in zip(batch, result, strict=True):
            x.array_w[:] = row
            multiply(x, y)
            product[:] = y.array_r
        return result

    def destroy(self) -> None:
        for item in (self.matrix, self._x, self._y):
            item.destroy()
