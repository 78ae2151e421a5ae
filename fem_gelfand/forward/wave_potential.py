"""From the images a and m = c0²/c² - 1 to the scattering potential q = a (1 + m) - p² m."""

from collections.abc import Sequence

import numpy as np

from fem_gelfand.base.arrays import Array


class Potential:
    """q on the cells, as one *term* for each image: a (1 + m) for a, and m for the speed.

    Args:
        images: "a", "speed", or both in that order. The other is 0.
        values: Theirs, in any shape that runs image by image.
    """

    def __init__(self, images: Sequence[str], values: Array) -> None:
        self._images, self._values = tuple(images), np.array(values, float).reshape(len(images), -1)
        self.terms = self._values.copy()
        if len(images) == 2:
            self.terms[0] *= 1 + self._values[1]

    def factors(self, p: complex | Array) -> Array:
        """(..., images): q is the sum of these times the terms."""
        return np.stack([np.ones_like(p) if name == "a" else -np.square(p) for name in self._images], -1)

    def tangent(self, directions: Array) -> Array:
        """(batch, images, cells): the changes of the terms."""
        changes = np.array(directions, float).reshape(-1, *self.terms.shape)
        if len(self._images) == 2:
            a, m = self._values
            changes[:, 0] = (1 + m) * changes[:, 0] + a * changes[:, 1]
        return changes

    def adjoint(self, gradients: Array) -> Array:
        """(batch, images × cells): the transpose of `tangent`. It overwrites its argument."""
        gradients = gradients.reshape(-1, len(self._images), gradients.shape[-1])
        if len(self._images) == 2:
            a, m = self._values
            gradients[:, 1] += a * gradients[:, 0]
            gradients[:, 0] *= 1 + m
        return gradients.reshape(len(gradients), -1)
