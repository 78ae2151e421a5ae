"""Linear least squares with a prior and bounds, by ADMM."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dtrsv

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.fem.line import kronecker
from fem_gelfand.refinement.priors import Bounds, Prior
from fem_gelfand.refinement.spectrum import shifted_root
from fem_gelfand.runtime.parallel import joined, share, total

BOUND_PENALTY = 0.5
"""ADMM's penalty on the cells, over that on their differences."""
RELAXATION = 1.8
ROUND = 25
"""Iterations between updates of the weight and tests for convergence."""


class LeastSquares:
    """Keeps ADMM's multipliers, so that each solve starts where the last one ended. Collective.

    Attributes:
        multipliers: Those of the differences and of the cells, over the penalty and a seventh of a's size.
    """

    def __init__(self, prior: Prior, bounds: Bounds, comm: MPI.Comm) -> None:
        self.prior, self.bounds, self._comm = prior, bounds, comm
        differences = prior.differences
        self.multipliers = [np.zeros(differences.shape), np.zeros(differences.cells)]
        sines, eigenvalues = differences.laplacian()
        # The ranks share the frequencies along x1.
        mine = share(len(eigenvalues), comm.rank, comm.size)
        self._sines, self._root = [sines[0][mine], *sines[1:]], (eigenvalues[mine] + BOUND_PENALTY) ** -0.5

    def solve(
        self,
        jacobian: Array,
        data: Array,
        a: Array,
        rule: Callable[[Array], tuple[float, float]],
        tolerance: float,
    ) -> tuple[Array, Array, float]:
        """Minimise ½|jacobian a - data|² + β R(a) within the bounds, from `a`.

        Args:
            rule: From the present a to β and to the size of a. It is applied until they agree.
            tolerance: Of the relative change of a in a round.

        Returns:
            The minimiser, what its prediction still lacks, and its β.
        """
        prior, differences = self.prior, self.prior.differences
        matrix = self._to_waves(jacobian.reshape(-1, *a.shape)).reshape(len(data), -1)
        fit = _Ridge(matrix, data, self._comm)
        slope, bounded = differences(a), a.clip(*self.bounds)
        for _ in range(60):
            before = bounded
            weight, size = rule(bounded)
            change = size / 7
            stiffness = prior.stiffness(bounded, change)
            fit.centre(
                self._to_waves(differences.transposed(slope) + BOUND_PENALTY * bounded), weight * stiffness
            )
            slope_gap, bound_gap = (change * m for m in self.multipliers)
            for _ in range(ROUND):
                right = differences.transposed(slope - slope_gap) + BOUND_PENALTY * (bounded - bound_gap)
                a = self._from_waves(fit(self._to_waves(right)))
                slope_gap = RELAXATION * differences(a) + (1 - RELAXATION) * slope + slope_gap
                slope = prior.shrunk(slope_gap, 1 / stiffness)
                slope_gap = slope_gap - slope
                bound_gap = RELAXATION * a + (1 - RELAXATION) * bounded + bound_gap
                bounded = prior.settled(bound_gap, 1 / (BOUND_PENALTY * stiffness), self.bounds)
                bound_gap = bound_gap - bounded
            self.multipliers = [slope_gap / change, bound_gap / change]
            if max(rms(bounded - before), rms(bounded - a)) <= tolerance * size:
                break
        return bounded, jacobian @ (a - bounded).ravel(), weight

    def _to_waves(self, values: Array) -> Array:
        """This rank's sine coefficients, scaled so that ADMM's penalties are the identity in them."""
        waves = kronecker(self._sines, values)
        waves *= self._root
        return waves

    def _from_waves(self, waves: Array) -> Array:
        """The transpose of `_to_waves`."""
        return total(self._comm, kronecker([sines.T for sines in self._sines], self._root * waves))


class Nudge:
    """Small changes of `a` within the bounds that move its prediction, of which the data see a part in 10⁵.

    Args:
        size: Of a. A cell nearer than this to a bound moves less.
    """

    def __init__(self, a: Array, jacobian: Array, bounds: Bounds, size: float, comm: MPI.Comm) -> None:
        room = np.minimum(np.minimum(a - bounds[0], bounds[1] - a) / size, 1).ravel()
        self._bounds, self._comm, self._free = bounds, comm, np.flatnonzero(room > 0)
        mine = self._free[share(len(self._free), comm.rank, comm.size)]
        self._room, self._part = room[mine], jacobian.take(mine, 1)
        self._part *= self._room
        self._gram = total(comm, self._part @ self._part.T)

    def __call__(self, a: Array, shift: Array, spread: float) -> Array:
        """`a`, changed by about `spread` or less to move its prediction by `shift`."""
        change = _solved(shifted_root(self._gram, spread**-2), shift) @ self._part
        moved = a.flatten()
        moved[self._free] += joined(self._comm, self._room * change)
        return moved.reshape(a.shape).clip(*self._bounds)


class _Ridge:
    """Minimises |matrix x - data|² + penalty |x - guess|². The ranks share x, and so the columns."""

    def __init__(self, matrix: Array, data: Array, comm: MPI.Comm) -> None:
        self._matrix, self._data, self._comm = matrix, data, comm
        self._gram = total(comm, matrix @ matrix.T)
        # Single precision halves the memory traffic, which is most of an iteration's cost.
        self._single = matrix.astype(np.float32)

    def centre(self, guess: Array, penalty: float) -> None:
        """Solve for one guess in double precision. Later ones differ little, and single precision serves."""
        self._guess, self._root = guess.ravel(), shifted_root(self._gram, penalty)
        misfit = self._data - total(self._comm, self._matrix @ self._guess)
        self._correction = _solved(self._root, misfit) @ self._matrix

    def __call__(self, guess: Array) -> Array:
        moved = total(self._comm, self._single @ (guess.ravel() - self._guess).astype(np.float32))
        back = _solved(self._root, moved).astype(np.float32) @ self._single
        return guess + (self._correction - back).reshape(guess.shape)


def _solved(root: Array, right: Array) -> Array:
    return dtrsv(root, dtrsv(root, right, lower=True), lower=True, trans=1)
