"""What every test shares."""

import os

# Before NumPy loads. The tests run side by side, and idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Commands buffer their output as they do for a user.
os.environ.pop("PYTHONUNBUFFERED", None)

from hypothesis import settings  # noqa: E402

import fem_gelfand.fem  # noqa: E402, F401  (starts MPI and PETSc in the order that they need)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
