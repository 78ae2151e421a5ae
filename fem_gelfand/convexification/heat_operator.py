"""Solves with the derivative of one source's N, which is a heat operator on all time levels at once."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.fem.diagonalisation import Diagonalisation
from fem_gelfand.fem.direct import factorise, use_mumps
from fem_gelfand.fem.krylov import Krylov, Product
from fem_gelfand.fem.line import Line
from fem_gelfand.fem.temporaries import temporaries


class Inverse(Protocol):
    """Of a matrix that it takes over. Collective."""

    def solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        """For (batch, this rank's unknowns)."""

    def destroy(self) -> None: ...


class Factorised:
    """By LU factors, for a small grid."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._sizes, self._ksp = matrix.getSizes()[0], PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("preonly")
        matrix.destroy()
        use_mumps(self._ksp, "lu")
        factorise(self._ksp, "stage 1's heat operator")

    def solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        solution, sizes = np.zeros(right.shape), (self._sizes, (None, len(right)))
        with temporaries() as keep:
            b, x = (
                keep(PETSc.Mat().createDense(sizes, array=array.ravel(), comm=self._ksp.comm))
                for array in (right, solution)
            )
            (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(b, x)
        return solution

    def destroy(self) -> None:
        self._ksp.destroy()


class Swept:
    """By GMRES, at a cost near to linear in the unknowns. A sweep through the levels preconditions it."""

    def __init__(self, matrix: PETSc.Mat, functional: Functional, source: int) -> None:
        self._product, self._krylov = Product(matrix), Krylov(functional.comm, "sweep_")
        self._slabs, self._lower = functional.slabs, np.tril(functional.levels.derivative)
        axes = functional.boundaries[source].surface.axes
        self._inverses = [
            Diagonalisation(
                self._slabs,
                [Line.shared(x, 1).operator(t)[1:-1, 1:-1] for x in axes],
                self._lower[i, i],
                rough=True,
            )
            for i, t in enumerate(functional.levels.times)
        ]

    def solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        count, shape = len(self._inverses), (len(right), *self._slabs.local_shape)
        coupling = self._lower.T if transpose else self._lower

        def sweep(flat: Array) -> Array:
            r = flat.reshape(-1, count).T.copy()
            for i in reversed(range(count)) if transpose else range(count):
                done = slice(i + 1, count) if transpose else slice(i)
                r[i] -= coupling[i, done] @ r[done]
                r[i] = self._inverses[i].solve(r[i].reshape(shape), transpose).ravel()
            return r.T

        def operator(flat: Array) -> Array:
            return self._product(flat.reshape(right.shape), transpose)

        return self._krylov.solve(operator, sweep, right, tolerance)

    def destroy(self) -> None:
        self._product.destroy()
        self._krylov.destroy()
