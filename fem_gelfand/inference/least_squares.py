"""Linear least squares with a prior and bounds, by ADMM."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dtrsv

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.fem.line import kronecker
from fem_gelfand.inference.priors import Bounds, Prior
from fem_gelfand.inference.spectrum import shifted_root
from fem_gelfand.runtime.parallel import joined, share, total

BOUND_PENALTY = 0.5
"""ADMM's penalty on the cells, over that on their differences."""
RELAXATION = 1.8
WEIGHT_TOLERANCE = 0.03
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
        self._jacobian: Any = None
        sines, eigenvalues = differences.laplacian()
        # The ranks share the frequencies along x1.
        mine = share(len(eigenvalues), comm.rank, comm.size)
        self._sines, self._root = [sines[0][mine], *sines[1:]], (eigenvalues[mine] + BOUND_PENALTY) ** -0.5

    def pose(self, jacobian: Array, residual: Array, a: Array) -> None:
        """The misfit to minimise is ½|residual - jacobian (x - a)|²."""
        if jacobian is not self._jacobian:
            matrix = self._to_waves(jacobian.reshape(-1, *a.shape)).reshape(len(residual), -1)
            self._jacobian, self._ridge = jacobian, _Ridge(matrix, self._comm)
        self._residual, self._origin = residual, a
        self._left, self._right = np.zeros(len(residual)), np.zeros(a.size)
        self._ridge.pose(residual + jacobian @ a.ravel(), self._left, self._to_waves(0 * a).ravel())

    def correct(self, weights: Array, gradient: Array) -> None:
        """Add to the posed Jacobian what makes `gradient` its product with `weights`, of length 1."""
        self._left, self._right = weights, gradient - weights @ self._jacobian
        data = self._residual + self.predicted(self._origin)
        self._ridge.pose(data, weights, self._to_waves(self._right.reshape(self._origin.shape)).ravel())

    def predicted(self, change: Array) -> Array:
        """The corrected Jacobian times a change of a."""
        return self._jacobian @ change.ravel() + self._left * (self._right @ change.ravel())

    def residual(self, x: Array) -> Array:
        return self._residual - self.predicted(x - self._origin)

    def left_over(self) -> Array:
        """The `residual` of the last solve's twin, without the round-off that the strongest modes magnify."""
        return self._ridge.residual()

    def solve(
        self, a: Array, rule: Callable[[Array, Array | None], tuple[float, float]], tolerance: float
    ) -> tuple[Array, Array, float]:
        """Minimise the misfit plus β R(x) within the bounds, from `a`.

        Args:
            rule: From the present x, and its residual once there is one, to β and to the size of x.
                It is applied until they agree.
            tolerance: Of the relative change of x in a round.

        Returns:
            The minimiser; ADMM's twin of it, which fits the data better but not the bounds; and β.
        """
        prior, differences, fit = self.prior, self.prior.differences, self._ridge
        slope, bounded, weight = differences(a), a.clip(*self.bounds), np.inf
        for turn in range(60):
            before, earlier = bounded, weight
            weight, size = rule(bounded, self.residual(a) if turn else None)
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
            steady = abs(1 - earlier / weight) < WEIGHT_TOLERANCE
            if steady and max(rms(bounded - before), rms(bounded - a)) <= tolerance * size:
                break
        return bounded, a, weight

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
    """Minimises |(matrix + left rightᵀ) x - data|² + penalty |x - guess|². The ranks share x, as columns."""

    def __init__(self, matrix: Array, comm: MPI.Comm) -> None:
        self._matrix, self._comm, self._plain = matrix, comm, total(comm, matrix @ matrix.T)
        # Single precision halves the memory traffic, which is most of an iteration's cost.
        self._single = matrix.astype(np.float32)

    def pose(self, data: Array, left: Array, right: Array) -> None:
        self._data, self._left, self._right, self._gram = data, left, right, self._plain
        if left.any():
            cross = np.outer(left, total(self._comm, self._matrix @ right + left * (right @ right) / 2))
            self._gram = self._plain + cross + cross.T

    def centre(self, guess: Array, penalty: float) -> None:
        """Solve for one guess in double precision. Later ones differ little, and single precision serves."""
        self._guess, self._root, self._penalty = guess.ravel(), shifted_root(self._gram, penalty), penalty
        self._correction = self._back(self._matrix, self._data - self._forth(self._matrix, self._guess))

    def __call__(self, guess: Array) -> Array:
        self._last = guess.ravel()
        back = self._back(self._single, self._forth(self._single, self._last - self._guess))
        return guess + (self._correction - back).reshape(guess.shape)

    def residual(self) -> Array:
        """At the last x, from its dual variables, in which nothing cancels."""
        return self._penalty * _solved(self._root, self._data - self._forth(self._matrix, self._last))

    def _forth(self, matrix: Array, x: Array) -> Array:
        return total(self._comm, matrix @ x.astype(matrix.dtype) + self._left * (self._right @ x))

    def _back(self, matrix: Array, misfit: Array) -> Array:
        weights = _solved(self._root, misfit)
        return weights.astype(matrix.dtype) @ matrix + (weights @ self._left) * self._right


def _solved(root: Array, right: Array) -> Array:
    return dtrsv(root, dtrsv(root, right, lower=True), lower=True, trans=1)
