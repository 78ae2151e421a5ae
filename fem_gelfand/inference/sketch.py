"""Products of the Jacobian with random images, which show its range without forming it."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.model import BLOCK, Model
from fem_gelfand.runtime.parallel import blocks, total

ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Sketch:
    """J Ω/√k for k random images Ω, so that its Gram matrix estimates J Jᵀ. No method is collective.

    Each column of Ω is a product of one normal factor an axis (a Khatri-Rao sketch), so that its cells are
    uncorrelated.

    Attributes:
        scales: The standard deviation of each image's cells.
    """

    model: Model
    count: int
    scales: Array

    def __call__(self, curves: Array, weights: Array) -> Array:
        """(curves, j, k), in single precision, for sums (curves, j, K) of some curves' outputs."""
        sketch = np.empty((*weights.shape[:2], self.count), np.float32)
        scales = (self.scales / np.sqrt(self.count)).tolist()
        for some in blocks(len(curves), self.batch(weights.shape[1])):
            first, *others = self.by_image(curves[some], weights[some])
            np.multiply(first, scales[0], out=sketch[some])
            for image, part in enumerate(others, 1):
                # The images share the factors, and the shift keeps them uncorrelated.
                sketch[some] += scales[image] * np.roll(part, image, -1)
        return sketch

    def batch(self, width: int) -> int:
        """How many curves of `width` sums to sketch at once: whole blocks, which share the work on Ω."""
        return BLOCK * max(ENTRIES // (BLOCK * width * self.count), 1)

    def by_image(self, curves: Array, weights: Array) -> list[Array]:
        """Without the scales."""
        rng = np.random.default_rng(0)
        factors = [rng.standard_normal((cells, self.count), np.float32) for cells in self.model.span.shape]
        return np.split(self.model.sketch(curves, weights, factors), len(self.scales), -1)


def equal_scales(model: Model, operator: Array, comm: MPI.Comm) -> Array:
    """Those at which all images move the data alike, by a small sketch. The first is 1. Collective."""
    if len(model.images) == 1:
        return np.ones(1)
    curves = model.own(np.unique(np.linspace(0, len(operator) - 1, BLOCK // 4).astype(int)), comm)
    squares = np.zeros(len(model.images))
    if len(curves):
        parts = Sketch(model, BLOCK, np.ones(len(model.images))).by_image(curves, operator[curves])
        squares += [np.sum(part.astype(float) ** 2) for part in parts]
    squares = total(comm, squares)
    return np.sqrt(squares[0] / squares)
