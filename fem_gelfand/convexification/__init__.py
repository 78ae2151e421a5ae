"""Stage 1: the Carleman-weighted functional and its minimiser."""

import fem_gelfand.fem  # noqa: F401  (initialises MPI before PETSc)
