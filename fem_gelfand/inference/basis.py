"""The modes as combinations of the curves' numbers, and their Jacobian."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array, add_product
from fem_gelfand.forward.model import BLOCK
from fem_gelfand.inference.jacobian import Jacobian
from fem_gelfand.inference.likelihood import Likelihood
from fem_gelfand.runtime.parallel import blocks, joined, share, total
from fem_gelfand.runtime.progress import Progress

DEPTH = 256
"""Rows that are added to the Jacobian at once: enough for the product to outweigh its memory traffic."""


@dataclass(frozen=True, eq=False)
class Combinations:
    """Of the numbers of one rank's curves: first within each curve, then within each block of curves.

    Attributes:
        curves: Which they are.
        within: (curves, kept, m).
        mixes: (any, the block's curves × kept) for each `BLOCK` of curves; or none, to keep them all.
    """

    curves: Array
    within: Array
    mixes: Sequence[Array] = ()

    def __call__(self, numbers: Array) -> Array:
        """From (these curves, m, j) to (combinations, j)."""
        kept = (self.within @ numbers).reshape(self.within[..., 0].size, numbers.shape[2])
        return self._mixing @ kept if self.mixes else kept

    def transposed(self, weights: Array) -> Array:
        """From (combinations, j) to (these curves, m, j)."""
        kept = self._mixing.T @ weights if self.mixes else weights
        return self.within.mT @ kept.reshape(*self.within.shape[:2], weights.shape[1])

    def rows(self, likelihood: Likelihood, block: int) -> Array:
        """The gradients of one block's combinations."""
        some = slice(block * BLOCK, (block + 1) * BLOCK)
        weights = self.within[some] @ likelihood.observations.operator[self.curves[some]]
        rows = likelihood.model.rows(self.curves[some], weights).reshape(weights[..., 0].size, -1)
        return self.mixes[block].astype(np.float32) @ rows if self.mixes else rows

    @cached_property
    def _mixing(self) -> sparse.csr_array:
        return sparse.block_diag([sparse.coo_array(mix) for mix in self.mixes], "csr")


class Basis:
    """Combinations of the curves' numbers, whose noise is independent and of variance 1.

    The ranks share the curves, and every method is collective.

    Args:
        across: (this rank's combinations, modes), in single precision.
        strengths: For each image: how far a change of norm 1 can move the strongest mode.
    """

    def __init__(
        self, likelihood: Likelihood, mine: Combinations, across: Array, strengths: Array, comm: MPI.Comm
    ) -> None:
        self._likelihood, self._mine, self._across, self._comm = likelihood, mine, across, comm
        self.modes, self.strengths = across.shape[1], strengths

    def compress(self, numbers: Array) -> Array:
        """From (curves, m) to (modes,)."""
        kept = self._mine(numbers[self._mine.curves, :, None])[:, 0].astype(np.float32)
        return total(self._comm, (kept @ self._across).astype(float))

    def expand(self, weights: Array) -> Array:
        """The transpose of `compress`, for a batch."""
        numbers = np.zeros((*self._likelihood.observations.data.shape, len(weights)))
        numbers[self._mine.curves] = self._mine.transposed(self._across @ weights.T.astype(np.float32))
        return np.moveaxis(total(self._comm, numbers), -1, 0)

    def jacobian(self, progress: Progress) -> Jacobian:
        """From the model's rows. Each rank forms a few at a time, and all add them to their own modes."""
        likelihood, comm, span = self._likelihood, self._comm, self._likelihood.model.span
        modes, size = share(self.modes, comm.rank, comm.size), likelihood.shape[0] * span.size
        result, done = np.zeros((modes.stop - modes.start, size), np.float32), 0
        mine = range(-(-len(self._mine.curves) // BLOCK))
        most, depth = (comm.allreduce(x, MPI.MAX) for x in (len(mine), len(self._across)))
        for some in blocks(most, max(DEPTH * most // depth, 1)):
            rows = np.concatenate([result[:0], *(self._mine.rows(likelihood, x) for x in mine[some])])
            weights, done = joined(comm, self._across[done : done + len(rows)]), done + len(rows)
            add_product(result, weights[:, modes].T.copy(), joined(comm, rows))
            progress.tick(f"  sensitivities: {some.stop / most:.0%}")
        return Jacobian(result, self.modes, likelihood.shape, comm, span)
