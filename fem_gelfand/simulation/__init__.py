"""Synthetic records, on discretisations that no inversion uses."""

import fem_gelfand.fem  # noqa: F401  (initialises MPI before PETSc)
