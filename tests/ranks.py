"""Run a command on several MPI ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Other tests run beside these ranks, so one that waits must give up its core: for MPICH, and for Open MPI.
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


def on_ranks(ranks, *arguments, timeout=600):
    """Run `python *arguments` under mpirun, with the checkout and tests/ importable."""
    launcher = shutil.which("mpirun", path=str(Path(sys.executable).parent)) or "mpirun"
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
    environment = YIELDING | os.environ | {"PYTHONPATH": path}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout)
