"""From a coefficient to the field at the sensors, with derivatives."""

import fem_gelfand.fem  # noqa: F401  (initialises MPI before PETSc)
