"""The wave U0 of the point source where a = 0, blurred in time by its pulse."""

from collections.abc import Callable

import numpy as np

from fem_gelfand.base.arrays import Array

REACH = 7.0
"""Beyond this many standard deviations the pulse counts as zero."""


def green(dim: int, p: complex, r: Array, start: Array | float = 0.0) -> Array:
    """The Laplace transform at p of an impulse's wave at distances r, with time counted from `start`."""
    from scipy.special import kve  # Reading and converting files needs no SciPy.

    if dim == 3 or not r.size:
        return np.exp(p * (start - r)) / (4 * np.pi * r)
    # But for its fall like r^(-1/2) the scaled Bessel function hardly changes, so a table serves.
    table = np.geomspace(r.min(), r.max(), 200)
    slow = np.interp(r, table, kve(0, p * table) * np.sqrt(table))
    return np.exp(p * (start - r)) * slow / (2 * np.pi * np.sqrt(r))


def incident(dim: int, r: Array, t: Array, width: float, slope: bool = False) -> Array:
    """U0, or with `slope` its derivative by r, at distances r and times t that broadcast together."""

    def gaussian(x: Array, derivative: int) -> Array:
        values = np.exp(-0.5 * (x / width) ** 2) / (np.sqrt(2 * np.pi) * width)
        return -x / width**2 * values if derivative else values

    return pulse_wave(dim, r, t - r, gaussian, (-REACH * width, REACH * width), width, slope)


def pulse_wave(
    dim: int,
    r: Array,
    lag: Array,
    pulse: Callable[[Array, int], Array],
    support: tuple[float, float],
    width: float,
    slope: bool = False,
) -> Array:
    """`incident` for any pulse, at the times r + `lag`.

    Args:
        pulse: From times, and the order 0 or 1 of a derivative, to its values.
        support: The times outside which it counts as zero.
        width: That of a Gaussian which changes as fast.
    """
    if dim == 3:
        return (-pulse(lag, 1) - pulse(lag, 0) / r if slope else pulse(lag, 0)) / (4 * np.pi * r)
    # U0 = ∫ pulse(t - τ) dτ / (2π √(τ² - r²)), and τ = r + v² removes the singularity at the front.
    first = np.sqrt(np.maximum(lag - support[1], 0))
    half = (np.sqrt(np.maximum(lag, support[0] + width) - support[0]) - first) / 2
    integral = np.zeros(np.broadcast_shapes(np.shape(r), lag.shape))
    nodes = np.polynomial.legendre.leggauss(max(40, round(2.85 * (support[1] - support[0]) / width)))
    for point, weight in zip(*nodes, strict=True):
        v2 = (first + half * (1 + point)) ** 2
        term = -pulse(lag - v2, 1) - pulse(lag - v2, 0) / (2 * r + v2) if slope else pulse(lag - v2, 0)
        integral += weight * term / np.sqrt(2 * r + v2)
    return integral * half / np.pi


def incident_traces(points: Array, times: Array, width: float, slope: bool = False) -> Array:
    """U0, or with `slope` its x1-derivative, (M, P), at points (P, n) measured from the source."""
    r = np.linalg.norm(points, axis=1)
    traces = incident(points.shape[1], r, times[:, None], width, slope)
    return traces * points[:, 0] / r if slope else traces
