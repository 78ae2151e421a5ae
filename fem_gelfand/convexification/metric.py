"""The Gauss-Newton metric without the Hessian's factors, by solves whose number is linear in the sources.

The Hessian is AᵀPA + BᵀB, where A is the derivative of N, P the weights of its variation and of |∇a|², and
B the derivative of the flux's mismatch. With the residual Az as the unknown it becomes P + CᵀC, C = BA⁻¹.
A, B and C have one block a source. P joins the sources through the mean, but has an explicit inverse. Each
block of C matters in only the few directions that the data determine, which block Golub-Kahan
bidiagonalisation finds, and Woodbury's formula adds them to P.
"""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.convexification.heat_operator import Factorised, Inverse, Swept
from fem_gelfand.fem.diagonalisation import Diagonalisation
from fem_gelfand.fem.krylov import Product
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.runtime.parallel import total
from fem_gelfand.runtime.progress import Progress

LARGEST_FRONT = {2: 1250, 3: 400}
"""By dimension: A is factorised while a cut through the grid has no more unknowns than this."""
MOST_DIRECTIONS = 600


@dataclass(frozen=True)
class Effort:
    """How closely C is followed.

    Attributes:
        negligible: Directions in which CᵀC is less than this times P are left to the minimiser.
        block: The number of directions that are found together.
    """

    negligible: float
    block: int


FACTORISED, SWEPT = Effort(1.0, 16), Effort(6.0, 4)


def is_small(functional: Functional) -> bool:
    slabs = functional.slabs
    return len(functional.levels.times) * slabs.size // max(slabs.shape) <= LARGEST_FRONT[len(slabs.shape)]


class LowRankMetric:
    """The inverse of an approximate Gauss-Newton Hessian at `x`."""

    def __init__(self, functional: Functional, x: PETSc.Vec, progress: Progress) -> None:
        self._functional, self._comm, small = functional, functional.comm, is_small(functional)
        self._effort = FACTORISED if small else SWEPT
        factors = [line.diffusion[1:-1, 1:-1] for line in functional.lines]
        self._poisson = Diagonalisation(functional.slabs, factors, 0.0)
        self._inverses: list[Inverse] = []
        found = []
        with ExitStack() as failure:
            failure.callback(self.destroy)
            for source in range(functional.shape[0]):
                with temporaries() as keep:
                    operator, mismatch = functional.linearised(x, source)
                    mismatch = keep(Product(mismatch))
                    self._inverses.append(
                        Factorised(operator) if small else Swept(operator, functional, source)
                    )
                    found.append(self._informative(source, mismatch, progress))
            self._directions, grams, left_out = zip(*found, strict=True)
            try:
                self._factor = cho_factor(self._joined(grams).T, overwrite_a=True)
            except (np.linalg.LinAlgError, ValueError):
                raise ConvergenceError(
                    "Stage 1's metric is singular. Look for extreme values in the input and the settings."
                ) from None
            failure.pop_all()
        # In the directions left out the Hessian is up to 1 + left_out times this one.
        self.damping = min(1.0, 1.5 / (1 + max(left_out)))

    def apply(self, pc: PETSc.PC | None, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        blocks = gradient.array_r.reshape(len(self._inverses), 1, -1)
        r = np.array([A.solve(g, 1e-4, transpose=True) for A, g in zip(self._inverses, blocks, strict=True)])
        r = self._covariance(r)
        seen = np.concatenate([Z @ block[0] for Z, block in zip(self._directions, r, strict=True)])
        weights = cho_solve(self._factor, total(self._comm, seen), check_finite=False)
        parts = np.split(weights, np.cumsum([len(Z) for Z in self._directions[:-1]]))
        r -= self._covariance(np.array([w[None] @ Z for w, Z in zip(parts, self._directions, strict=True)]))
        step.array_w[:] = np.ravel([A.solve(block, 1e-4) for A, block in zip(self._inverses, r, strict=True)])

    def destroy(self) -> None:
        for inverse in self._inverses:
            inverse.destroy()

    def _informative(self, source: int, mismatch: Product, progress: Progress) -> tuple[Array, Array, float]:
        """Z = UᵀC for one source's leading left singular vectors U, and the lower half of I + Z P⁻¹ Zᵀ.

        Also the size of CᵀC over P in the last directions.
        """
        modes, (_, nodes, levels) = self._functional.modes, self._functional.shape
        inverse, rows = self._inverses[source], modes.count * levels
        width = min(self._effort.block, rows)
        most = min(MOST_DIRECTIONS, rows) // width * width
        left, right, gram = np.empty((most, rows)), np.empty((most, nodes * levels)), np.eye(most)
        block = np.random.default_rng(0).standard_normal((width, rows))
        for first in range(0, most, width):
            for _ in range(2):
                block = np.linalg.qr((block - block @ left[:first].T @ left[:first]).T)[0].T
            new = slice(first, count := first + width)
            left[new], on_faces = block, modes.transposed(block.reshape(width, -1, levels))
            right[new] = inverse.solve(mismatch(on_faces.reshape(width, -1), True), 1e-4, transpose=True)
            (directions,) = self._covariance(right[None, new], slice(source, source + 1))
            gram[new, :count] += total(self._comm, directions @ right[:count].T)
            size = float(gram.diagonal()[new].max() - 1)
            if first and size < self._effort.negligible:
                break
            on_faces = mismatch(inverse.solve(directions, 1e-2)).reshape(on_faces.shape)
            block = modes(on_faces).reshape(width, rows)
            progress.tick(f"  metric of source {source + 1}: {count} directions, down to {size:.3g}")
        return right[:count].copy(), gram[:count, :count], size

    def _joined(self, grams: tuple[Array, ...]) -> Array:
        """The lower half of I + Z P⁻¹ Zᵀ for all sources, from its diagonal blocks."""
        shape = self._functional.shape[1:]
        sums = np.concatenate([Z.reshape(len(Z), *shape) @ np.ones(shape[1]) for Z in self._directions])
        joined, first = total(self._comm, self._of_mean(sums) @ sums.T), 0
        for gram in grams:
            joined[first : first + len(gram), first : first + len(gram)] = gram
            first += len(gram)
        # Under extreme weights round-off would make it indefinite.
        joined[np.diag_indices(first)] += first * np.finfo(float).eps * joined.diagonal().max()
        return joined

    def _covariance(self, blocks: Array, sources: slice = slice(None)) -> Array:
        """P⁻¹, or its part among some `sources`, for (sources, batch, one source's unknowns)."""
        functional = self._functional
        r = blocks.reshape(*blocks.shape[:2], *functional.shape[1:])
        of_mean = self._of_mean(r.sum(0) @ np.ones(r.shape[-1]))[..., None]
        return (r / (functional.weights[sources, None] * functional.carleman[:, None]) + of_mean).reshape(
            blocks.shape
        )

    def _of_mean(self, sums: Array) -> Array:
        """What P⁻¹ adds at every source and level, from the sums over them, (batch, owned nodes)."""
        functional = self._functional
        a = self._poisson.solve(sums.reshape(len(sums), *functional.slabs.local_shape)).reshape(sums.shape)
        return a / (functional.alpha * functional.volume) - sums / functional.carleman
