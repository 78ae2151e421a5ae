"""Local polynomial interpolation of many curves, each read at places of its own.

SciPy's splines read all curves at the same places, and take a tenth of a 2-D wave inversion to import.
"""

import numpy as np

from fem_gelfand.base.arrays import Array


class Piecewise:
    """Between two knots, the polynomial through the nearest `degree` + 1 of them.

    It is 0 before the first knot, and constant after the last.

    Args:
        values: (knots, curves).
    """

    def __init__(self, knots: Array, values: Array, degree: int) -> None:
        degree, self._knots, sizes = min(degree, len(knots) - 1), knots, np.diff(knots)
        near = (np.arange(len(sizes)) - degree // 2).clip(0, len(sizes) - degree)[:, None] + np.arange(
            degree + 1
        )
        places, powers = (knots[near] - knots[:-1, None]) / sizes[:, None], np.arange(degree + 1)
        fit = np.linalg.inv(places[..., None] ** powers) / (sizes[:, None] ** powers)[..., None]
        self._coefficients = {0: np.ascontiguousarray((fit @ values[near]).swapaxes(0, 1))}

    def __call__(self, x: Array, order: int = 0) -> Array:
        """At `x`, (..., curves): the derivative of that order, which for a negative one is an integral."""
        knots, coefficients = self._knots, self._of_order(order)
        piece = (np.searchsorted(knots, x.T).T - 1).clip(0, len(knots) - 2)
        count = coefficients.shape[2]
        offset, place = x.clip(knots[0], knots[-1]) - knots[piece], piece * count + np.arange(count)
        values = np.zeros(place.shape)
        for row in coefficients[::-1]:
            values *= offset
            values += row.take(place)
        return values * (x >= knots[0])

    def _of_order(self, order: int) -> Array:
        """(powers, pieces, curves), the constant first."""
        if order not in self._coefficients:
            before = self._of_order(order - int(np.sign(order)))
            powers = np.arange(1, len(before) + 1)[:, None, None]
            if order > 0:
                self._coefficients[order] = before[1:] * powers[:-1]
            else:
                areas = (before / powers * np.diff(self._knots)[:, None] ** powers).sum(0)
                self._coefficients[order] = np.r_[[np.cumsum(areas, 0) - areas], before / powers]
        return self._coefficients[order]
