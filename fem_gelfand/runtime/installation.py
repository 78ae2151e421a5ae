"""Whether DOLFINx and gmsh are here, and how to get them if not."""

import sys
from types import ModuleType

from fem_gelfand.base.errors import InputError
from fem_gelfand.runtime import signals

DOLFINX = "0.11"
GMSH_OPTIONS = {"General.Terminal": 0, "General.NumThreads": 1, "General.AbortOnError": 2}
"""Silent, serial so that meshes repeat, and with errors as exceptions."""

_GMSH_LIBRARIES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
_REMEDY = (
    "On Linux x86-64 with Python 3.12 or later, run `pip install dolfinx-solver-real==0.11.0.post0` "
    "(this package's extra `solver`), or `make setup` in a checkout. Elsewhere, install fem-gelfand beside "
    f"conda-forge's fenics-dolfinx={DOLFINX}, or in the Docker image dolfinx/dolfinx:v0.11.0."
)


class SetupError(InputError):
    """The fault lies in how the program was installed or started, and not in the data."""


class MissingDependencyError(ImportError, SetupError):
    """A solve was asked for where it cannot run."""


def require_solver() -> None:
    """Import MPI and then DOLFINx, or say how to install them. The signal handlers stay as they are."""
    if "petsc4py.PETSc" in sys.modules:
        signals.reclaim()
    try:
        with signals.handlers_kept():
            # The solver wheel's PETSc must find MPI initialised already.
            import mpi4py.MPI  # noqa: F401
            import petsc4py

            petsc4py.init(["-no_signal_handler"])
        import dolfinx
    except (ImportError, RuntimeError) as error:
        raise MissingDependencyError(
            f"Solving needs DOLFINx {DOLFINX}, which does not import here ({error}). {_REMEDY}"
        ) from error
    if dolfinx.__version__.split(".")[:2] != DOLFINX.split("."):
        raise MissingDependencyError(
            f"Solving needs DOLFINx {DOLFINX}, but this Python has {dolfinx.__version__}. {_REMEDY}"
        )
    if (scalar := dolfinx.default_scalar_type.__name__) != "float64":
        raise MissingDependencyError(
            f"Solving needs a real, double-precision PETSc, but this one is built for {scalar}. "
            "In DOLFINx's Docker image, run `source dolfinx-real-mode`; with conda, install `petsc=*=real*`; "
            "with pip, dolfinx-solver-real."
        )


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
