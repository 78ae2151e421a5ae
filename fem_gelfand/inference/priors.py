"""What an image is likely to look like. A prior knows nothing of the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import InputError
from fem_gelfand.inference.covariance import Covariance
from fem_gelfand.inference.differences import Differences, lengths
from fem_gelfand.problem.image import Bounds

GRADIENT_ERROR = 0.05
"""What a user's gradient may be off by, as a share. It passes one that smooths a kink of the value."""


class Penalty(Protocol):
    """What a user's prior offers. `a` holds cell values, in the data's units."""

    def value(self, a: Array) -> float:
        """A number that is not negative, and is small for a likely `a`."""

    def gradient(self, a: Array) -> Array:
        """The derivative of `value` by each cell, in the shape of `a`."""


class Prior(ABC):
    """A penalty R(a) as the solver uses it: through its proximal operators, on differences or on cells.

    Attributes:
        couples_cells: Whether `prox_cells` needs the whole image.
        threshold: Of an image's size: the differences at which ADMM's penalty ρ is the prior's `curvature`.
        kappa: ADMM's least penalty on the cells, over ρ.
    """

    couples_cells = False
    threshold, kappa = 1 / 7, 0.5

    def __init__(self, sides: Array, cells: Sequence[int]) -> None:
        self.differences = Differences(sides, cells)

    @abstractmethod
    def __call__(self, a: Array) -> float:
        """R(a)."""

    @abstractmethod
    def curvature(self, a: Array, change: float) -> float:
        """About the second derivative of R by one difference, for changes of that size."""

    def radial_slope(self, a: Array) -> float:
        """a·∇R(a), by a central difference: R(a) for a norm, and 2R(a) for a quadratic form."""
        return (self(1.01 * a) - self(0.99 * a)) / 0.02

    def covariance(self, weight: float) -> Covariance | None:
        """That of the density exp(-weight R), if it is a Gaussian that we know."""
        return None

    def prox_differences(self, slope: Array, step: float) -> Array:
        """The differences that minimise `step` R plus half their squared distance from `slope`."""
        return slope

    def prox_cells(self, a: Array, step: float, bounds: Bounds) -> Array:
        """The same for the cells, within the bounds."""
        return np.minimum(np.maximum(a, bounds[0]), bounds[1])


class TotalVariation(Prior):
    """∫|∇a| over all space, so that a jump to the zero outside the prism counts. It keeps edges."""

    threshold, kappa = 1.0, 3.0

    def __call__(self, a: Array) -> float:
        return float(self._area() * lengths(self.differences(a)).sum())

    def curvature(self, a: Array, change: float) -> float:
        return self._area() / change

    def prox_differences(self, slope: Array, step: float) -> Array:
        threshold = step * self._area()
        return slope * (1 - threshold / np.maximum(lengths(slope), threshold))

    def _area(self) -> float:
        return self.differences.step ** (len(self.differences.cells) - 1)


class Smooth(Prior):
    """½∫|∇a|², with a = 0 outside the prism."""

    def __call__(self, a: Array) -> float:
        return float(self.curvature(a, 1) * (self.differences(a) ** 2).sum() / 2)

    def curvature(self, a: Array, change: float) -> float:
        return self.differences.step ** (a.ndim - 2)

    def prox_differences(self, slope: Array, step: float) -> Array:
        return slope / (1 + step * self.curvature(slope[0], 1))

    def covariance(self, weight: float) -> Covariance:
        scale = weight * self.curvature(np.zeros(self.differences.cells), 1)
        return replace(self.differences.inverse_laplacian(), envelope=scale**-0.5)


