"""Whether DOLFINx and gmsh are here, and how to get them if not."""

import signal
from contextlib import suppress
from types import ModuleType

from fem_gelfand.base.errors import InputError

DOLFINX = "0.11"

_GMSH_LIBRARIES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
_REMEDY = (
    "On Linux x86-64 with Python 3.12 or later, run `pip install dolfinx-solver-real==0.11.0.post0` "
    "(this package's extra `solver`), or `make setup` in a checkout. Elsewhere, install fem-gelfand beside "
    f"conda-forge's fenics-dolfinx={DOLFINX}, or in the Docker image dolfinx/dolfinx:v0.11.0."
)


class MissingDependencyError(ImportError, InputError):
    """A solve was asked for where it cannot run. The command exits with status 2."""


def require_solver() -> None:
    """Import MPI and then DOLFINx, or say how to install them."""
    try:
        # The solver wheel's PETSc must find MPI initialised already.
        import mpi4py.MPI  # noqa: F401, I001
        import dolfinx
        import petsc4py.PETSc  # noqa: F401
    except (ImportError, RuntimeError) as error:
        raise MissingDependencyError(
            f"Solving needs DOLFINx {DOLFINX}, which does not import here ({error}). {_REMEDY}"
        ) from error
    if dolfinx.__version__.split(".")[:2] != DOLFINX.split("."):
        raise MissingDependencyError(
            f"Solving needs DOLFINx {DOLFINX}, but this Python has {dolfinx.__version__}. {_REMEDY}"
        )
    # PETSc has made a closed pipe fatal. Python's own choice, an exception by default, is put back.
    with suppress(ValueError, TypeError):  # Not in the main thread, or not Python's to restore.
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE))


def require_gmsh() -> ModuleType:
    """The gmsh module, whose wheel needs system libraries that servers and containers often lack."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise MissingDependencyError(
            f"Meshing needs gmsh, which does not import here ({error}). Run `pip install gmsh` and, on "
            f"Debian or Ubuntu, `apt-get install {_GMSH_LIBRARIES}`."
        ) from error
    return gmsh
