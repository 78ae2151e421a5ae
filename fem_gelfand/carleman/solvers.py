"""The linear solvers of the low-rank metric. By default they are direct."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.direct import factorise, use_mumps
from fem_gelfand.fem.temporaries import temporaries


@dataclass(frozen=True)
class Effort:
    """How much work goes into one metric.

    Attributes:
        negligible: Directions in which the data weigh less than this times P are left to the minimiser.
        block: The number of directions that are found together.
        iterations: Of the minimiser, before the metric is renewed.
    """

    negligible: float
    block: int
    iterations: int


class Inverse(Protocol):
    """Of a matrix that it takes over. Collective."""

    def solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        """For (batch, this rank's unknowns)."""

    def destroy(self) -> None: ...


class Direct:
    """LU factors, on any mesh. A subclass can put faster solvers in their place."""

    effort = Effort(negligible=1.0, block=16, iterations=12)

    def operator(self, matrix: PETSc.Mat, experiment: int) -> Inverse:
        """For the derivative of one experiment's residual."""
        return Factorised(matrix, "the linearised equation")

    def regulariser(self, matrix: PETSc.Mat) -> Inverse:
        """For the regulariser's Hessian on the coefficient's support."""
        return Factorised(matrix, "the regulariser")

    def destroy(self) -> None:
        """Free what the inverses share, which here is nothing."""


class Factorised:
    """An `Inverse` by MUMPS."""

    def __init__(self, matrix: PETSc.Mat, what: str) -> None:
        self._sizes, self._ksp = matrix.getSizes()[0], PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("preonly")
        matrix.destroy()
        use_mumps(self._ksp, "lu")
        factorise(self._ksp, what)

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
