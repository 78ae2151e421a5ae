"""From the numbers of all curves to the few hundred combinations that say anything about a."""

from collections.abc import Iterator, Sequence
from math import ceil, prod

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array, add_product
from fem_gelfand.forward.model import Model
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.problem.observations import Observations
from fem_gelfand.runtime.parallel import joined, share, total
from fem_gelfand.runtime.progress import Progress

BLOCK = 32
"""Curves whose rows of the Jacobian are formed at once."""
SURPLUS, FEWEST = 12, 3
"""Each curve keeps its strongest combinations: `SURPLUS` times the final count in all, and `FEWEST` or more.

For heat their power falls about tenfold from one to the next.
"""
FAINTEST, FEWEST_MODES = 0.03, 200
"""Past that many modes, one goes if a unit change of a moves it by less than this share of its noise."""


class Basis:
    """Combinations of the curves' numbers, whose noise is independent and of variance 1.

    The ranks share the curves, and every method is collective.

    Args:
        within: (this rank's curves, kept, m): combinations within each curve.
        across: (this rank's curves * kept, combinations): combinations of those.
        mine: Which curves this rank has.
        curves: Their number on all ranks.
    """

    def __init__(self, within: Array, across: Array, mine: Array, curves: int, comm: MPI.Comm) -> None:
        self._within, self._across, self._mine, self._comm = within, across, mine, comm
        self.shape = (curves, within.shape[2])
        layout = within, mine, np.arange(len(within) + 1)
        self._matrix = sparse.bsr_array(layout, (len(across), prod(self.shape))).tocsr()

    def compress(self, numbers: Array) -> Array:
        """From (batch, curves, m) to (batch, combinations)."""
        kept = self._matrix @ numbers.reshape(len(numbers), -1).T
        return total(self._comm, kept.T @ self._across)

    def expand(self, weights: Array) -> Array:
        """The transpose of `compress`."""
        numbers = total(self._comm, self._matrix.T @ (self._across @ weights.T))
        return numbers.T.reshape(len(weights), *self.shape)

    def jacobian(self, model: Model, observations: Observations, progress: Progress) -> Array:
        """(combinations, cells), from the model's rows. Those are formed a few at a time, and not kept."""
        kept, cells = self._within.shape[1], prod(model.shape)
        single = np.zeros((self._across.shape[1], cells), np.float32)
        for block in _blocks(len(self._mine)):
            curves = self._mine[block]
            rows = model.rows(curves, self._within[block] @ observations.operator[curves])
            weights = self._across[block.start * kept : block.stop * kept].T.astype(np.float32)
            add_product(single, weights, rows.reshape(-1, cells))
            progress.tick(f"  sensitivities: {block.stop / len(self._mine):.0%}")
        return total(self._comm, single).astype(float)

    def turned(self, turn: Array) -> "Basis":
        """With the combinations of these that the columns of `turn` give."""
        return Basis(self._within, self._across @ turn, self._mine, self.shape[0], self._comm)


def probes(shape: Sequence[int], count: int) -> list[Array]:
    """Random coefficients for `Model.sketch`, whose cells are uncorrelated and of variance 1."""
    rng = np.random.default_rng(0)
    return [rng.standard_normal((cells, count), np.float32) for cells in shape]


def sketched(model: Model, curves: Array, weights: Array, factors: Sequence[Array]) -> Array:
    """`Model.sketch` for any number of curves."""
    sketch = np.empty((*weights.shape[:2], factors[0].shape[1]), np.float32)
    for block in _blocks(len(curves)):
        sketch[block] = model.sketch(curves[block], weights[block], factors)
    return sketch


def leading_modes(
    model: Model, observations: Observations, whitening: Whitening, comm: MPI.Comm, progress: Progress
) -> tuple[Basis, Array]:
    """The leading left singular vectors of the whitened rows, by a randomised range finder. Collective.

    Returns:
        At most the model's `most_modes` of them, strongest first, and the Jacobian in them, on every rank.
    """
    curves, width = observations.data.shape
    count = min(model.most_modes, curves * width, 2 * prod(model.shape))
    # A shared unknown is pinned by combinations that a hardly moves, so each curve keeps those too.
    reach = (
        int(np.linalg.matrix_rank(whitening.shared[:: 1 + curves // 50]).max())
        if whitening.shared.size
        else 0
    )
    kept = min(max(ceil(SURPLUS * count / curves), FEWEST) + reach, width)
    # The blocks are dealt in turn, since curves of like cost lie together.
    mine = np.flatnonzero(np.arange(curves) // BLOCK % comm.size == comm.rank)
    factors, shared = probes(model.shape, count), whitening.shared[mine]
    within, sketch = np.empty((len(mine), kept, width)), np.empty((len(mine), kept, count))
    for block in _blocks(len(mine)):
        some = mine[block]
        rows = model.sketch(some, whitening.within[some] @ observations.operator[some], factors).astype(float)
        own, pinning = (x @ x.swapaxes(1, 2) for x in (rows, shared[block]))
        scale = np.einsum("cii->c", own) / (np.einsum("cii->c", pinning) + 1e-100)
        within[block] = np.linalg.eigh(own + scale[:, None, None] * pinning)[1][..., -kept:].swapaxes(1, 2)
        sketch[block] = within[block] @ rows
        progress.tick(f"  compressing: {block.stop / len(mine):.0%}")

    # What is kept of the shared unknowns' directions, whitened anew.
    spread = (within @ shared).reshape(len(mine) * kept, shared.shape[2]) * whitening.sizes
    left, sizes, _ = np.linalg.svd(np.concatenate(comm.allgather(spread)), full_matrices=False)
    left = left[sum(comm.allgather(len(spread))[: comm.rank]) :][: len(spread)]

    def whiten(columns: Array) -> None:
        if sizes.size:
            add_product(columns, -left * Whitening.removed(sizes), total(comm, left.T @ columns))

    across = sketch.reshape(-1, count)
    whiten(across)
    across = across @ _orthonormaliser(across, comm)
    # Twice, since the Gram matrix loses the orthogonality of the weakest directions.
    turn = _orthonormaliser(across, comm)
    whiten(across)
    basis = Basis(within @ whitening.within[mine], across, mine, curves, comm)
    jacobian = basis.jacobian(model, observations, progress)
    cells = jacobian[:, share(jacobian.shape[1], comm.rank, comm.size)]
    powers, axes = np.linalg.eigh(turn.T @ total(comm, cells @ cells.T) @ turn)
    turn = turn @ axes[:, ::-1][:, : max(np.count_nonzero(powers > FAINTEST**2), FEWEST_MODES)]
    part = turn.T[share(turn.shape[1], comm.rank, comm.size)] @ jacobian
    return basis.turned(turn), joined(comm, part)


def _blocks(count: int) -> Iterator[slice]:
    return (slice(i, min(i + BLOCK, count)) for i in range(0, count, BLOCK))


def _orthonormaliser(columns: Array, comm: MPI.Comm) -> Array:
    """The factor that makes `columns` orthonormal, less those that are lost in round-off."""
    powers, axes = np.linalg.eigh(total(comm, columns.T @ columns))
    kept = powers > 1e-13 * powers[-1]
    return axes[:, kept] / np.sqrt(powers[kept])
