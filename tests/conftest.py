"""What every test shares."""

import mpi4py.MPI  # noqa: F401  (the solver wheel's PETSc must find MPI initialised already)
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
