"""Linear solves with a matrix that drifts from step to step."""

from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.direct import factorise, use_mumps

TOLERANCE = 1e-5
STALE_ITERATIONS = 12


class LaggedSolver:
    """GMRES, preconditioned by the LU factors of an earlier state of `matrix`.

    The matrix is factorised again once a solve takes many iterations. PETSc's `-heat_*` options apply.
    """

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        self._matrix, self._residual = matrix, matrix.createVecLeft()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix("heat_")
        self._ksp.setOperators(matrix)
        self._ksp.setType("fgmres")
        self._ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=3 * STALE_ITERATIONS)
        use_mumps(self._ksp, "lu")
        self._ksp.setFromOptions()
        self._stale = True

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve until the true residual is small: the one that a Krylov method reports can drift from it."""
        for fresh in (True,) if self._stale else (False, True):
            self._ksp.pc.setReusePreconditioner(not fresh)
            factorise(self._ksp, "the heat problem's matrix")
            self._ksp.solve(b, x)
            self._stale = self._ksp.getIterationNumber() > STALE_ITERATIONS
            self._matrix.mult(x, self._residual)
            self._residual.axpy(-1, b)
            if self._residual.norm() <= 2 * TOLERANCE * b.norm():
                return
        raise ConvergenceError(
            f"A linear solve of the heat problem left a residual of {self._residual.norm():.1e} "
            f"in a right-hand side of {b.norm():.1e}. Remove any -heat_* PETSc options."
        )

    def destroy(self) -> None:
        self._ksp.destroy()
        self._residual.destroy()
