"""A step's subproblem: linear least squares with a prior and bounds, by ADMM (Boyd et al., 2011).

An image x is split into its differences, which carry the prior, and a copy, which carries the bounds. With
the penalty ρ on the first and κρ on the second, the update of x has the matrix JᵀJ + ρH, H = DᵀD + κ. The
sine transform inverts H, and Woodbury's identity the rest.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsv

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.inference.jacobian import Jacobian
from fem_gelfand.inference.priors import Prior
from fem_gelfand.problem.image import Bounds

# These three set the speed of convergence, and not the solution.
KAPPA, RELAXATION = 0.5, 1.8
THRESHOLD = 1 / 7
"""Of an image's size: the differences at which ρ is the curvature of the prior."""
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
                self._root = cholesky(gram.T, lower=True, check_finite=False)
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
        self._inverse = self._differences.inverse_laplacian(KAPPA)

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
        differences, free = self._differences, np.flatnonzero(np.isfinite(weights)).tolist()
        x, thresholds = self.clip(start), THRESHOLD * sizes
        curvatures = {b: self.priors[b].curvature(x[b], thresholds[b]) for b in free}
        softness, gram = np.zeros((len(x),) + (1,) * (x.ndim - 1)), np.zeros((jacobian.modes,) * 2)
        for b in free:
            softness[b] = 1 / (weights[b] * curvatures[b])
            gram += softness[b].item() * jacobian.gram(b, self._inverse)
        solver, bounded, guess = Cholesky(gram), x.copy(), x.copy()
        slopes = {b: differences(x[b]) for b in free}
        slope_gaps, bound_gaps = ({b: thresholds[b] * y[b] for b in free} for y in self.multipliers)

        for iteration in range(ROUND * MOST_ROUNDS):
            for b in free:
                pull = differences.transposed(slopes[b] - slope_gaps[b]) + KAPPA * (
                    bounded[b] - bound_gaps[b]
                )
                guess[b] = self._inverse(pull)
            if iteration % ROUND == 0:
                before, centre = bounded.copy(), guess.copy()
                central = solver(data - jacobian(centre))
                force = jacobian.transposed(central)
            # Within a round the guesses differ little, and single precision halves the memory traffic.
            relief = solver(jacobian(guess - centre, precise=False))
            x = guess + softness * self._inverse(force - jacobian.transposed(relief, precise=False))
            for b in free:
                slope_gaps[b] += RELAXATION * differences(x[b]) + (1 - RELAXATION) * slopes[b]
                slopes[b] = self.priors[b].prox_differences(slope_gaps[b], 1 / curvatures[b])
                slope_gaps[b] = slope_gaps[b] - slopes[b]
                bound_gaps[b] += RELAXATION * x[b] + (1 - RELAXATION) * bounded[b]
                bounded[b] = self.priors[b].prox_cells(
                    bound_gaps[b], 1 / (KAPPA * curvatures[b]), self.bounds[b]
                )
                bound_gaps[b] -= bounded[b]
            if (iteration + 1) % ROUND == 0 and all(
                max(rms(bounded[b] - before[b]), rms(bounded[b] - x[b])) <= tolerance * sizes[b] for b in free
            ):
                break
        for kept, gaps in zip(self.multipliers, (slope_gaps, bound_gaps), strict=True):
            for b in free:
                kept[b] = gaps[b] / thresholds[b]
        return bounded, solver(data - jacobian(guess))
