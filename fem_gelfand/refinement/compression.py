"""From the modes of all heat traces to the few hundred numbers that say anything about a."""

from collections.abc import Callable
from functools import partial
from math import ceil, prod

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array, add_product
from fem_gelfand.models.born import BornKernel
from fem_gelfand.refinement.trace_modes import TraceModes
from fem_gelfand.runtime.parallel import joined, share, total
from fem_gelfand.runtime.progress import Progress

BLOCK = 32
"""Sensors whose rows of the Jacobian are formed at once."""
SURPLUS, FEWEST = 12, 3
"""Each trace keeps its strongest combinations: `SURPLUS` times the final count in all, and `FEWEST` or more.

Their power falls about tenfold from one to the next.
"""


class Basis:
    """Orthonormal combinations of the traces' modes. The ranks share the traces; every method is collective.

    Args:
        within: (this rank's traces, kept, modes): orthonormal combinations within each trace.
        across: (this rank's traces * kept, combinations): orthonormal combinations of those.
        mine: Which traces this rank has.
        traces: Their number on all ranks.
    """

    def __init__(self, within: Array, across: Array, mine: Array, traces: int, comm: MPI.Comm) -> None:
        self._across, self._comm, self.shape = across, comm, (traces, within.shape[2])
        layout = within, mine, np.arange(len(within) + 1)
        self._within = sparse.bsr_array(layout, (len(across), prod(self.shape))).tocsr()

    def compress(self, modes: Array) -> Array:
        """From (batch, traces, modes) to (batch, combinations)."""
        kept = self._within @ modes.reshape(len(modes), -1).T
        return total(self._comm, kept.T @ self._across)

    def expand(self, weights: Array) -> Array:
        """The transpose of `compress`."""
        modes = total(self._comm, self._within.T @ (self._across @ weights.T))
        return modes.T.reshape(len(weights), *self.shape)

    def fingerprint(self) -> Array:
        """(combinations, twice as many): fixed random sums, few but enough to tell the combinations apart."""
        rng, size, sums = np.random.default_rng(0), prod(self.shape), 2 * self._across.shape[1]
        places = np.arange(size), rng.permutation(size) % sums
        signs = sparse.csr_array((rng.choice([-1.0, 1.0], size), places), (size, sums))
        return total(self._comm, (self._within @ signs).T @ self._across).T


def leading_modes(
    modes: TraceModes,
    kernel: BornKernel,
    count: int,
    free_offset: bool,
    comm: MPI.Comm,
    progress: Progress,
) -> tuple[Basis, Array]:
    """The leading left singular vectors of the Jacobian at a = 0, by a randomised range finder.

    That Jacobian is never stored: its rows are formed once, a few sensors at a time.

    Args:
        free_offset: Make them blind to a constant in z, that is, to the source's strength.

    Returns:
        At most `count` of them, and the Jacobian in them, on every rank.
    """
    traces, width = modes.data.shape
    kept = min(max(ceil(SURPLUS * count / traces), FEWEST), width)
    # The blocks are dealt in turn, since the Neumann traces come last and cost twice as much.
    mine = np.flatnonzero(np.arange(traces) // BLOCK % comm.size == comm.rank)
    size = len(mine)
    blocks = [slice(i, min(i + BLOCK, size)) for i in range(0, size, BLOCK)]

    rng = np.random.default_rng(0)
    probes = [rng.standard_normal((cells, count), np.float32) for cells in kernel.shape]
    within, sketch = np.empty((size, kept, width)), np.empty((size, kept, count))
    for block in blocks:
        rows = _rows(modes, mine[block], np.eye(width), partial(kernel.of_products, probes)).astype(float)
        within[block] = np.linalg.eigh(rows @ rows.swapaxes(1, 2))[1][..., -kept:].swapaxes(1, 2)
        sketch[block] = within[block] @ rows
        progress.tick(f"  compressing: {block.stop / size / 2:.0%}")

    across, offset = sketch.reshape(-1, count), None
    if free_offset:
        offset = (within @ modes.offset[mine, :, None]).ravel()
        offset /= np.sqrt(comm.allreduce(offset @ offset))
    # Twice, since the Gram matrix loses the orthogonality of the weakest directions.
    across = across @ _orthonormaliser(across, offset, comm)
    turn = _orthonormaliser(across, offset, comm)

    single = np.zeros((across.shape[1], kernel.cells), np.float32)
    for block in blocks:
        rows = _rows(modes, mine[block], within[block], kernel).reshape(-1, kernel.cells)
        add_product(single, across[block.start * kept : block.stop * kept].T.astype(np.float32), rows)
        progress.tick(f"  compressing: {0.5 + block.stop / size / 2:.0%}")
    jacobian = total(comm, single).astype(float)
    cells = jacobian[:, share(kernel.cells, comm.rank, comm.size)]
    turn = turn @ np.linalg.eigh(turn.T @ total(comm, cells @ cells.T) @ turn)[1][:, ::-1]
    part = turn.T[share(turn.shape[1], comm.rank, comm.size)] @ jacobian
    return Basis(within, across @ turn, mine, traces, comm), joined(comm, part)


def _rows(modes: TraceModes, sensors: Array, sums: Array, kernel: Callable[[Array, bool], Array]) -> Array:
    """(sensors, sums, columns): sums of the modes of some traces, whose values and slopes `kernel` gives."""
    sums = np.broadcast_to(sums, (len(sensors), *sums.shape[-2:]))
    rows = (sums @ modes.of_z[sensors]).astype(np.float32) @ kernel(modes.points[sensors], False)
    later = slice(np.searchsorted(sensors, modes.first_neumann), None)
    if len(neumann := sensors[later]):
        of_slope = sums[later] @ modes.of_slope[neumann - modes.first_neumann]
        rows[later] += of_slope.astype(np.float32) @ kernel(modes.points[neumann], True)
    return rows


def _orthonormaliser(columns: Array, offset: Array | None, comm: MPI.Comm) -> Array:
    """Takes the unit vector `offset` out of `columns`, and returns the factor that makes them orthonormal."""
    if offset is not None:
        add_product(columns, -offset[:, None], total(comm, offset @ columns)[None])
    powers, axes = np.linalg.eigh(total(comm, columns.T @ columns))
    kept = powers > 1e-13 * powers[-1]
    return axes[:, kept] / np.sqrt(powers[kept])
