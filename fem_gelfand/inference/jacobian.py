"""The Jacobian of the fitted modes, whose rows the ranks share."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.span import Span
from fem_gelfand.inference.covariance import Covariance
from fem_gelfand.runtime.parallel import blocks, joined, share, total

IN_CACHE = 2**17
"""Entries that are transformed, or turned into double precision, at once."""
BATCH = 2**21
"""Entries of the rows or images that pass between the ranks at once."""


class Jacobian:
    """J, (modes, parameters): rows in single precision, plus a correction of low rank.

    The data see a part in 10⁵ of the strongest modes, so products are summed in double precision, which
    PETSc's matrices could do only at twice the memory. Arguments and results are the same on every rank, and
    every method is collective.

    Args:
        rows: This rank's `share` of the rows, each as the images' coordinates in the `span`.
        shape: Of the parameters: (images, *cells).
    """

    def __init__(
        self, rows: Array, modes: int, shape: tuple[int, ...], comm: MPI.Comm, span: Span | None = None
    ) -> None:
        self.rows, self.modes, self.shape, self.comm = rows, modes, shape, comm
        self.span = span or Span(shape[1:])
        self._mine, self._size = share(modes, comm.rank, comm.size), rows.shape[1]
        self._left, self._right = np.zeros((0, modes)), np.zeros((0, self._size))
        self._grams: dict[tuple[int, Covariance], Array] = {}
        self._spectrum: tuple[object, Array, Array] | None = None

    def __call__(self, m: Array) -> Array:
        """J m, for any leading axes of m."""
        return self.times(self.span.coordinates(m))

    def transposed(self, weights: Array) -> Array:
        """Jᵀ weights, in the shape of the parameters."""
        return self.span.cells(self.combined(weights))

    def times(self, coordinates: Array) -> Array:
        """J m from m's coordinates. If those are in single precision, so is the sum, which is quicker."""
        x = coordinates.reshape(*coordinates.shape[: -len(self.shape)], self._size)
        product = np.zeros((*x.shape[:-1], self.modes))
        for some in self._blocks(x):
            product[..., self._mine][..., some] = x @ self.rows[some].astype(x.dtype, copy=False).T
        return total(self.comm, product) + (x @ self._right.T) @ self._left

    def combined(self, weights: Array) -> Array:
        """The coordinates of Jᵀ weights, summed in the precision of the `weights`."""
        mine, part = weights[..., self._mine], np.zeros((*weights.shape[:-1], self._size), weights.dtype)
        for some in self._blocks(weights):
            part += mine[..., some] @ self.rows[some].astype(part.dtype, copy=False)
        product = total(self.comm, part)
        if len(self._left):
            product += (weights @ self._left.T) @ self._right
        return product.reshape(*weights.shape[:-1], self.shape[0], *self.span.shape)

    def norms(self) -> Array:
        """(modes,): of the rows."""
        return joined(self.comm, np.sqrt(np.einsum("ij,ij->i", self.rows, self.rows), dtype=float))

    def corrected(self, weights: Array, gradients: Array) -> "Jacobian":
        """Broyden's update: the least change that gives Jᵀw = g for a few `weights` and their `gradients`.

        A row errs in proportion to its length, and the change is measured accordingly.
        """
        other = Jacobian(self.rows, self.modes, self.shape, self.comm, self.span)
        errors = (self.span.coordinates(gradients) - other.combined(weights)).reshape(len(weights), -1)
        lengths = np.hypot(1, self.norms())
        sizes = np.linalg.norm(weights * lengths, axis=1, keepdims=True) + 1e-300
        other._left = lengths * np.linalg.pinv(weights * lengths / sizes, 1e-3).T
        other._right, other._grams = errors / sizes, self._grams
        return other

    def gram(self, image: int, covariance: Covariance) -> Array:
        """J C Jᵀ, (modes, modes), for the columns of one image. It is kept for the next call."""
        if (image, covariance) not in self._grams:
            self._grams[image, covariance] = self._gram_of_rows(image, covariance)
        gram = self._grams[image, covariance]
        if not len(self._right):
            return gram
        right = self._right.reshape(-1, self.shape[0], *self.span.shape)
        spread = np.zeros(right.shape)
        spread[:, image] = covariance.within(self.span)(right[:, image])
        inner = spread.reshape(self._right.shape) @ self._right.T
        cross = self.times(spread) - inner @ self._left / 2
        return gram + np.r_[self._left, cross].T @ np.r_[cross, self._left]

    def spectrum(self, factors: Array, covariances: Sequence[Covariance]) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of Σ factor J C Jᵀ over the images. The last are kept."""
        key = factors.tolist(), list(covariances)
        if self._spectrum is None or self._spectrum[0] != key:
            gram, self._spectrum = np.zeros((self.modes, self.modes)), None
            for image in np.flatnonzero(factors).tolist():
                gram += factors[image] * self.gram(image, covariances[image])
            powers, axes = np.linalg.eigh(gram)
            self._spectrum = key, powers.clip(0), axes
        return self._spectrum[1:]

    def forget(self, covariance: Covariance) -> None:
        """Free what `gram` has kept of one covariance."""
        for key in [key for key in self._grams if key[1] is covariance]:
            del self._grams[key]

    def _blocks(self, factor: Array) -> list[slice]:
        """Of this rank's rows, for a product in the precision of `factor`."""
        if factor.dtype == self.rows.dtype:
            return [slice(None)]
        return list(blocks(len(self.rows), max(IN_CACHE // self._size, 16)))

    def _gram_of_rows(self, image: int, covariance: Covariance) -> Array:
        """Each rank applies C to a block of its rows, and all multiply those by their own later rows."""
        comm, span, spread = self.comm, self.span, covariance.within(self.span)
        rows, places = self.rows.reshape(-1, self.shape[0], span.size)[:, image], np.arange(self.modes)
        half, width = np.zeros((self.modes, self.modes)), int(np.clip(BATCH // span.size, 32, 128))
        cuts = list(blocks(-(-self.modes // comm.size), width))
        for first, block in enumerate(cuts):
            mine = rows[block].astype(float).reshape(-1, *span.shape)
            for some in blocks(len(mine), max(IN_CACHE // int(np.prod(self.shape[1:])), 1)):
                mine[some] = spread(mine[some])
            theirs, columns = (
                joined(comm, mine.reshape(-1, span.size)),
                joined(comm, places[self._mine][block]),
            )
            for later in cuts[first:]:
                products = rows[later].astype(float) @ theirs.T
                half[self._mine][later, columns] = products / (2 if later == block else 1)
        half = total(comm, half)
        return half + half.T
