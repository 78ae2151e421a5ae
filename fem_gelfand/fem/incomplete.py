"""Linear solves with a matrix that changes at every time step, too often to factorise it in full."""

from petsc4py import PETSc

from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.direct import factorise, use_mumps

TOLERANCE = 1e-4
"""Relative to the correction of an extrapolated step, which is itself about the size of the step's error."""
ITERATIONS = 150
"""These cost about as much as a complete factorisation."""


class IncompleteSolver:
    """GMRES, preconditioned by ILU(0) of each rank's block of `nearby`. Where that fails, LU of `matrix`.

    PETSc's `-heat_*` options apply to the first, and `-heat_direct_*` to the second.
    """

    def __init__(self, matrix: PETSc.Mat, nearby: PETSc.Mat) -> None:
        self._matrix, self._residual = matrix, matrix.createVecLeft()
        self._gmres, self._direct = (PETSc.KSP().create(matrix.comm) for _ in range(2))
        self._gmres.setOperators(matrix, nearby)
        self._gmres.setPCSide(PETSc.PC.Side.RIGHT)
        self._gmres.pc.setType("bjacobi")
        self._direct.setOperators(matrix)
        use_mumps(self._direct, "lu")
        for ksp, prefix in (self._gmres, "heat_"), (self._direct, "heat_direct_"):
            ksp.setOptionsPrefix(prefix)
            ksp.setTolerances(rtol=TOLERANCE, atol=0, max_it=ITERATIONS)
            ksp.setFromOptions()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Collective."""
        if self._solves(self._gmres, b, x):
            return
        factorise(self._direct, "the heat problem's matrix")
        if not self._solves(self._direct, b, x):
            raise ConvergenceError(
                f"A linear solve of the heat problem left a residual of {self._residual.norm():.1e} "
                f"in a right-hand side of {b.norm():.1e}. Remove any -heat_* PETSc options."
            )

    def destroy(self) -> None:
        for item in (self._gmres, self._direct, self._residual):
            item.destroy()

    def _solves(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Judged by the true residual: the one that a Krylov method reports can drift from it."""
        ksp.solve(b, x)
        self._matrix.mult(x, self._residual)
        self._residual.axpy(-1, b)
        return self._residual.norm() <= 2 * TOLERANCE * b.norm()
