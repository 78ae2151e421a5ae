"""A step's subproblem: linear least squares with a prior and bounds, by ADMM (Boyd et al., 2011).

An image x is split into its differences, which carry the prior, and a copy, which carries the bounds. With
the penalty ρ on the first and κρ on the second, the update of x has the matrix JᵀJ + ρH, H = DᵀD + κ. The
sine transform inverts H, and Woodbury's identity the rest. The ranks share J's rows and the images' slabs.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from mpi4py import MPI
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsv

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.inference.jacobian import Jacobian
from fem_gelfand.inference.priors import Prior
from fem_gelfand.inference.slab import Slab
from fem_gelfand.problem.image import Bounds

RELAXATION = 1.8
"""Like a prior's `threshold` and `kappa`, it sets the speed of convergence, and not the solution."""
ROUND, MOST_ROUNDS = 25, 60
"""Iterations between tests for convergence, and the most such tests."""
MARGINS = (1e-12, 1e-9, 1e-6, 1e-3)
"""Of the diagonal; the least that will do is taken. Rows in single precision may need more than 1e-12."""


class Cholesky:
    """Solves with the identity plus a Gram matrix, with a margin for the round-off in each row."""

    def __init__(self, gram: Array) -> None:
        diagonal = gram.diagonal().copy()
        for margin in MARGINS:
            np.fill_diagonal(gram, 1 + (1 + margin) * diagonal)
            with suppress(np.linalg.LinAlgError):
                # In any other order, BLAS would be given a copy at each solve.
                self._root = np.asfortranarray(cholesky(gram.T, lower=True, check_finite=False))
                return
        raise ConvergenceError("The Jacobian is lost in round-off. The contrast may be too strong.")

    def __call__(self, right: Array) -> Array:
        return dtrsv(self._root, dtrsv(self._root, right, lower=True), lower=True, trans=1)


