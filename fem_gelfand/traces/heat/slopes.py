"""Curves of ∂u/∂x1. Over a smooth estimate û of u, which the field's curves give, they are linear in z.

With c = t ∂ln u/∂x1, a sample times t/û is c + ĉ (z - ẑ) to first order, and its noise is its own.
"""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import normal_limit
from fem_gelfand.problem.time_modes import TimeModes, gram
from fem_gelfand.problem.trace_fits import Fits, TraceFits
from fem_gelfand.traces.heat.curve_fit import CurveFit
from fem_gelfand.traces.heat.curve_model import DELAY, DIFFUSIVITY, GAIN, MODES, PARAMETERS, log_kernel
from fem_gelfand.traces.heat.linearised import Basis, Linearised
from fem_gelfand.traces.noise_law import LEAST, MEDIAN_OF_NORMAL, Noise, column_medians
from fem_gelfand.traces.surface import Surface

UNSURE = 0.05
"""The doubt of c, without units: where the flux changes sign it earns no unbounded weight."""


@dataclass(frozen=True, eq=False)
class Slopes(Linearised):
    """Curves of the x1-derivative.

    Attributes:
        times, coupling: (bins,), and ĉ, (curves, bins).
        fits: Of t ∂z/∂x1, for stage 1.
    """

    times: Array
    coupling: Array
    fits: Fits

    def of_z(self, basis: Basis) -> Array:
        return (self.weight * self.coupling)[..., None] * basis(self.times)

    def of_slope(self, basis: Basis) -> Array:
        return (self.weight * self.times)[..., None] * basis(self.times)


def read_slopes(
    values: Array, points: Array, floor: float, field: TraceFits, fit: CurveFit, curve: int
) -> tuple[Slopes, Array]:
    """One source's sound curves, and a few words on what is wrong with each of all.

    Args:
        values, floor: (curves, M), and their noise floor, in the units of `fit` and of the prism's length.
        points: Counted from the source.
        curve: One of that source's curves in `fit`, for the unknowns that they share.
    """
    modes, recorder, x = field.modes, fit.model.recorder, fit.base[curve] + fit.unknowns.shared[curve]
    stretch, distances = np.exp(x[DIFFUSIVITY]), np.linalg.norm(points, axis=1)[:, None]
    z, empty = _z_on_face(field, points), -points[:, :1] / 2
    ages = np.maximum(recorder.times - x[DELAY], 1e-9)
    t = stretch * ages
    log_u = x[GAIN] + fit.model.background * ages + log_kernel(t, distances, field.prism.dim) + z @ modes(t).T
    seen = np.isfinite(values) & (log_u > np.log(floor / 1e3 + LEAST)) & ((values != 0) | (floor > 0))
    scale = t * np.exp(-np.where(seen, log_u, 0))
    c = np.where(seen, values.clip(-1 / LEAST, 1 / LEAST) * scale - empty, 0)

    noise = Noise(fit.relative_noise)
    limit, smooth = noise.limit(1.0, c.size), np.zeros(c.shape)
    for doubt in (3 * field.size, 0, 0):
        weights = seen / (noise.relative**2 * ((empty + smooth) ** 2 + UNSURE**2) + (floor * scale) ** 2)
        residual = abs(c - smooth) * np.sqrt(weights / (1 + doubt**2 * weights))
        scatter = np.nan_to_num(column_medians(np.where(seen, residual, np.nan).T)) / MEDIAN_OF_NORMAL
        weights *= residual < limit * scatter.clip(1)[:, None]
        coefficients = modes.fit(t, c.T, weights.T, 3 * field.size)
        smooth = coefficients @ modes(t).T
    faults = _faults(modes, t, c, weights, empty[:, 0], 3 * field.size)
    faults[scatter > limit] = "far off any heat curve"
    faults[~weights.any(1)] = "no usable sample"

    sound = faults == ""
    z, empty, distances, coefficients, weights = (
        v[sound] for v in (z, empty, distances, coefficients, weights)
    )
    fits = Fits(points[sound], coefficients, modes.precision(t, weights.T, 3 * field.size))
    residual, root = (c - smooth)[sound] * np.sqrt(weights), np.sqrt(recorder.sums(weights > 0).clip(1))
    sums, weight, t = (
        recorder.sums(residual) / root,
        recorder.sums(np.sqrt(weights)) / root,
        recorder.means(t),
    )
    coupling = empty + coefficients @ modes(t).T

    def log_derivative(of: Array) -> Array:
        return of @ (modes(t * 1.0001) - modes(t)).T / 1e-4

    growth = distances**2 / (4 * t) - field.prism.dim / 2 - 1 + log_derivative(z)
    jacobian = np.zeros((*weight.shape, PARAMETERS))
    jacobian[..., MODES], jacobian[..., GAIN] = modes(t), coupling
    jacobian[..., DIFFUSIVITY] = coupling * growth + log_derivative(coefficients)
    jacobian[..., DELAY] = -jacobian[..., DIFFUSIVITY] * stretch / t - fit.model.background * coupling
    data = sums + weight * (coupling - empty + coupling * (z @ modes(t).T))
    totals = float((residual**2).sum() - (sums**2).sum()), int(np.count_nonzero(weights))
    return Slopes(data, weight, jacobian * weight[..., None], *totals, t, coupling, fits), faults


def _z_on_face(field: TraceFits, points: Array) -> Array:
    """(points, modes), from the field's sensors on the prism."""
    surface, known = Surface(field.prism, field.prism.counts(12, least=3)), field.dirichlet
    on = field.prism.distance(known.points) < 1e-6
    return surface.interpolation(points) @ surface.smooth(
        known.points[on], known.coefficients[on], known.precision[on]
    )


def _faults(modes: TimeModes, t: Array, c: Array, weights: Array, empty: Array, size: float) -> Array:
    """As t goes to 0, c must tend to the empty medium's. A wrong sign or scale leaves a constant."""
    basis = np.c_[modes(t), np.ones(len(t))]
    covariance = np.linalg.inv(gram(basis, weights.T) + np.diag(np.r_[modes.prior(size), 1e-6]))
    constant, precision = (
        np.einsum("cj,cj->c", covariance[:, -1], (weights * c) @ basis),
        1 / covariance[:, -1, -1],
    )
    faults = np.full(len(c), "", object)
    # z on the face is interpolated, with an error in proportion to its size.
    wrong = (constant**2 * precision > normal_limit(len(c)) ** 2) & (abs(constant) > UNSURE * max(size, 1))
    faults[wrong] = "out of scale with the field"
    share = np.where(wrong & (wrong.mean() < 0.5), 0, precision * empty)
    error = share @ constant / (share @ empty + LEAST)
    if error**2 * (share @ empty) > normal_limit() ** 2 and abs(error) > UNSURE:
        faults[:] = f"{1 + error:.3g} times the x1-derivative that `dirichlet` implies"
    return faults
