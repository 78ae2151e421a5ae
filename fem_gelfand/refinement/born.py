"""The derivative of z = ln(u/u0) at a = 0, in closed form.

To first order z(p, t) is the integral of a along the Brownian bridge from the source to p, which at time
f t is Gaussian about f p with variance 2t f(1 - f). That factors over the axes.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from fem_gelfand.problem.arrays import Array


def born_kernel(points: Array, times: Array, edges: Sequence[Array], slope: bool = False) -> Array:
    """(points, times, cells), in single precision: the derivative of z, or with `slope` of z_x1."""
    # With f = cos²θ the nodes crowd where the bridge narrows onto the sensor. A distant source leaves the
    # prism a smaller share of the way, which takes more of them.
    reach = np.linalg.norm([x[len(x) // 2] for x in edges])
    nodes, weights = np.polynomial.legendre.leggauss(int(np.clip(16 * np.sqrt(reach), 24, 96)))
    angle = np.pi / 4 * (nodes + 1)
    f = np.cos(angle)[:, None] ** 2
    width = np.sqrt(2 * times[:, None, None] * f * (1 - f))
    factors = []
    for axis, x in enumerate(edges):
        distinct, which = np.unique(points[:, axis], return_inverse=True)
        y = (x - f * distinct[:, None, None, None]) / width
        below = -np.exp(-(y**2) / 2) * f / (np.sqrt(2 * np.pi) * width) if slope and axis == 0 else ndtr(y)
        share = np.diff(below)
        if axis == 0:
            share *= times[:, None, None] * (np.pi / 4 * weights * np.sin(2 * angle))[:, None]
        # Denormal products would slow the arithmetic a hundredfold.
        factors.append(np.where(abs(share) > 1e-11, share, 0).astype(np.float32)[which])
    rest = factors[1]
    if len(factors) == 3:
        rest = (rest[..., None] * factors[2][..., None, :]).reshape(*rest.shape[:3], -1)
    return (factors[0].swapaxes(2, 3) @ rest).reshape(len(points), len(times), -1)
