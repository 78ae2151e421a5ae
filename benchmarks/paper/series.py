"""The paper's forward problem for an empty prism, without a mesh."""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from fem_gelfand.base.arrays import Array

MODES = 30


def heat_in_ball(x: Array, source: Array, times: Array, radius: float) -> Array:
    """u (M, P) of a point source in a ball around the origin, zero on the sphere, by eigenfunctions.

    The series is cut at the wavenumber MODES/radius, so it needs t > radius²/30.
    """
    dim, r, s = len(source), np.linalg.norm(x, axis=1), float(np.linalg.norm(source))
    cosine = np.clip(x @ source / (r * s), -1, 1)
    u = np.zeros((len(times), len(x)))
    for m in range(MODES):
        order = m + dim / 2 - 1
        if dim == 2:
            angular = (2 - (m == 0)) / (2 * np.pi) * special.eval_chebyt(m, cosine)
        else:
            angular = (2 * m + 1) / (4 * np.pi) * special.eval_legendre(m, cosine) / np.sqrt(r * s)
        for zero in _zeros(order):
            k, norm = zero / radius, (radius * special.jv(order + 1, zero)) ** 2 / 2
            radial = special.jv(order, k * r) * special.jv(order, k * s) / norm
            u += np.outer(np.exp(-(k**2) * times), angular * radial)
    return u


def _zeros(order: float) -> list[float]:
    z = np.arange(0.5, MODES)
    changes = np.flatnonzero(np.diff(np.sign(special.jv(order, z))))
    return [brentq(lambda y: special.jv(order, y), z[i], z[i + 1]) for i in changes]
