"""What ln(u/u0) says of the experiment itself, whatever a is.

The true z is smooth and vanishes at t = 0. A wrong distance from the source to a sensor adds c/t to it,
a wrong amplitude adds a constant, and a glitch stands out from its neighbours.
"""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.time_modes import TimeModes, gram

MISFIT_OF_MODES = 3e-3
"""The time modes follow any true z to within this share of its size."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """What does not belong in z: offset + drift/t.

    Attributes:
        offset: 0 unless it was asked for or is beyond doubt.
        drift, drift_variance: (traces,): 0 unless the drift is beyond doubt.
    """

    offset: float
    drift: Array
    drift_variance: Array


def size_of(z: Array, weights: Array) -> float:
    """The largest root mean square over the traces, at the times that are well measured."""
    totals = weights.sum(1)
    good = totals >= 0.1 * totals.max()
    return max(float(np.sqrt(((weights * z**2).sum(1)[good] / totals[good]).max())), 1e-6)


def calibrate(modes: TimeModes, times: Array, z: Array, weights: Array, free_offset: bool) -> Calibration:
    coefficients, variances, residual = _loose_fit(modes, times, z, weights, size_of(z, weights))
    scatter = max(float((weights * residual**2).sum()) / np.count_nonzero(weights), 1.0)
    size = size_of(modes(times) @ coefficients[:, :-2].T, weights)
    # Only what exceeds both the noise and the modes' own misfit is beyond doubt.
    weights = np.minimum(weights / scatter, (MISFIT_OF_MODES * size) ** -2)

    def common_offset(z: Array, drift: bool) -> float:
        coefficients, variances, _ = _loose_fit(modes, times, z, weights, size, drift=drift)
        precision = 1 / variances[:, -2]
        offset = float(np.average(coefficients[:, -2], weights=precision))
        return (
            offset
            if free_offset or abs(offset) > 8 / np.sqrt(precision.sum()) + MISFIT_OF_MODES * size
            else 0.0
        )

    offset = common_offset(z, drift=True)
    coefficients, variances, _ = _loose_fit(modes, times, z - offset, weights, size, constant=False)
    drift, variance = coefficients[:, -1] * times[0], variances[:, -1] * times[0] ** 2
    if np.mean(drift**2 / variance) > 2 + 6 / np.sqrt(len(drift)):
        return Calibration(offset, drift, variance)
    return Calibration(common_offset(z, drift=False), 0 * drift, 0 * variance)


def outliers(modes: TimeModes, times: Array, values: Array, weights: Array) -> Array:
    """Marks the samples that lie eight times the noise, and the trace's scatter, off a smooth fit."""
    bad = np.zeros(values.shape, bool)
    for _ in range(4):
        kept = weights * ~bad
        if not kept.any():
            break
        size = size_of(values, kept)
        residual = abs(_loose_fit(modes, times, values, kept, size)[2])
        far = (residual**2 * kept > 64) & (residual > MISFIT_OF_MODES * size)
        for trace in np.flatnonzero(far.any(0)):
            scaled = residual[:, trace] * np.sqrt(kept[:, trace])
            # A gross glitch drags the fit with it, so the worst go first.
            far[:, trace] &= scaled > max(12 * np.median(scaled[kept[:, trace] > 0]), scaled.max() / 4)
        if not far.any():
            break
        bad |= far
    return bad


def _loose_fit(
    modes: TimeModes,
    times: Array,
    z: Array,
    weights: Array,
    size: float,
    constant: bool = True,
    drift: bool = True,
) -> tuple[Array, Array, Array]:
    """Each trace by the modes, a constant and times[0]/t: coefficients, their variances, the residual."""
    basis = np.c_[modes(times), np.full_like(times, constant), drift * times[0] / times]
    prior = np.r_[modes.prior(3 * size), 1e-6, 1e-10]
    precision = gram(basis, weights) + np.diag(prior)
    scale = np.sqrt(np.einsum("pii,pjj->pij", precision, precision))
    covariance = np.linalg.inv(precision / scale + 1e-13 * np.eye(len(prior))) / scale
    coefficients = np.einsum("pij,pj->pi", covariance, (weights * z).T @ basis)
    return coefficients, np.einsum("pii->pi", covariance), z - basis @ coefficients.T