class Admm:
    """Keeps the multipliers, so that each solve starts where the last one ended. Collective.

    Attributes:
        multipliers: Those of the differences and of the cells, over ρ and the threshold, for each image.
    """

    def __init__(self, priors: Sequence[Prior], bounds: Sequence[Bounds]) -> None:
        self.priors, self.bounds, self._differences = priors, bounds, priors[0].differences
        self.multipliers = [
            np.zeros((len(priors), *x)) for x in (self._differences.shape, self._differences.cells)
        ]
        self._inverse = cache(self._differences.inverse_laplacian)

    def clip(self, m: Array) -> Array:
        return np.array([image.clip(*bounds) for image, bounds in zip(m, self.bounds, strict=True)])

    def solve(
        self, jacobian: Jacobian, data: Array, weights: Array, sizes: Array, start: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Minimise ½|data - Jx|² + Σ weight R(image) within the bounds.

        Args:
            weights: An image whose weight is infinite stays at its `start`.
            sizes: About the root mean square of each image.
            tolerance: Of the change of an image in a round, over its size.

        Returns:
            The minimiser and its residual. The residual comes from the dual variables, in which nothing
            cancels; the minimiser itself misses the strongest modes by far more than their noise.
        """
        free, x = np.flatnonzero(np.isfinite(weights)).tolist(), self.clip(start)
        whole = any(self.priors[b].couples_cells for b in free)
        slab = Slab(self._differences, jacobian.span, MPI.COMM_SELF if whole else jacobian.comm)
        splits, softness, inverses, gram = {}, {}, {}, np.zeros((jacobian.modes,) * 2)
        for b in free:
            multipliers = [y[b] for y in self.multipliers]
            splits[b] = _Split(self.priors[b], self.bounds[b], slab, x[b], sizes[b], multipliers)
            softness[b] = float(1 / (weights[b] * splits[b].curvature))
            gram += softness[b] * jacobian.gram(b, inverse := self._inverse(splits[b].kappa))
            inverses[b] = np.asarray(inverse.spectrum)[slab.own].astype(np.float32)
        solver, held = Cholesky(gram), jacobian.span.coordinates(x).copy()

        def residual(guesses: dict[int, Array]) -> Array:
            for b, guess in guesses.items():
                held[b] = slab.coordinates(guess.astype(float))
            return solver(data - jacobian.times(held))

        # The images are sine coefficients here, among which H is diagonal.
        guesses: dict[int, Array] = {}
        moves = np.zeros(held.shape, np.float32)
        for iteration in range(ROUND * MOST_ROUNDS if free else 0):
            guesses = {b: inverses[b] * slab.transformed(split.pull()) for b, split in splits.items()}
            if iteration % ROUND == 0:
                before, centres = {b: split.bounded for b, split in splits.items()}, guesses
                force = jacobian.combined(residual(centres))
                forces = {b: slab.coefficients(softness[b] * force[b]).astype(np.float32) for b in free}
            # Within a round the guesses differ little, so that single precision serves.
            for b in free:
                moves[b] = slab.coordinates(guesses[b] - centres[b])
            relief = jacobian.combined(solver(jacobian.times(moves)).astype(np.float32))
            for b, split in splits.items():
                pushed = forces[b] - slab.coefficients(softness[b] * relief[b])
                split.follow(slab.image(guesses[b] + inverses[b] * pushed))
            if (iteration + 1) % ROUND == 0 and all(
                split.doubt(before[b]) <= tolerance * sizes[b] for b, split in splits.items()
            ):
                break
        for b, split in splits.items():
            x[b], self.multipliers[0][b], self.multipliers[1][b] = split.finish()
        return x, residual(guesses)


class _Split:
    """The differences and the bounded copy of one image, on this rank's slab.

    Each is the proximal point of a sum: itself and its scaled multiplier.

    Args:
        x, multipliers: Of the whole image; the latter in units of the prior's `threshold` times `size`.
    """

    def __init__(
        self, prior: Prior, bounds: Bounds, slab: Slab, x: Array, size: float, multipliers: list[Array]
    ) -> None:
        threshold = prior.threshold * size
        self._prior, self._bounds, self._slab, self._threshold = prior, bounds, slab, threshold
        self.curvature = float(prior.curvature(x, threshold))
        # Residuals balance where κρ is about the bounds' force over the image's size.
        # Each κ costs a Gram matrix, so there are three.
        wanted = 2 * prior.threshold * rms(multipliers[1]) / prior.kappa
        self.kappa = prior.kappa * 3.0 ** round(np.log(np.clip(wanted, 1, 9)) / np.log(3))
        low, high = (slab.part(np.broadcast_to(end, x.shape)) for end in bounds)
        self._ends, self.bounded = (low, high), slab.part(x)
        self._x, self._slopes = self.bounded, slab.differences(self.bounded)
        self._slope_sums = self._slopes + np.array([slab.part(threshold * y) for y in multipliers[0]])
        self._sums = self.bounded + slab.part(threshold / self.kappa * multipliers[1])

    def pull(self) -> Array:
        """H times the image that these variables ask for."""
        of_slopes = self._slab.differences.transposed(2 * self._slopes - self._slope_sums)
        return of_slopes + self.kappa * (2 * self.bounded - self._sums)

    def follow(self, x: Array) -> None:
        """Update all, from the image's new iterate."""
        self._x, step = x, 1 / self.curvature
        self._slope_sums += RELAXATION * (self._slab.differences(x) - self._slopes)
        self._slopes = self._prior.prox_differences(self._slope_sums, step)
        self._sums += RELAXATION * (x - self.bounded)
        self.bounded = np.asarray(
            self._prior.prox_cells(self._sums, step / self.kappa, self._ends), np.float32
        )

    def doubt(self, before: Array) -> float:
        """How far the bounded copy is from an earlier one, or from the iterate. Collective."""
        return max(self._slab.rms(self.bounded - other) for other in (before, self._x))

    def finish(self) -> tuple[Array, Array, Array]:
        """The whole image and its multipliers. Collective."""
        slab, x = self._slab, self._slab.whole(self.bounded)
        for end in self._bounds:
            x = np.where(x == np.float32(end), end, x)
        of_slopes = np.array([slab.whole(y) for y in self._slope_sums - self._slopes])
        of_cells = self.kappa * slab.whole(self._sums - self.bounded)
        return x, of_slopes / self._threshold, of_cells / self._threshold
