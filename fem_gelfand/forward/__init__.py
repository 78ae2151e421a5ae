"""From a coefficient to boundary traces."""

import fem_gelfand.fem  # noqa: F401  (initialises MPI before PETSc)
