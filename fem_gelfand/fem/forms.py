"""Form compilation that survives a killed run, shares its cache with live ones, and says why it fails."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import cffi
import numpy as np
import ufl
from dolfinx import fem, jit
from mpi4py import MPI

from fem_gelfand.runtime.installation import MissingDependencyError

# The flags are part of a cached file's name. With this one, only processes that take our lock write ours.
MARK = "-DFEM_GELFAND"


def compiled(form: ufl.Form, **arguments: Any) -> fem.Form:
    """`fem.form`. Collective.

    Raises:
        MissingDependencyError: On every rank, if the compiler or the cache fails on any.
    """
    options = jit.get_options()
    options["cffi_extra_compile_args"] = [*options["cffi_extra_compile_args"], MARK]
    # Each rank for itself: no lock is then held during a collective call, and nodes may have separate caches.
    failures = form.ufl_domains()[0].ufl_cargo().comm.allgather(_fill_cache(form, options))
    if failure := next(filter(None, failures), None):
        raise MissingDependencyError(failure)
    return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF, **arguments)


def _fill_cache(form: ufl.Form, options: dict[str, Any]) -> str | None:
    """Compile the form unless it is cached. Returns the message of any failure."""

    def attempt(**changes: Any) -> None:
        jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options | changes)

    cache, handlers = options["cache_dir"], logging.root.handlers.copy()
    try:
        with _locked(cache / f"fem-gelfand-{form.signature()[:40]}.lock") as is_alone:
            try:
                attempt(timeout=1) if is_alone else attempt()
            except TimeoutError as error:
                unfinished = re.search(r"remove (.+libffcx_\w+\.c)\)", str(error))
                if not (is_alone and unfinished):
                    return f"Another process is compiling a form, or was killed while it did. {error}"
                # Its writer no longer holds the lock, and so has died.
                Path(unfinished[1]).unlink()
                attempt()
    except OSError as error:
        return (
            f"The cache of compiled forms, {cache}, cannot be written ({error.strerror or error}). "
            "Set XDG_CACHE_HOME to a folder that you may write to and that has free space."
        )
    except cffi.VerificationError as error:
        return (
            f"The C compiler, which DOLFINx needs for its forms, is missing or failed ({error}). Install it "
            "and Python's headers (on Debian or Ubuntu: apt-get install gcc libc6-dev python3-dev), or name "
            f"it in CC. It also needs free space in {cache}."
        )
    except ImportError as error:
        return (
            f"A compiled form does not load ({error}). Delete {cache}, or set XDG_CACHE_HOME to a folder "
            "from which programs may run."
        )
    finally:
        logging.root.handlers = handlers  # FFCx takes them away, and gives them back only on success.
    return None


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Wait for a lock that ends with its holder. Gives False where the file system offers none."""
    with ExitStack() as stack:
        is_held = False
        with suppress(OSError, ImportError):
            import fcntl

            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
            is_held = True
        yield is_held
