"""The derivative of z = ln(u/u0) at a = 0, without a solve in n dimensions.

To first order z(p, t) is the integral of a along the Brownian bridge from the source to p. The bridge's
density is a product over the axes, and stays one for tensor-product elements. The densities here are the
elements' own and not the Gaussians, which near a sensor have detail that the model could not match.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from fem_gelfand.fem.line import Line
from fem_gelfand.problem.arrays import Array

MOMENTS = 20
"""Quadrature points along the bridge, for a source near the prism."""


class BornKernel:
    """The kernel at `times`, for a that is constant on the cells between `edges`."""

    def __init__(self, lines: Sequence[Line], times: Array, edges: Sequence[Array]) -> None:
        self._lines, self.cells = lines, int(np.prod([len(x) - 1 for x in edges]))
        # Points crowd where the bridge narrows onto the sensor, and less so at the source. A distant source
        # leaves the prism a smaller share of the way, which takes more of them.
        reach = max(float(np.linalg.norm([x[len(x) // 2] for x in edges])) / 2.6, 1)
        nodes, weights = np.polynomial.legendre.leggauss(int(MOMENTS * min(reach**0.25, 2)))
        t, near, far = times[:, None], 5e-4, 0.3
        first, last = np.log(near / (t + far)), np.log((t + near) / far)
        odds = np.exp(first + (last - first) * (nodes + 1) / 2)
        moments = (t + near + far) / (1 + odds) - far
        weights = (last - first) / 2 * weights * (t + near + far) * odds / (1 + odds) ** 2
        distinct = {
            line.nodes.tobytes() + x.tobytes(): (line, x) for line, x in zip(lines, edges, strict=True)
        }
        tables = {key: _densities(line, np.c_[t, moments], x) for key, (line, x) in distinct.items()}
        self._tables = [
            tables[line.nodes.tobytes() + x.tobytes()] for line, x in zip(lines, edges, strict=True)
        ]
        self._tables[0] = self._tables[0] * weights[..., None]

    def __call__(self, points: Array, slope: bool = False) -> Array:
        """(points, times, cells), in single precision: the derivative of z, or with `slope` of z_x1."""
        factors = []
        for axis, (line, table) in enumerate(zip(self._lines, self._tables, strict=True)):
            distinct, which = np.unique(points[:, axis], return_inverse=True)
            index, values = line.basis(distinct, int(slope and axis == 0))
            share = np.einsum("pi,pi...->p...", values, table[index])
            # Denormal products would slow the arithmetic a hundredfold.
            factors.append(np.where(abs(share) > 1e-11, share, 0).astype(np.float32)[which])
        rest = factors[1]
        if len(factors) == 3:
            rest = (rest[..., None] * factors[2][..., None, :]).reshape(*rest.shape[:3], -1)
        return (factors[0].swapaxes(2, 3) @ rest).reshape(*rest.shape[:2], -1)


def _densities(line: Line, moments: Array, edges: Array) -> Array:
    """(nodes, times, moments, cells): the chance that the bridge to a node lies in a cell at each moment.

    Args:
        moments: (times, 1 + moments), falling from the end of the bridge.
    """
    later, earlier = moments[:, :-1, None, None], moments[:, 1:, None, None]
    # With these two weights a frozen operator has the exact mean and variance over each interval.
    drift = np.log(later / earlier)
    spread = 2 * drift * later * earlier / (later + earlier)
    steps = expm(-spread * line.diffusion - drift * line.transport)
    for moment in range(1, steps.shape[1]):
        steps[:, moment] = steps[:, moment - 1] @ steps[:, moment]
    return np.ascontiguousarray(np.moveaxis(steps @ line.cell_means(edges), 2, 0))
