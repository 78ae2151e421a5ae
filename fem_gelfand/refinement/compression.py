"""From the modes of all heat traces to the few hundred numbers that say anything about a."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.fem.parallel import joined, share, total
from fem_gelfand.fem.progress import Progress
from fem_gelfand.problem.arrays import Array, add_product
from fem_gelfand.refinement.born import BornKernel
from fem_gelfand.refinement.trace_modes import TraceModes

BLOCK = 16
"""Sensors whose rows of the Jacobian are formed at once: about what the cache holds in 3-D."""


class Basis:
    """Orthonormal combinations of the traces' modes. The ranks share the traces; every method is collective.

    Args:
        part: (this rank's traces * modes, combinations).
        shape: (traces, modes).
    """

    def __init__(self, part: Array, shape: tuple[int, ...], comm: MPI.Comm) -> None:
        self._part, self.shape, self._comm = part, shape, comm
        mine = share(shape[0], comm.rank, comm.size)
        self._rows = slice(mine.start * shape[1], mine.stop * shape[1])

    def compress(self, modes: Array) -> Array:
        """From (batch, traces, modes) to (batch, combinations)."""
        return total(self._comm, modes.reshape(len(modes), -1)[:, self._rows] @ self._part)

    def expand(self, weights: Array) -> Array:
        """The transpose of `compress`."""
        return joined(self._comm, self._part @ weights.T).T.reshape(len(weights), *self.shape)

    def fingerprint(self) -> Array:
        """(combinations, twice as many): fixed random sums, few but enough to tell the combinations apart."""
        rng, size, sums = np.random.default_rng(0), int(np.prod(self.shape)), 2 * self._part.shape[1]
        places = np.arange(size), rng.permutation(size) % sums
        signs = sparse.csr_array((rng.choice([-1.0, 1.0], size), places), (size, sums))
        return total(self._comm, signs[self._rows].T @ self._part).T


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
    mine, width = share(len(modes.points), comm.rank, comm.size), modes.data.shape[1]
    blocks = [slice(i, min(i + BLOCK, mine.stop)) for i in range(mine.start, mine.stop, BLOCK)]
    places = [slice((b.start - mine.start) * width, (b.stop - mine.start) * width) for b in blocks]

    rng = np.random.default_rng(0)
    probes = [rng.standard_normal((cells, count), np.float32) for cells in kernel.shape]
    basis = np.empty(((mine.stop - mine.start) * width, count))
    for block, place in zip(blocks, places, strict=True):
        basis[place] = _rows(modes, block, partial(kernel.of_products, probes))
        progress.tick(f"  compressing: {place.stop / len(basis) / 2:.0%}")

    offset = modes.offset[mine].ravel() / np.linalg.norm(modes.offset) if free_offset else None
    # Twice, since the Gram matrix loses the orthogonality of the weakest directions.
    basis = basis @ _orthonormaliser(basis, offset, comm)
    turn = _orthonormaliser(basis, offset, comm)

    single = np.zeros((basis.shape[1], kernel.cells), np.float32)
    for block, place in zip(blocks, places, strict=True):
        add_product(single, basis[place].T.astype(np.float32), _rows(modes, block, kernel))
        progress.tick(f"  compressing: {0.5 + place.stop / len(basis) / 2:.0%}")
    jacobian = total(comm, single.astype(float))
    cells = jacobian[:, share(kernel.cells, comm.rank, comm.size)]
    turn = turn @ np.linalg.eigh(turn.T @ total(comm, cells @ cells.T) @ turn)[1][:, ::-1]
    rows = share(turn.shape[1], comm.rank, comm.size)
    return Basis(basis @ turn, modes.data.shape, comm), joined(comm, turn.T[rows] @ jacobian)


def _rows(modes: TraceModes, sensors: slice, kernel: Callable[[Array, bool], Array]) -> Array:
    """(sensors * modes, columns): the modes of some traces, whose values and slopes `kernel` gives."""
    rows = modes.of_z[sensors].astype(np.float32) @ kernel(modes.points[sensors], False)
    if (start := max(sensors.start, modes.first_neumann)) < sensors.stop:
        of_slope = modes.of_slope[start - modes.first_neumann : sensors.stop - modes.first_neumann]
        slopes = kernel(modes.points[start : sensors.stop], True)
        rows[start - sensors.start :] += of_slope.astype(np.float32) @ slopes
    return rows.reshape(-1, rows.shape[-1])


def _orthonormaliser(columns: Array, offset: Array | None, comm: MPI.Comm) -> Array:
    """Takes the unit vector `offset` out of `columns`, and returns the factor that makes them orthonormal."""
    if offset is not None:
        add_product(columns, -offset[:, None], total(comm, offset @ columns)[None])
    powers, axes = np.linalg.eigh(total(comm, columns.T @ columns))
    kept = powers > 1e-13 * powers[-1]
    return axes[:, kept] / np.sqrt(powers[kept])
