"""The Gauss-Newton metric without a factorisation, at a cost near to linear in the unknowns.

The Hessian is AᵀPA + BᵀB, where A is the derivative of N, P the weights of its variation and of |∇a|², and
B the derivative of the flux's mismatch. With the residual Az as the unknown it becomes P + CᵀC, C = BA⁻¹.
A is a heat operator, which a sweep through time preconditions; P has an explicit inverse; and C matters in
only the few directions that the data determine, which block Golub-Kahan bidiagonalisation finds.
"""

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.fem.diagonalisation import Diagonalisation
from fem_gelfand.fem.krylov import Krylov, Product
from fem_gelfand.runtime.parallel import total
from fem_gelfand.runtime.progress import Progress

NEGLIGIBLE = 12.0
"""Directions in which CᵀC is less than this times P are left to the minimiser."""
MOST_DIRECTIONS = 600
BLOCK = 4
"""Directions that are found together, and so share the messages between the ranks."""


class SweepMetric:
    """The inverse of an approximate Gauss-Newton Hessian at `x`."""

    def __init__(self, functional: Functional, x: PETSc.Vec, progress: Progress) -> None:
        self._functional, self._comm = functional, functional.comm
        levels, slabs, lines = functional.levels, functional.slabs, functional.lines
        self._interior, mismatch = map(Product, functional.linearised(x))
        self._krylov = Krylov(self._comm, "sweep_")
        self._lower = np.tril(levels.derivative)
        self._inverses = [
            Diagonalisation(slabs, [line.operator(t)[1:-1, 1:-1] for line in lines], self._lower[i, i])
            for i, t in enumerate(levels.times)
        ]
        self._poisson = Diagonalisation(slabs, [line.diffusion[1:-1, 1:-1] for line in lines], 0.0)
        try:
            self._directions, self._factor, left_out = self._informative(mismatch, progress)
        finally:
            mismatch.destroy()
        # In the directions left out the Hessian is up to 1 + left_out times this one.
        self.damping = min(1.0, 1.5 / (1 + left_out))

    def apply(self, pc: PETSc.PC | None, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        r = self._covariance(self._solve(gradient.array_r[None], 1e-6, transpose=True))
        weights = cho_solve(self._factor, total(self._comm, self._directions @ r[0]))
        step.array_w[:] = self._solve(r - self._covariance(weights[None] @ self._directions), 1e-5)[0]

    def destroy(self) -> None:
        self._interior.destroy()
        self._krylov.destroy()

    def _informative(self, mismatch: Product, progress: Progress) -> tuple[Array, tuple[Array, bool], float]:
        """Z = UᵀC for the leading left singular vectors U, and the factor of Woodbury's I + Z P⁻¹ Zᵀ.

        Also the size of CᵀC over P in the last directions.
        """
        (rows, all_rows), (columns, _) = mismatch.matrix.getSizes()
        width = min(BLOCK, all_rows - 1)
        most = min(MOST_DIRECTIONS, all_rows - 1) // width * width
        left, right, gram = np.empty((most, rows)), np.empty((most, columns)), np.eye(most)
        block = np.random.default_rng(self._comm.rank).standard_normal((width, rows))
        for first in range(0, most, width):
            for j, u in enumerate(block, first):
                for _ in range(2):
                    u -= total(self._comm, left[:j] @ u) @ left[:j]
                left[j] = u / np.sqrt(self._comm.allreduce(u @ u))
            new = slice(first, count := first + width)
            right[new] = self._solve(mismatch(left[new], transpose=True), 1e-4, transpose=True)
            directions = self._covariance(right[new])
            gram[new, :count] += total(self._comm, directions @ right[:count].T)
            size = float(gram.diagonal()[new].max() - 1)
            if first and size < NEGLIGIBLE:
                break
            block = mismatch(self._solve(directions, 1e-2))
            progress.tick(f"  metric: {count} directions, down to {size:.3g} of {NEGLIGIBLE:g}")
        return right[:count], cho_factor(gram[:count, :count], lower=True), size

    def _covariance(self, batch: Array) -> Array:
        """P⁻¹, for (batch, unknowns)."""
        functional, weights = self._functional, self._functional.levels.weights
        r = batch.reshape(len(batch), functional.slabs.local_size, len(weights))
        mean = (r @ np.ones(len(weights)))[..., None]
        a = self._poisson.solve(mean.reshape(len(r), *functional.slabs.local_shape)).reshape(mean.shape)
        variation = (r / weights - mean) / functional.carleman[:, None]
        return (variation + a / (functional.alpha * functional.volume)).reshape(batch.shape)

    def _solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        """A⁻¹, or its transpose, for (batch, unknowns)."""
        count, slabs = len(self._inverses), self._functional.slabs
        coupling = self._lower.T if transpose else self._lower

        def sweep(flat: Array) -> Array:
            r = flat.reshape(-1, count).T.copy()
            for i in reversed(range(count)) if transpose else range(count):
                done = slice(i + 1, count) if transpose else slice(i)
                r[i] -= coupling[i, done] @ r[done]
                r[i] = (
                    self._inverses[i].solve(r[i].reshape(len(right), *slabs.local_shape), transpose).ravel()
                )
            return r.T

        def operator(flat: Array) -> Array:
            return self._interior(flat.reshape(right.shape), transpose)

        return self._krylov.solve(operator, sweep, right, tolerance)
