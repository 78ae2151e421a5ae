"""Curves as linear functions of z and of the instrument's unknowns, and what each stage takes from them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.time_modes import COUNT, TimeModes
from fem_gelfand.traces.heat.curve_fit import CurveFit
from fem_gelfand.traces.heat.curve_model import DIFFUSIVITY, GAIN, MODES

Basis = Callable[[Array], Array]
"""From dimensionless times (T,) to the values (T, K) of K functions."""


@dataclass(frozen=True, eq=False)
class Linearised(ABC):
    """Some curves of one source. Arrays are (curves, bins, ...), in units of the noise.

    Attributes:
        data: What z and the curves' own unknowns must explain.
        weight: The response to a constant in the quantity that is measured.
        jacobian: The response to the parameters of `CurveModel`.
        scatter, samples: As in `Observations`, for what the bins leave out.
    """

    data: Array
    weight: Array
    jacobian: Array
    scatter: float
    samples: int

    @abstractmethod
    def of_z(self, basis: Basis) -> Array:
        """The response to each function of `basis` in z."""

    @abstractmethod
    def of_slope(self, basis: Basis) -> Array | None:
        """The same in ∂z/∂x1, or None if there is none."""

    def projection(self, spanned: list[int], least: Array) -> tuple[Array, float]:
        """(curves, numbers, bins), onto the modes and more parameters, and the squares that this leaves out.

        It loses nothing but noise, and its numbers have independent noise of variance 1.

        Args:
            least: (bins,): the least deviation in the measured quantity, for the error of stage 2's model.
        """
        factor = 1 / np.maximum(abs(self.weight) * least, 1)
        columns = self.jacobian[..., [*range(COUNT), *spanned]] * factor[..., None]
        columns /= np.maximum(abs(columns).max(1, keepdims=True), 1e-150)
        powers, axes = np.linalg.eigh(columns.swapaxes(1, 2) @ columns)
        seen = powers > 1e-13 * powers[:, -1:]
        rows = (columns @ (axes * (seen / np.sqrt(np.where(seen, powers, 1)))[:, None])).swapaxes(1, 2)
        data = factor * self.data
        left = data - (rows.swapaxes(1, 2) @ (rows @ data[..., None]))[..., 0]
        return rows * factor[:, None], float((left**2).sum())


@dataclass(frozen=True, eq=False)
class Field(Linearised):
    """Curves of the field itself."""

    fit: CurveFit
    curves: Array

    @classmethod
    def of(cls, fit: CurveFit, curves: Array) -> "Field":
        bins, jacobian = fit.bins, fit.jacobian(curves, fit.bins)
        taken = fit.x[curves] - fit.base[curves] - fit.unknowns.shared[curves]
        data = bins.residual[curves] + (jacobian @ taken[..., None])[..., 0]
        totals = float(bins.scatter[curves].sum()), int(bins.samples[curves].sum())
        return cls(data, bins.signal[curves], jacobian, *totals, fit, curves)

    def of_z(self, basis: Basis) -> Array:
        model, x = self.fit.model, self.fit.x
        times = np.exp(x[0, DIFFUSIVITY]) * model.ages(self.curves, x)
        values = basis(times.ravel()).reshape(*times.shape, -1)
        return model.read(self.curves, x, values) * self.weight[..., None]

    def of_slope(self, basis: Basis) -> None:
        return None

    def modes(self, modes: TimeModes, size: float) -> tuple[Array, Array]:
        """The coefficients of z and their precision, which holds the doubt of each curve's own unknowns."""
        stds = self.fit.unknowns.stds.copy()
        if self.fit.drifts:
            # A drift of the gain may pass for z, so that the lack of evidence for it proves nothing.
            stds[GAIN] = max(stds[GAIN], size)
        own = self.jacobian[..., stds > 0] * stds[stds > 0]
        columns = np.concatenate([self.of_z(modes), self.data[..., None]], 2)
        if own.size:
            axes, sizes, _ = np.linalg.svd(own, full_matrices=False)
            columns -= (axes * (1 - 1 / np.hypot(1, sizes))[:, None]) @ (axes.swapaxes(1, 2) @ columns)
        gram = columns.swapaxes(1, 2) @ columns
        precision = gram[:, MODES, MODES] + np.diag(modes.prior(size))
        return np.linalg.solve(precision, gram[:, MODES, -1:])[..., 0], precision
