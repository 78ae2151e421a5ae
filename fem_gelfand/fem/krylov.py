"""PETSc's flexible GMRES for operators that act on each rank's NumPy arrays."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.errors import ConvergenceError

Operator = Callable[[Array], Array]


class _Shell:
    """Serves as a PETSc matrix and as a preconditioner."""

    function: Operator

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(x.array_r).ravel()

    apply = mult


class Krylov:
    """Solves systems of `local_size` unknowns on this rank. PETSc options under `prefix` apply.

    It preconditions from the right, so the residual that it tests is the true one.
    """

    def __init__(self, comm: MPI.Comm, local_size: int, prefix: str) -> None:
        self._operator, self._preconditioner = _Shell(), _Shell()
        sizes = (local_size, comm.allreduce(local_size))
        self._matrix = PETSc.Mat().createPython((sizes, sizes), self._operator, comm)
        self._matrix.setUp()
        self._x, self._b = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        self._ksp.setGMRESRestart(60)
        self._ksp.setTolerances(max_it=600)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(self._preconditioner)
        self._ksp.setFromOptions()
        self.iterations = 0

    def solve(self, operator: Operator, preconditioner: Operator, right: Array, tolerance: float) -> Array:
        """Both functions take a flat array. The solution has the shape of `right`."""
        self._operator.function, self._preconditioner.function = operator, preconditioner
        self._b.array_w[:] = right.ravel()
        self._ksp.setTolerances(rtol=tolerance)
        try:
            self._ksp.solve(self._b, self._x)
        finally:
            del self._operator.function, self._preconditioner.function
        self.iterations += self._ksp.getIterationNumber()
        if self._ksp.getConvergedReason() < 0:
            raise ConvergenceError(f"A linear solve failed (PETSc reason {self._ksp.getConvergedReason()}).")
        return self._x.array_r.reshape(right.shape).copy()

    def destroy(self) -> None:
        for item in (self._ksp, self._matrix, self._x, self._b):
            item.destroy()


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
