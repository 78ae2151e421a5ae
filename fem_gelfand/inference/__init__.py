"""Stage 2: the forward model fitted to the data, and how far to trust the fit."""

import fem_gelfand.fem  # noqa: F401  (initialises MPI before PETSc)