class Given(Prior):
    """A user's `Penalty`, whose a is `unit` times ours."""

    couples_cells = True

    def __init__(self, sides: Array, cells: Sequence[int], penalty: Penalty, unit: float) -> None:
        super().__init__(sides, cells)
        self._penalty, self._unit, self._last = penalty, unit, np.zeros(cells)
        self._probe = np.random.default_rng(0).standard_normal(cells)
        self._check_gradient()

    def __call__(self, a: Array) -> float:
        value = np.asarray(self._penalty.value(a * self._unit))
        if value.shape or value.dtype.kind not in "fiu" or not 0 <= value < np.inf:
            shown = f"an array of shape {value.shape}" if value.shape else repr(value.item())
            raise InputError(f"The prior's `value` gave {shown}. It must give one finite number, 0 or more.")
        return float(value)

    def radial_slope(self, a: Array) -> float:
        # A penalty may vanish near `a`, such as one on negative values. Noise of a's size then stands in.
        noise = rms(a) * self._probe
        return super().radial_slope(a) or super().radial_slope(noise) or 1.0

    def curvature(self, a: Array, change: float) -> float:
        bend = np.vdot(self._gradient(a + change * self._probe) - self._gradient(a), self._probe)
        # A cell has a difference on either side along each axis. A straight penalty has only its slope.
        return max(float(bend) / (2 * a.ndim), 0.01 * self(change * abs(self._probe)) / change, 1e-300) / (
            change * a.size
        )

    def prox_cells(self, a: Array, step: float, bounds: Bounds) -> Array:
        from scipy.optimize import fmin_l_bfgs_b  # Slow to import, and only needed here.

        a, scale = a.astype(float), float(np.abs(a).max()) or 1.0

        def objective(flat: Array) -> tuple[float, Array]:
            x = scale * flat.reshape(a.shape)
            value, slope = ((x - a) ** 2).sum() / 2 + step * self(x), x - a + step * self._gradient(x)
            return value / scale**2, slope.ravel() / scale

        limits = np.stack([np.broadcast_to(x, a.shape).ravel() for x in bounds], 1, dtype=float) / scale
        found = fmin_l_bfgs_b(objective, self._last.ravel() / scale, bounds=limits, m=5, maxiter=6)[0]
        self._last = (scale * found.reshape(a.shape)).clip(*bounds)
        return self._last

    def _check_gradient(self) -> None:
        """A Taylor test at a random a: along the gradient, and along a random direction."""
        a, step = self._probe, 1e-3
        self(a)
        gradient, other = self._gradient(a), np.random.default_rng(1).standard_normal(a.shape)
        for direction in (gradient / (rms(gradient) or 1), other):
            stated = float(np.vdot(gradient, direction))
            found = (self(a + step * direction) - self(a - step * direction)) / (2 * step)
            if abs(found - stated) > GRADIENT_ERROR * max(abs(found), float(np.linalg.norm(gradient))):
                raise InputError(
                    f"The prior's `gradient` disagrees with its `value`: along one direction the gradient "
                    f"gives the slope {stated:.4g}, and the value changes at {found:.4g}. Correct one."
                )

    def _gradient(self, a: Array) -> Array:
        gradient = np.asarray(self._penalty.gradient(a * self._unit))
        if gradient.shape != a.shape:
            raise InputError(f"The prior's `gradient` has shape {gradient.shape}, but `a` has {a.shape}.")
        if gradient.dtype.kind not in "fiu" or not np.isfinite(gradient).all():
            raise InputError(
                "The prior's `gradient` holds NaN, infinity or no real numbers. Smooth its kinks."
            )
        return gradient * self._unit


NAMED: dict[str, type[TotalVariation | Smooth]] = {"tv": TotalVariation, "smooth": Smooth}


def prior_name(prior: object) -> str:
    """What the summary and the checkpoint call `prior`. Refuses what is no prior."""
    if isinstance(prior, str):
        if prior not in NAMED:
            raise InputError(f"`prior` is {prior!r}. Choose one of: {', '.join(NAMED)}; or give an object.")
        return prior
    if isinstance(prior, type):
        raise InputError(f"`prior` is the class {prior.__name__}. Give an object of it: {prior.__name__}().")
    if missing := [f"`{name}`" for name in ("value", "gradient") if not callable(getattr(prior, name, None))]:
        raise InputError(
            f"The prior, a {type(prior).__name__}, has no method {' or '.join(missing)}. "
            "It needs value(a), a number, and gradient(a), an array like a."
        )
    return type(prior).__qualname__
