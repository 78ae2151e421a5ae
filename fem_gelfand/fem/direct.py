"""Sparse direct solves. PETSc does not raise when a factorisation fails: it fills the solution with inf."""

from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.runtime.installation import MissingDependencyError

_REASON = PETSc.PC.FailedReason
_CAUSES = {
    _REASON.FACTOR_STRUCT_ZEROPIVOT: "the matrix is singular",
    _REASON.FACTOR_NUMERIC_ZEROPIVOT: "the matrix is singular",
    _REASON.FACTOR_OUTMEMORY: "memory ran out",
}


def use_mumps(ksp: PETSc.KSP, factorisation: str) -> None:
    """Precondition by "lu" or "cholesky". The operator must be set."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise MissingDependencyError("This PETSc was built without MUMPS. Install one that has it.")
    ksp.pc.setType(factorisation)
    ksp.pc.setFactorSolverType("mumps")
    # On several ranks MUMPS underestimates its workspace by more than its default margin of 20%.
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(14, 200)


def factorise(ksp: PETSc.KSP, what: str) -> None:
    """Set up the preconditioner for the matrix as it is now, unless it is up to date or reused. Collective.

    Args:
        what: The matrix in words, such as "the heat problem's matrix".

    Raises:
        ConvergenceError: On every rank, if that failed on any.
    """
    ksp.setUp()
    ksp.pc.setUp()  # Only this notices new entries in the matrix.
    reason = ksp.comm.tompi4py().allreduce(abs(ksp.pc.getFailedReason()), MPI.MAX)
    if reason:
        cause = _CAUSES.get(reason, f"PETSc's PCFailedReason is {reason}")
        if ksp.pc.getFactorSolverType() == "mumps":
            cause += f"; MUMPS error {ksp.pc.getFactorMatrix().getMumpsInfog(1)}"
        remedy = (
            "Use a coarser grid, more ranks or a larger machine"
            if reason == _REASON.FACTOR_OUTMEMORY
            else "Look for extreme values in the input and the settings"
        )
        raise ConvergenceError(
            f"Factorising {what} failed ({cause}). {remedy}, and remove any PETSc options."
        )
