"""Differences between neighbouring cells, with zeros beyond the prism."""

from collections.abc import Sequence
from functools import reduce
from math import prod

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
        # A row of zeros ends each axis of the flattened corners, so that a difference is a plain shift.
        self._inside, self._scales = (slice(-1),) * len(cells), (self.step / steps).tolist()
        self._shifts = [prod(self.shape[axis + 2 :]) for axis in range(len(cells))]

    def __call__(self, a: Array) -> Array:
        padded = np.zeros(self.shape[1:], np.result_type(a, np.float32))
        padded[self._inside] = a
        flat, result = padded.ravel(), np.empty((a.ndim, padded.size), padded.dtype)
        for along, shift, scale in zip(result, self._shifts, self._scales, strict=True):
            along[:shift] = flat[:shift]
            np.subtract(flat[shift:], flat[:-shift], out=along[shift:])
            along *= scale
        return result.reshape(self.shape)

    def transposed(self, slope: Array) -> Array:
        result = np.zeros(slope[0].size, slope.dtype)
        for along, shift, scale in zip(
            slope.reshape(len(slope), -1), self._shifts, self._scales, strict=True
        ):
            result[:-shift] += scale * (along[:-shift] - along[shift:])
        return result.reshape(self.shape[1:])[self._inside]

    def sines(self) -> list[Array]:
        """The discrete sine transform of each axis, which is its own transpose and inverse."""
        counts = [np.arange(1, n + 1) for n in self.cells]
        return [np.sqrt(2 / (len(k) + 1)) * np.sin(np.pi * np.outer(k, k) / (len(k) + 1)) for k in counts]

    def inverse_laplacian(self, shift: float = 0.0) -> Covariance:
        """(DᵀD + shift)⁻¹, which the discrete sine transform diagonalises."""
        angles = [np.pi * np.arange(1, n + 1) / (n + 1) for n in self.cells]
        values = [(2 * scale * np.sin(x / 2)) ** 2 for scale, x in zip(self._scales, angles, strict=True)]
        return Covariance(self.sines(), 1 / (reduce(np.add.outer, values) + shift))
