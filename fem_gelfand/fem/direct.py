"""Sparse direct solves."""

from petsc4py import PETSc


def use_mumps(ksp: PETSc.KSP, factorisation: str) -> None:
    """Precondition by "lu" or "cholesky". The operator must be set."""
    ksp.pc.setType(factorisation)
    ksp.pc.setFactorSolverType("mumps")
    # On several ranks MUMPS underestimates its workspace by more than its default margin of 20%.
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(14, 200)
