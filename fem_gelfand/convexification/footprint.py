"""An estimate of stage 1's memory on a box, before any is taken. LU factors on a ball need more."""

from mpi4py import MPI

from fem_gelfand.problem.settings import Convexification
from fem_gelfand.runtime.memory import LIBRARIES, Need, require

SHARED, EACH = 100, 130
"""In fields of one source, at 1% noise: the mesh and GMRES; and a source's matrices and low-rank factor."""


def check_memory(sources: int, dim: int, settings: Convexification, comm: MPI.Comm) -> None:
    """Refuse a grid that a machine cannot hold. Collective."""

    def need(nodes: int) -> Need:
        return Need(LIBRARIES, 8 * nodes**dim * settings.time_levels * (SHARED + EACH * sources))

    require(need, settings.nodes, range(settings.nodes, 3, -1), "ask for `--nodes {}`", comm)
