"""The Gauss-Newton metric without a factorisation, at a cost near to linear in the unknowns.

The Hessian is AᵀPA + BᵀB, where A is the derivative of N, P the weights of its variation and of |∇a|², and
B the derivative of the flux's mismatch. With the residual Az as the unknown it becomes P + CᵀC, C = BA⁻¹.
A is a heat operator, which a sweep through time preconditions; P has an explicit inverse; and C matters in
only the few directions that the data determine, which Golub-Kahan bidiagonalisation finds.
"""

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from fem_gelfand.convexification.functional import Functional
from fem_gelfand.fem.diagonalisation import Diagonalisation
from fem_gelfand.fem.krylov import Krylov, Product
from fem_gelfand.fem.parallel import total
from fem_gelfand.fem.progress import Progress
from fem_gelfand.problem.arrays import Array

NEGLIGIBLE = 12.0
"""Directions in which CᵀC is less than this times P are left to the minimiser."""
MOST_DIRECTIONS = 600


class SweepMetric:
    """The inverse of an approximate Gauss-Newton Hessian at `x`."""

    def __init__(self, functional: Functional, x: PETSc.Vec, progress: Progress) -> None:
        self._functional, self._comm = functional, functional.comm
        levels, slabs, lines = functional.levels, functional.slabs, functional.lines
        self._interior, mismatch = map(Product, functional.linearised(x))
        self._krylov = Krylov(self._comm, x.getLocalSize(), "sweep_")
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
        r = self._covariance(self._solve(gradient.array_r, 1e-6, transpose=True))
        weights = cho_solve(self._factor, total(self._comm, self._directions @ r))
        step.array_w[:] = self._solve(r - self._covariance(weights @ self._directions), 1e-5)

    def destroy(self) -> None:
        self._interior.destroy()
        self._krylov.destroy()

    def _informative(self, mismatch: Product, progress: Progress) -> tuple[Array, tuple[Array, bool], float]:
        """Z = UᵀC for the leading left singular vectors U, and the factor of Woodbury's I + Z P⁻¹ Zᵀ.

        Also the size of CᵀC over P in the last directions.
        """
        (rows, all_rows), (columns, _) = mismatch.matrix.getSizes()
        most = min(MOST_DIRECTIONS, all_rows - 1)
        left, right = np.empty((most, rows)), np.empty((most, columns))
        gram, sizes = np.eye(most), []
        u = np.random.default_rng(self._comm.rank).standard_normal(rows)
        for j in range(most):
            for _ in range(2):
                u -= total(self._comm, left[:j] @ u) @ left[:j]
            left[j] = u / np.sqrt(self._comm.allreduce(u @ u))
            right[j] = self._solve(mismatch(left[j : j + 1], transpose=True)[0], 1e-4, transpose=True)
            direction = self._covariance(right[j])
            gram[j, : j + 1] += total(self._comm, right[: j + 1] @ direction)
            sizes.append(gram[j, j] - 1)
            if j > 4 and max(sizes[-4:]) < NEGLIGIBLE:
                break
            u = mismatch(self._solve(direction, 1e-2)[None])[0]
            progress.tick(f"  metric: {j + 1} directions, down to {sizes[-1]:.3g} of {NEGLIGIBLE:g}")
        return right[: j + 1], cho_factor(gram[: j + 1, : j + 1], lower=True), float(max(sizes[-4:]))

    def _covariance(self, flat: Array) -> Array:
        """P⁻¹."""
        functional, weights = self._functional, self._functional.levels.weights
        r = flat.reshape(-1, len(weights))
        mean = r.sum(1)
        a = self._poisson.solve(mean.reshape(1, *functional.slabs.local_shape)).ravel()
        variation = (r / weights - mean[:, None]) / functional.carleman[:, None]
        return (variation + a[:, None] / (functional.alpha * functional.volume)).ravel()

    def _solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        """A⁻¹, or its transpose."""
        count, shape = len(self._inverses), self._functional.slabs.local_shape
        coupling = self._lower.T if transpose else self._lower

        def sweep(flat: Array) -> Array:
            r = flat.reshape(-1, count).T.copy()
            for i in reversed(range(count)) if transpose else range(count):
                done = slice(i + 1, count) if transpose else slice(i)
                r[i] -= coupling[i, done] @ r[done]
                r[i] = self._inverses[i].solve(r[i].reshape(1, *shape), transpose).ravel()
            return r.T

        return self._krylov.solve(lambda z: self._interior(z[None], transpose), sweep, right, tolerance)
