"""The wave U0 of the point source where a = 0, blurred in time by the Gaussian pulse."""

import numpy as np

from fem_gelfand.base.arrays import Array

REACH = 7.0
"""Beyond this many standard deviations the pulse counts as zero."""


def incident(dim: int, r: Array, t: Array, width: float, slope: bool = False) -> Array:
    """U0, or with `slope` its derivative by r, at distances r and times t that broadcast together."""
    lag = t - r

    def pulse(x: Array) -> Array:
        return np.exp(-0.5 * (x / width) ** 2) / (np.sqrt(2 * np.pi) * width)

    if dim == 3:
        return pulse(lag) / (4 * np.pi * r) * (lag / width**2 - 1 / r if slope else 1)
    # U0 = ∫ pulse(τ - t) dτ / (2π √(τ² - r²)), and τ = r + v² removes the singularity at the front.
    first = np.sqrt(np.maximum(lag - REACH * width, 0))
    half = (np.sqrt(np.maximum(lag, 0) + REACH * width) - first) / 2
    integral = np.zeros(lag.shape)
    for point, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
        v2 = (first + half * (1 + point)) ** 2
        term = weight * pulse(lag - v2) / np.sqrt(2 * r + v2)
        integral += term * ((lag - v2) / width**2 - 1 / (2 * r + v2)) if slope else term
    return integral * half / np.pi


def incident_traces(points: Array, times: Array, width: float, slope: bool = False) -> Array:
    """U0, or with `slope` its x1-derivative, (M, P), at points (P, n) measured from the source."""
    r = np.linalg.norm(points, axis=1)
    traces = incident(points.shape[1], r, times[:, None], width, slope)
    return traces * points[:, 0] / r if slope else traces
