"""From noisy sensors anywhere on the prism's boundary to smooth values on a grid's boundary nodes."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_gelfand.base.arrays import Array, lagrange_stencil
from fem_gelfand.problem.prism import Prism, grid_points

SMOOTHNESS = 0.2
"""The length, in units of the prism's, over which a trace is taken to vary along a face."""


class Surface:
    """The boundary nodes of a uniform grid, in C order.

    Attributes:
        axes: The grid.
        number: On the grid: each boundary node's place in that order, and -1 inside.
    """

    def __init__(self, prism: Prism, cells: Sequence[int]) -> None:
        self.axes = prism.nodes(cells)
        self._prism, self._cells = prism, np.array(cells)
        inside = reduce(np.logical_and.outer, [np.arange(n + 1) % n > 0 for n in cells])
        self.count = int((~inside).sum())
        self.number = np.full(inside.shape, -1)
        self.number[~inside] = np.arange(self.count)

    def interpolation(self, points: Array, degree: int = 3) -> sparse.csr_array:
        """(points, nodes): piecewise polynomial interpolation within the faces."""
        place = (points - self._prism.lower) / self._prism.sides * self._cells
        place = np.where(abs(place - place.round()) < 1e-7, place.round(), place)
        first, lagrange = lagrange_stencil(place, self._cells, degree)
        offsets, axes = grid_points([np.arange(degree + 1)] * self._prism.dim), np.arange(self._prism.dim)
        weight = np.array(lagrange)[offsets, :, axes].prod(1)
        node = self.number[tuple(np.moveaxis(first + offsets[:, None], 2, 0))]
        used = (weight != 0) & (node >= 0)
        return sparse.csr_array((weight[used], (np.nonzero(used)[1], node[used])), (len(points), self.count))

    def smooth(
        self, points: Array, values: Array, precision: Array, gentler: int = 0, part: slice = slice(None)
    ) -> Array:
        """(nodes, k): the most likely smooth field, given k numbers a sensor and their precision (k, k).

        The k numbers are rotated into uncorrelated ones, and each is smoothed as much as its own
        signal-to-noise ratio asks. This filters noise, and bridges dead or missing sensors.

        Args:
            gentler: By how many powers of ten to weaken the smoothing.
            part: Of the factorisations, to share them out. The parts' answers add up to the whole.
        """
        typical = precision.mean(0)
        whiten = np.linalg.cholesky(typical)
        weights = len(typical) / np.einsum("ij,pji->p", typical, np.linalg.inv(precision))
        powers, rotation = np.linalg.eigh((values @ whiten).T * weights @ (values @ whiten) / weights.sum())
        components = values @ whiten @ rotation
        sample, roughness = self.interpolation(points), self._roughness
        misfit = sample.T @ sparse.diags_array(weights) @ sample
        right = sample.T @ (weights[:, None] * components)
        smoothed = np.zeros_like(right)
        # Components of like strength share a factorisation.
        strengths = np.round(np.log10(np.clip(powers - 1 / weights.mean(), 1e-2, 1e10))) + gentler
        for strength in np.unique(strengths)[part]:
            system = (misfit + roughness / 10**strength).tocsc()
            factors = splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            smoothed[:, strengths == strength] = factors.solve(right[:, strengths == strength])
        return smoothed @ np.linalg.inv(whiten @ rotation)

    @cached_property
    def _roughness(self) -> sparse.csr_array:
        """A Sobolev norm of order 3 within each face. Across an edge only continuity is asked."""
        steps = self._prism.sides / self._cells / SMOOTHNESS
        terms = [(np.arange(self.count)[:, None], np.array([0.1]))]
        for axis, order in product(range(self._prism.dim), (1, 2, 3)):
            windows = np.lib.stride_tricks.sliding_window_view(self.number, order + 1, axis)
            stencil = np.diff(np.eye(order + 1), order, 0)[0] / steps[axis] ** order
            terms.append((windows[(windows >= 0).all(-1)], stencil * 10.0 ** (min(order, 2) / 2 - 1)))
        values = np.concatenate([np.tile(stencil, len(nodes)) for nodes, stencil in terms])
        columns = np.concatenate([nodes.ravel() for nodes, _ in terms])
        starts = np.cumsum(np.concatenate([[0], *(np.full(len(nodes), len(s)) for nodes, s in terms)]))
        differences = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, self.count))
        return (differences.T @ differences * np.exp(np.log(steps).mean()) ** (self._prism.dim - 1)).tocsr()
