"""A fast solver for Kronecker sums, the preconditioner of every tensor-product operator here."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from fem_gelfand.fem.line import along
from fem_gelfand.fem.parallel import share
from fem_gelfand.fem.slabs import Slabs
from fem_gelfand.problem.arrays import Array

LARGEST_CONDITION = 1e13
"""Of the eigenvectors of all axes together: it leaves three digits, enough for a preconditioner."""


def _eigensystem(matrix: Array, scale: float, condition: float) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors and their inverse, of `matrix` plus a little of `scale`.

    Transport makes the eigenvectors all but parallel. A small random perturbation parts them.
    """
    noise = np.random.default_rng(0).standard_normal(matrix.shape) * scale / np.sqrt(len(matrix))
    for size in (1e-4, 1e-3, 1e-2, 3e-2, 1e-1):
        values, vectors = np.linalg.eig(matrix + size * noise)
        inverse = np.linalg.inv(vectors)
        if (abs(vectors) @ abs(inverse).sum(1)).max() < condition:
            break
    return values.astype(complex), vectors.astype(complex), inverse.astype(complex)


class Diagonalisation:
    """Solves with shift I + A1 ⊕ A2 [⊕ A3], to two digits or better, in the axes' eigenvectors."""

    def __init__(self, slabs: Slabs, factors: Sequence[Array], shift: float) -> None:
        self._slabs = slabs
        distinct = {factor.tobytes(): factor for factor in factors}
        condition = LARGEST_CONDITION ** (1 / len(factors))
        systems = {key: _eigensystem(factor, shift, condition) for key, factor in distinct.items()}
        values, vectors, inverses = map(list, zip(*(systems[f.tobytes()] for f in factors), strict=True))

        # The solution is real, so the last axis needs one eigenvalue of each conjugate pair.
        kept = values[-1].imag >= 0
        vectors[-1] = (vectors[-1] * np.where(values[-1].imag > 0, 2, 1))[:, kept]
        values[-1], inverses[-1] = values[-1][kept], inverses[-1][kept]
        self._plain = self._passes(inverses, vectors)
        self._transposed = self._passes([v.T for v in vectors], [w.T for w in inverses])
        rest = reduce(np.add.outer, values[1:]).ravel()
        mine = share(len(rest), slabs.comm.rank, slabs.comm.size)
        self._reciprocal = 1 / (shift + values[0][:, None] + rest[mine])

    @staticmethod
    def _passes(into: list[Array], back: list[Array]) -> tuple[list[Array], list[Array]]:
        """Writes the last axis's matrices for real numbers, as pairs of real and imaginary parts."""
        last_into = np.ascontiguousarray(into[-1].T).view(float).T
        last_back = np.ascontiguousarray(back[-1].conj()).view(float)
        return [*into[:-1], last_into], [*back[:-1], last_back]

    def solve(self, right: Array, transpose: bool = False) -> Array:
        """For a batch of right-hand sides, (batch, *local_shape)."""
        into, back = self._transposed if transpose else self._plain
        middle = range(1 - len(into), -1)
        x = along(into[-1], right, -1).view(complex)
        for axis in middle:
            x = along(into[axis], x, axis)
        shape, rest = x.shape, int(np.prod(x.shape[2:]))
        x = into[0] @ self._slabs.to_pencils(x.reshape(*shape[:2], rest))
        x *= self._reciprocal
        x = self._slabs.from_pencils(back[0] @ x, rest).reshape(shape)
        for axis in middle:
            x = along(back[axis], x, axis)
        return along(back[-1], x.view(float), -1)
