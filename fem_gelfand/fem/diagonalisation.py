"""A fast solver for Kronecker sums, the preconditioner of every tensor-product operator here."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from math import isqrt, prod

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import along
from fem_gelfand.fem.slabs import Slabs
from fem_gelfand.runtime.parallel import share

LARGEST_CONDITION = 1e13
"""Of the eigenvectors of all axes together: it leaves three digits, enough for a preconditioner."""
SINGLE_CONDITION = {2: 2e7, 3: 2e8}
"""The same for single precision, by dimension. The bound on the round-off is looser in 3-D."""


@lru_cache(maxsize=128)
def _eigensystem(entries: bytes, scale: float, condition: float) -> tuple[Array, Array, Array, float]:
    """Eigenvalues, eigenvectors, their inverse and their condition, of a matrix plus a little of `scale`.

    Transport makes the eigenvectors all but parallel. A small random perturbation parts them. Axes and
    sources that lie alike share the result.
    """
    matrix = np.frombuffer(entries).reshape(isqrt(len(entries) // 8), -1)
    noise = np.random.default_rng(0).standard_normal(matrix.shape) * scale / np.sqrt(len(matrix))
    for size in (1e-4, 1e-3, 1e-2, 3e-2, 1e-1):
        values, vectors = np.linalg.eig(matrix + size * noise)
        inverse = np.linalg.inv(vectors)
        if (found := float((abs(vectors) @ abs(inverse).sum(1)).max())) < condition:
            break
    return values.astype(complex), vectors.astype(complex), inverse.astype(complex), found


class Diagonalisation:
    """Solves with shift I + A1 ⊕ A2 [⊕ A3], to two digits or better, in the axes' eigenvectors.

    Args:
        rough: Whether two digits are all that is wanted, so that single precision may serve.
    """

    def __init__(self, slabs: Slabs, factors: Sequence[Array], shift: float, rough: bool = False) -> None:
        self._slabs, self._shift = slabs, shift
        condition = LARGEST_CONDITION ** (1 / len(factors))
        self._values, self._vectors, self._inverses, conditions = zip(
            *(_eigensystem(f.tobytes(), float(shift), condition) for f in factors), strict=True
        )
        single = rough and prod(conditions) < SINGLE_CONDITION[len(factors)]
        self._real, self._complex = map(np.dtype, ("f4", "c8") if single else ("f8", "c16"))
        self._passes: dict[tuple[bool, bool], tuple[list[Array], list[Array]]] = {}
        self._reciprocals: dict[bool, Array] = {}

    def solve(self, right: Array, transpose: bool = False) -> Array:
        """For a batch of right-hand sides, (batch, *local_shape).

        The operator is real. So two of them can go through as one complex array; otherwise the last axis
        needs only one eigenvalue of each conjugate pair.
        """
        half, paired = len(right) // 2, len(right) % 2 == 0
        if (transpose, paired) not in self._passes:
            self._prepare(transpose, paired)
        into, back = self._passes[transpose, paired]
        if paired:
            x = np.empty((half, *right.shape[1:]), self._complex)
            x.real, x.imag = right[:half], right[half:]
            x = along(into[-1], x, -1)
        else:
            x = along(into[-1], right.astype(self._real, copy=False), -1).view(self._complex)
        middle = range(1 - len(into), -1)
        for axis in middle:
            x = along(into[axis], x, axis)
        shape, rest = x.shape, prod(x.shape[2:])
        x = into[0] @ self._slabs.to_pencils(x.reshape(*shape[:2], rest))
        x *= self._reciprocals[paired]
        x = self._slabs.from_pencils(back[0] @ x, rest).reshape(shape)
        for axis in middle:
            x = along(back[axis], x, axis)
        if paired:
            x = along(back[-1], x, -1)
            return np.concatenate([x.real, x.imag], dtype=float)
        return along(back[-1], x.view(self._real), -1).astype(float, copy=False)

    def _prepare(self, transpose: bool, paired: bool) -> None:
        values, vectors, inverses = list(self._values), list(self._vectors), list(self._inverses)
        if not paired:
            kept = values[-1].imag >= 0
            vectors[-1] = (vectors[-1] * np.where(values[-1].imag > 0, 2, 1))[:, kept]
            values[-1], inverses[-1] = values[-1][kept], inverses[-1][kept]
        passes = ([v.T for v in vectors], [w.T for w in inverses]) if transpose else (inverses, vectors)
        into, back = ([m.astype(self._complex) for m in matrices] for matrices in passes)
        if not paired:
            # For real numbers: as pairs of real and imaginary parts.
            into[-1] = np.ascontiguousarray(into[-1].T).view(self._real).T
            back[-1] = np.ascontiguousarray(back[-1].conj()).view(self._real)
        self._passes[transpose, paired] = into, back
        if paired not in self._reciprocals:
            rest = reduce(np.add.outer, values[1:]).ravel()
            mine = share(len(rest), self._slabs.comm.rank, self._slabs.comm.size)
            self._reciprocals[paired] = (1 / (self._shift + values[0][:, None] + rest[mine])).astype(
                self._complex
            )
