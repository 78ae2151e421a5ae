"""Linear least squares with total variation and bounds, by ADMM."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.fem.line import kronecker
from fem_gelfand.refinement.spectrum import singular_system
from fem_gelfand.runtime.parallel import joined, share, total

BOUND_PENALTY = 0.5
"""ADMM's penalty on leaving the bounds, over that on the gradient."""
RELAXATION = 1.8
ROUND = 25
"""Iterations between updates of the weight and tests for convergence."""


class TotalVariation:
    """The prior: ∫|∇a| over all space, so that a jump to the zero outside the prism counts; and the bounds.

    It keeps ADMM's multipliers, so that each solve starts where the last one ended.

    Attributes:
        multipliers: Those of the gradient and of the bounds, over the weight.
    """

    def __init__(
        self, sides: Array, cells: Sequence[int], bounds: tuple[float, float], comm: MPI.Comm
    ) -> None:
        self.bounds, self._cells, self._comm = bounds, tuple(cells), comm
        steps = sides / np.array(cells)
        step = np.exp(np.log(steps).mean())
        self._area, self._scales = step ** (len(cells) - 1), step / steps
        self._padded = np.zeros([n + 2 for n in cells])
        self._corners = (len(cells), *(n + 1 for n in cells))
        self.multipliers = [np.zeros(self._corners), np.zeros(cells)]
        # Sines diagonalise the Laplacian of the cells.
        angles = [np.pi * np.arange(1, n + 1) / (n + 1) for n in cells]
        sines = [np.sqrt(2 / (len(x) + 1)) * np.sin(np.outer(np.arange(1, len(x) + 1), x)) for x in angles]
        eigenvalues = [
            (2 * scale * np.sin(x / 2)) ** 2 for scale, x in zip(self._scales, angles, strict=True)
        ]
        # The ranks share the frequencies along x1.
        mine = share(cells[0], comm.rank, comm.size)
        self._sines = [sines[0][mine], *sines[1:]]
        self._root = (reduce(np.add.outer, eigenvalues)[mine] + BOUND_PENALTY) ** -0.5

    def __call__(self, a: Array) -> float:
        return float(self._area * _lengths(self._gradient(a)).sum())

    def solve(
        self,
        jacobian: Array,
        data: Array,
        a: Array,
        rule: Callable[[Array], tuple[float, float]],
        tolerance: float,
    ) -> tuple[Array, float]:
        """Minimise ½|jacobian a - data|² + β TV(a) within the bounds, from `a`.

        Args:
            rule: From the present a to β and to the size of a. It is applied until they agree.
            tolerance: Of the relative change of a in a round.

        Returns:
            The minimiser and its β.
        """
        fit = _Fit(
            self._to_waves(jacobian.reshape(-1, *self._cells)).reshape(len(data), -1), data, self._comm
        )
        slope, bounded = self._gradient(a), a.clip(*self.bounds)
        for _ in range(60):
            before = bounded
            weight, size = rule(bounded)
            threshold = size / 7
            penalty = weight * self._area / threshold
            slope_gap, bound_gap = (threshold * m for m in self.multipliers)
            for _ in range(ROUND):
                right = self._transposed(slope - slope_gap) + BOUND_PENALTY * (bounded - bound_gap)
                a = self._from_waves(fit(self._to_waves(right), penalty))
                slope = RELAXATION * self._gradient(a) + (1 - RELAXATION) * slope + slope_gap
                slope_gap = slope * (threshold / np.maximum(_lengths(slope), threshold))
                slope -= slope_gap
                free = RELAXATION * a + (1 - RELAXATION) * bounded + bound_gap
                bounded = free.clip(*self.bounds)
                bound_gap = free - bounded
            self.multipliers = [slope_gap / threshold, bound_gap / threshold]
            if max(rms(bounded - before), rms(bounded - a)) <= tolerance * size:
                break
        # Plain clipping would move the prediction, of which the data see a part in 10⁵.
        return self.nudged(bounded, jacobian, jacobian @ (a - bounded).ravel(), size, 0.03 * size), weight

    def nudged(self, a: Array, jacobian: Array, shift: Array, size: float, spread: float) -> Array:
        """`a`, changed within the bounds by about `spread` or less to move its prediction by `shift`."""
        room = np.minimum(np.minimum(a - self.bounds[0], self.bounds[1] - a) / size, 1).ravel()
        mine = share(a.size, self._comm.rank, self._comm.size)
        scaled = jacobian[:, mine] * (spread * room[mine])
        gram = total(self._comm, scaled @ scaled.T)
        change = np.linalg.solve(gram + (1 + 1e-14 * gram.trace()) * np.eye(len(gram)), shift) @ scaled
        return (a + (spread * room * joined(self._comm, change)).reshape(a.shape)).clip(*self.bounds)

    def _to_waves(self, values: Array) -> Array:
        """This rank's sine coefficients, scaled so that ADMM's penalties are the identity in them."""
        waves = kronecker(self._sines, values)
        waves *= self._root
        return waves

    def _from_waves(self, waves: Array) -> Array:
        """The transpose of `_to_waves`."""
        return total(self._comm, kronecker([sines.T for sines in self._sines], self._root * waves))

    def _gradient(self, a: Array) -> Array:
        padded, dim = self._padded, a.ndim
        padded[(slice(1, -1),) * dim] = a
        result = np.empty(self._corners)
        for axis, scale in enumerate(self._scales):
            behind = tuple(slice(-1) if i == axis else slice(1, None) for i in range(dim))
            np.subtract(padded[(slice(1, None),) * dim], padded[behind], out=result[axis])
            result[axis] *= scale
        return result

    def _transposed(self, slope: Array) -> Array:
        dim, result = len(slope), np.zeros(self._cells)
        for axis, scale in enumerate(self._scales):
            ahead = tuple(slice(1, None) if i == axis else slice(-1) for i in range(dim))
            result += scale * (slope[axis][(slice(-1),) * dim] - slope[axis][ahead])
        return result


class _Fit:
    """Minimises |matrix x - data|² + penalty |x - guess|². The ranks share x, and so the columns."""

    def __init__(self, matrix: Array, data: Array, comm: MPI.Comm) -> None:
        powers, left = singular_system(matrix, comm)
        self._values, self._data, self._comm = np.sqrt(powers), data @ left, comm
        # Single precision halves the memory traffic, which is all of an iteration's cost.
        self._right = ((left / self._values).T @ matrix).astype(np.float32)

    def __call__(self, guess: Array, penalty: float) -> Array:
        misfit = self._data - self._values * total(self._comm, self._right @ guess.ravel().astype(np.float32))
        steps = (misfit * self._values / (self._values**2 + penalty)).astype(np.float32)
        return guess + (steps @ self._right).reshape(guess.shape)


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))
