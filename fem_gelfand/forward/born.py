"""The derivative of z = ln(u/u0) at a = 0, without a solve in n dimensions.

To first order z(p, t) is the integral of a along the Brownian bridge from the source to p. The bridge's
density is a product over the axes, and stays one for tensor-product elements. The densities here are the
elements' own and not the Gaussians, which near a sensor have detail that the model could not match.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from operator import getitem

import numpy as np
from scipy.linalg import expm

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import Line, along
from fem_gelfand.forward.span import Span
from fem_gelfand.runtime.parallel import blocks

MOMENTS = 20
"""Quadrature points along the bridge, for a source near the prism."""
IN_CACHE = 2**22


class BornKernel:
    """The kernel at `times`, for a that is constant on the cells between `edges`, in a span's coordinates."""

    def __init__(self, lines: Sequence[Line], times: Array, edges: Sequence[Array], span: Span) -> None:
        self._lines = lines
        # Points crowd where the bridge narrows onto the sensor, and near the source until it can reach the
        # prism. A distant source leaves the prism a smaller share of the way, which takes more of them.
        reach = max(float(np.linalg.norm([x[len(x) // 2] for x in edges])) / 2.6, 1)
        gap = sum(max(x[0], -x[-1], 0) ** 2 for x in edges)
        rule = (
            tuple(times),
            int(MOMENTS * min(reach**0.25, 2)),
            round(float(np.clip(0.15 * gap, 0.02, 0.3)), 3),
        )
        self._tables = span.of_axes([_table(x, tuple(y), *rule) for x, y in zip(lines, edges, strict=True)])
        self._tables[0] = self._tables[0] * _quadrature(*rule)[1][..., None]

    def __call__(self, points: Array, slope: bool = False) -> Array:
        """(points, times, coordinates), in single precision: the derivative of z, or with `slope` of z_x1."""
        first, *others = (densities[which] for densities, which in self._factors(points, slope))
        rest = others[0] if len(others) == 1 else np.einsum("ptmi,ptmj->ptmij", *others)
        return (first.swapaxes(2, 3) @ rest.reshape(*first.shape[:3], -1)).reshape(*first.shape[:2], -1)

    def of_products(self, factors: Sequence[Array], points: Array, slope: bool = False) -> Array:
        """(points, times, k): the kernel applied to k coefficients, each a product over the axes.

        Args:
            factors: (coordinates along the axis, k) for each axis, in single precision.
        """
        densities, which = zip(*self._factors(points, slope), strict=True)
        (_, times, moments, _), count = densities[0].shape, factors[0].shape[1]
        result, terms = np.empty((len(points), times, count), np.float32), ",".join(["tmk"] * len(factors))
        width = IN_CACHE // (moments * count * sum(map(len, densities)))
        for some in blocks(times, max(width, 1)):
            means = [along(factor.T, x[:, some], -1) for factor, x in zip(factors, densities, strict=True)]
            for row, *places in zip(result[:, some], *which, strict=True):
                np.einsum(f"{terms}->tk", *map(getitem, means, places), out=row)
        return result

    def _factors(self, points: Array, slope: bool) -> Iterator[tuple[Array, Array]]:
        """For each axis: the densities at the distinct coordinates, and which of them each point has."""
        for axis, (line, table) in enumerate(zip(self._lines, self._tables, strict=True)):
            distinct, which = np.unique(points[:, axis], return_inverse=True)
            index, values = line.basis(distinct, int(slope and axis == 0))
            densities = np.einsum("pi,pi...->p...", values, table[index])
            # Denormal products would slow the arithmetic a hundredfold.
            yield np.where(abs(densities) > 1e-11, densities, 0).astype(np.float32), which


def _quadrature(times: tuple[float, ...], count: int, far: float) -> tuple[Array, Array]:
    """Moments along the bridge to each time, falling from its end, and their weights: (times, count)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    t, near = np.array(times)[:, None], 5e-4
    first, last = np.log(near / (t + far)), np.log((t + near) / far)
    odds = np.exp(first + (last - first) * (nodes + 1) / 2)
    span = t + near + far
    return span / (1 + odds) - far, (last - first) / 2 * weights * span * odds / (1 + odds) ** 2


@lru_cache(maxsize=8)
def _table(line: Line, edges: tuple[float, ...], times: tuple[float, ...], count: int, far: float) -> Array:
    """(nodes, times, moments, cells): the chance that the bridge to a node lies in a cell at each moment.

    Axes and sources that lie alike share one. Do not change it.
    """
    moments = np.c_[times, _quadrature(times, count, far)[0]]
    later, earlier = moments[:, :-1, None, None], moments[:, 1:, None, None]
    # With these two weights a frozen operator has the exact mean and variance over each interval.
    drift = np.log(later / earlier)
    spread = 2 * drift * later * earlier / (later + earlier)
    steps = expm(-spread * line.diffusion - drift * line.transport)
    for moment in range(1, steps.shape[1]):
        steps[:, moment] = steps[:, moment - 1] @ steps[:, moment]
    return np.ascontiguousarray(np.moveaxis(steps @ line.cell_means(np.array(edges)), 2, 0))
