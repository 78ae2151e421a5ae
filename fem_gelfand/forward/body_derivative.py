"""The derivatives of a body's curves by a, from S + P fields.

By reciprocity, a curve's derivative by a at x is the convolution in time of the fields of its source and
of its sensor at x. Their Laplace transforms U make that a product, and a contour integral undoes them:

    δu(t) = Re Σ w(s) exp(st) ∫ δa U_source(s) U_sensor(s) dx.
"""

from collections.abc import Iterator
from copy import copy
from math import ceil, pi

import numpy as np
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.body_diffusion import Modes

CONTOUR_ERROR = 1e-9


def contour(first: float, last: float) -> tuple[Array, Array]:
    """Points s and weights w such that Re Σ w exp(st)/(s + λ) = exp(-λt), for λ ≥ 0 and t between two times.

    It is the trapezoidal rule on the upper half of a hyperbola, with the parameters that balance its three
    errors (Weideman and Trefethen, 2007).
    """
    angle, ratio = 0.95, last / first
    reach = np.arccosh(((pi - 2 * angle) * ratio + 4 * angle - pi) / ((4 * angle - pi) * np.sin(angle)))
    count = ceil(-np.log(CONTOUR_ERROR) * reach / (pi * (pi - 2 * angle)))
    step, scale = reach / count, pi * (4 * angle - pi) * count / (reach * last)
    along = 1j * step * (np.arange(count) + 0.5) - angle
    return scale * (1 + np.sin(along)), step * scale * np.cos(along) / pi


class Derivative:
    """Of some multiples of the curves, by the masses of a at some points. No method is collective.

    Args:
        sources: The sources' fields at R unknowns.
        sensors: The sensors' fields at them.
        values: (points, R): reads a field at the points.
        pairs: (curves, 2): each curve's source and sensor.
        times: (curves, K).
        scales: (curves, K): the multiples.
    """

    def __init__(
        self,
        sources: Modes,
        sensors: Modes,
        values: sparse.csr_array,
        pairs: Array,
        times: Array,
        scales: Array,
    ) -> None:
        s, w = contour(times.min(), max(times.max(), 2 * times.min()))
        # With the slowest mode at its origin, the contour's error is relative at late times too.
        s = s - min(sources.rates.min(), sensors.rates.min())
        self._sources, self._sensors = sources.transformed(s), sensors.transformed(s)
        self._values, self._pairs = values, pairs
        self._at_points: list[list[Array]] = []
        self._inverse = scales[..., None] * w * np.exp(times[..., None] * s)

    def read_by(self, values: sparse.csr_array) -> "Derivative":
        """With other readings of the same fields."""
        other = copy(self)
        other._values, other._at_points = values, []
        return other

    def tangent(self, masses: Array) -> Array:
        """From (points,) to (curves, K)."""
        products = np.empty(self._inverse.shape[::2], complex)
        for field, curves, sensors in self._by_source():
            load = _times(self._values.T, masses[:, None] * _times(self._values, field))
            products[curves] = np.einsum("prs,rs->ps", self._sensors, load)[sensors]
        return np.einsum("cks,cs->ck", self._inverse, products).real

    def adjoint(self, weights: Array) -> Array:
        """The transpose of `tangent`."""
        sums, gradient = np.einsum("cks,ck->cs", self._inverse, weights), np.zeros(self._values.shape[0])
        for field, curves, sensors in self._by_source():
            back = np.einsum("prs,ps->rs", self._sensors[sensors], sums[curves])
            gradient += np.einsum("xs,xs->x", _times(self._values, field), _times(self._values, back)).real
        return gradient

    def rows(self, curve: int, weights: Array, quadrature: Array) -> Array:
        """(j, cells), in single precision: the gradients of sums (j, K) of one curve's values.

        Args:
            quadrature: (q,): the weights of a cell's points. The points are (q, cells).
        """
        if not self._at_points:
            values, sides = self._values.astype(np.float32), (self._sources, self._sensors)
            self._at_points = [[_times(values, x.astype(np.complex64)) for x in side] for side in sides]
        source, sensor = (at[i] for at, i in zip(self._at_points, self._pairs[curve], strict=True))
        products = (source * sensor).view(np.float32)
        in_cells = quadrature.astype(np.float32) @ products.reshape(len(quadrature), -1)
        sums = (weights @ self._inverse[curve]).conj().astype(np.complex64).view(np.float32)
        return sums @ in_cells.reshape(-1, sums.shape[1]).T

    def _by_source(self) -> Iterator[tuple[Array, Array, Array]]:
        for index, field in enumerate(self._sources):
            curves = np.flatnonzero(self._pairs[:, 0] == index)
            yield field, curves, self._pairs[curves, 1]


def _times(matrix: sparse.sparray, columns: Array) -> Array:
    """A real matrix times complex columns, in real arithmetic."""
    return (matrix @ columns.view(matrix.dtype)).view(columns.dtype)
