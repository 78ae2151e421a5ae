"""The Jacobian of the fitted modes, whose rows the ranks share."""

from collections.abc import Callable, Iterator
from math import prod

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.inference.covariance import Covariance
from fem_gelfand.runtime.parallel import blocks, share, total, transposed_shares

IN_CACHE = 2**17
"""Entries that are turned into double precision at once."""
SLAB = 2**21
"""Entries of all rows that a rank receives at once."""


class Jacobian:
    """J, (modes, parameters): rows in single precision, plus a correction of low rank.

    The data see a part in 10⁵ of the strongest modes, so products are summed in double precision. Arguments
    and results are the same on every rank, and every method is collective.

    Args:
        rows: This rank's `share` of the rows.
        shape: Of the parameters: (images, *cells).
    """

    def __init__(self, rows: Array, modes: int, shape: tuple[int, ...], comm: MPI.Comm) -> None:
        self.rows, self.modes, self.shape, self.comm = rows, modes, shape, comm
        self._mine, self._size = share(modes, comm.rank, comm.size), prod(shape)
        self._left, self._right = np.zeros((0, modes)), np.zeros((0, self._size))
        self._grams: dict[tuple[int, Covariance], Array] = {}
        self._blocks = list(blocks(len(rows), max(IN_CACHE // self._size, 16)))

    def __call__(self, m: Array, precise: bool = True) -> Array:
        """J m, for any leading axes of m. Without `precise` it is quicker, and rounds to single precision."""
        x = m.reshape(*m.shape[: -len(self.shape)], self._size)
        product = np.zeros((*x.shape[:-1], self.modes))
        mine = product[..., self._mine]
        if precise:
            for some in self._blocks:
                mine[..., some] = x @ self.rows[some].astype(float).T
        else:
            mine[:] = x.astype(np.float32) @ self.rows.T
        return total(self.comm, product) + (x @ self._right.T) @ self._left

    def transposed(self, weights: Array, precise: bool = True) -> Array:
        """Jᵀ weights, in the shape of the parameters."""
        mine, part = weights[..., self._mine], np.zeros((*weights.shape[:-1], self._size))
        if precise:
            for some in self._blocks:
                part += mine[..., some] @ self.rows[some].astype(float)
        else:
            part += mine.astype(np.float32) @ self.rows
        product = total(self.comm, part) + (weights @ self._left.T) @ self._right
        return product.reshape(*weights.shape[:-1], *self.shape)

    def norms(self) -> Array:
        """(modes,): of the rows."""
        norms = np.zeros(self.modes)
        norms[self._mine] = np.sqrt(np.einsum("ij,ij->i", self.rows, self.rows))
        return total(self.comm, norms)

    def corrected(self, weights: Array, gradients: Array) -> "Jacobian":
        """Broyden's update: the least change that gives Jᵀw = g for a few `weights` and their `gradients`.

        A row errs in proportion to its length, and the change is measured accordingly.
        """
        other = Jacobian(self.rows, self.modes, self.shape, self.comm)
        errors = (gradients - other.transposed(weights)).reshape(len(weights), -1)
        lengths = np.hypot(1, self.norms())
        sizes = np.linalg.norm(weights * lengths, axis=1, keepdims=True) + 1e-300
        other._left = lengths * np.linalg.pinv(weights * lengths / sizes, 1e-3).T
        other._right, other._grams = errors / sizes, self._grams
        return other

    def gram(self, image: int, covariance: Covariance) -> Array:
        """J C Jᵀ, (modes, modes), for the columns of one image. It is kept for the next call."""
        if (image, covariance) not in self._grams:
            part = np.zeros((self.modes, self.modes))
            for _, slab in self.slabs(image, covariance.root_transposed):
                precise = slab.astype(float)
                part += precise @ precise.T
            self._grams[image, covariance] = total(self.comm, part)
        gram = self._grams[image, covariance]
        if not len(self._right):
            return gram
        right = self._right.reshape(-1, *self.shape)
        spread = np.zeros(right.shape)
        spread[:, image] = covariance(right[:, image])
        inner = spread.reshape(self._right.shape) @ self._right.T
        cross = self._left.T @ (self(spread) - inner @ self._left / 2)
        return gram + cross + cross.T

    def forget(self, covariance: Covariance) -> None:
        """Free what `gram` has kept of one covariance."""
        for key in [key for key in self._grams if key[1] is covariance]:
            del self._grams[key]

    def slabs(self, image: int, transform: Callable[[Array], Array]) -> Iterator[tuple[slice, Array]]:
        """Some of an image's cells on each rank, with all rows' entries there after a `transform` of each."""
        cells, comm = prod(self.shape[1:]), self.comm
        rows, changed = (
            self.rows.reshape(-1, *self.shape)[:, image],
            np.empty((len(self.rows), cells), np.float32),
        )
        for some in self._blocks:
            changed[some] = transform(rows[some].astype(float)).reshape(-1, cells)
        for some in blocks(cells, comm.size * (1 + SLAB // self.modes)):
            mine = share(some.stop - some.start, comm.rank, comm.size)
            place = slice(some.start + mine.start, some.start + mine.stop)
            yield place, transposed_shares(comm, changed[:, some], self.modes)
