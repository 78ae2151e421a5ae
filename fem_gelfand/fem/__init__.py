"""Meshes, sensors, time bases, and PETSc and MPI helpers."""

# The solver wheel's PETSc must find MPI initialised already.
import mpi4py.MPI  # noqa: F401
