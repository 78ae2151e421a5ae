"""A body's file read or meshed by a child process, so that gmsh can neither end, hang nor change ours."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing.cells import Cells
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.meshing.staging import staged
from fem_gelfand.runtime.installation import require_gmsh

SECONDS = 900
"""The longest that gmsh may take. The largest mesh that is allowed takes a tenth of it."""
LAUNCHER = ("PMI_", "PMIX_", "OMPI_", "HYDRA_")
"""A gmsh that is built with MPI would take the child for one of our ranks."""


class GmshError(InputError):
    """gmsh's own words, which do not yet name the body."""


def read(path: Path, grading: Grading) -> Cells:
    """The mesh in a file, or ours of the geometry in it. Not collective."""
    require_gmsh()
    with tempfile.TemporaryDirectory(prefix="fem-gelfand-") as folder:
        try:
            return _ask(staged(path, Path(folder)), grading, Path(folder))
        except (GmshError, OSError) as error:
            cause = re.sub(rf"{re.escape(folder)}/\w+/", "", str(error))
            raise InputError(
                f"The body {path} cannot be read or meshed: {cause}. Check it in gmsh."
            ) from None


def _ask(file: Path, grading: Grading, folder: Path) -> Cells:
    (folder / "request").write_bytes(pickle.dumps((file, grading)))
    environment = {name: value for name, value in os.environ.items() if not name.startswith(LAUNCHER)}
    environment |= {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", f"{__package__}.worker", str(folder)]
    with (
        open(folder / "log", "wb") as log,
        # Its own session keeps Ctrl-C from it. It ends when its input closes, and so with us.
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment, start_new_session=True
        ) as child,
    ):
        try:
            child.wait(SECONDS)
        except subprocess.TimeoutExpired:
            raise GmshError(f"gmsh had not finished after {SECONDS:g} s") from None
        finally:
            child.kill()
    if child.returncode or not (folder / "answer").exists():
        last = (folder / "log").read_text(errors="replace").strip().splitlines()[-1:]
        raise GmshError(", ".join([f"gmsh ended with status {child.returncode}", *last]))
    answer = pickle.loads((folder / "answer").read_bytes())
    if isinstance(answer, Exception):
        raise answer
    return answer
