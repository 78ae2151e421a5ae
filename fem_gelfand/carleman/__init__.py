"""Carleman-weighted least squares for any equation in UFL. Nothing here knows of Gelfand's problem.

A *field* is an array (..., this rank's nodes, components) of a Lagrange function's values. Whatever takes
one is collective.
"""

import fem_gelfand.fem  # noqa: F401  (initialises MPI before PETSc)
