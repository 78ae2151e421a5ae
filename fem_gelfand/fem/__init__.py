"""Meshes, sensors, tensor-product elements, and PETSc and MPI helpers."""

from fem_gelfand.runtime.installation import require_solver

require_solver()
