"""Differences between neighbouring cells, with zeros beyond the prism."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.inference.covariance import Covariance


def lengths(vectors: Array) -> Array:
    """Of vectors whose components lie along the first axis."""
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


class Differences:
    """D: `step` times the gradient of cell values, at the cells' corners.

    Attributes:
        step: The side of a cube of a cell's volume.
        shape: Of the differences: (n, n1 + 1, n2 + 1[, n3 + 1]).
    """

    def __init__(self, sides: Array, cells: Sequence[int]) -> None:
        steps = sides / np.array(cells)
        self.sides, self.cells, self.step = sides, tuple(cells), float(np.exp(np.log(steps).mean()))
        self.shape = (len(cells), *(n + 1 for n in cells))
        self._scales, self._padded = self.step / steps, np.zeros([n + 2 for n in cells])

    def __call__(self, a: Array) -> Array:
        padded, dim = self._padded, a.ndim
        padded[(slice(1, -1),) * dim] = a
        result = np.empty(self.shape)
        for axis, scale in enumerate(self._scales):
            behind = tuple(slice(-1) if i == axis else slice(1, None) for i in range(dim))
            np.subtract(padded[(slice(1, None),) * dim], padded[behind], out=result[axis])
            result[axis] *= scale
        return result

    def transposed(self, slope: Array) -> Array:
        dim, result = len(slope), np.zeros(self.cells)
        for axis, scale in enumerate(self._scales):
            ahead = tuple(slice(1, None) if i == axis else slice(-1) for i in range(dim))
            result += scale * (slope[axis][(slice(-1),) * dim] - slope[axis][ahead])
        return result

    def inverse_laplacian(self, shift: float = 0.0) -> Covariance:
        """(DᵀD + shift)⁻¹, which the discrete sine transform diagonalises."""
        angles = [np.pi * np.arange(1, n + 1) / (n + 1) for n in self.cells]
        sines = [np.sqrt(2 / (len(x) + 1)) * np.sin(np.outer(np.arange(1, len(x) + 1), x)) for x in angles]
        values = [(2 * scale * np.sin(x / 2)) ** 2 for scale, x in zip(self._scales, angles, strict=True)]
        return Covariance(sines, 1 / (reduce(np.add.outer, values) + shift))
