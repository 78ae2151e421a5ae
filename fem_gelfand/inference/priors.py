"""What a is likely to look like. A prior knows nothing of the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.inference.differences import Differences, lengths

Bounds = tuple[Array | float, Array | float]


class Penalty(Protocol):
    """What a user's prior offers. `a` holds cell values, in the data's units."""

    def value(self, a: Array) -> float:
        """A number that is not negative, and is small for a likely `a`."""

    def gradient(self, a: Array) -> Array:
        """The derivative of `value` by each cell, in the shape of `a`."""


class Prior(ABC):
    """A penalty R(a) as the solver uses it: through its proximal maps, on the differences or on the cells.

    Attributes:
        degree: R(ca) = c^degree R(a).
    """

    degree = 1

    def __init__(self, sides: Array, cells: Sequence[int]) -> None:
        self.differences = Differences(sides, cells)

    @abstractmethod
    def __call__(self, a: Array) -> float:
        """R(a)."""

    @abstractmethod
    def stiffness(self, a: Array, change: float) -> float:
        """About the second derivative of R by one difference, for changes of that size."""

    def least(self, size: float) -> float:
        """R of a plain coefficient of that size. It bounds the weight where the data show next to nothing."""
        return self(np.full(self.differences.cells, size))

    def shrunk(self, slope: Array, step: float) -> Array:
        """The differences that minimise `step` R plus half their squared distance from `slope`."""
        return slope

    def settled(self, a: Array, step: float, bounds: Bounds) -> Array:
        """The same for the cells, within the bounds."""
        return a.clip(*bounds)


class TotalVariation(Prior):
    """∫|∇a| over all space, so that a jump to the zero outside the prism counts. It keeps edges."""

    def __call__(self, a: Array) -> float:
        return float(self._area() * lengths(self.differences(a)).sum())

    def stiffness(self, a: Array, change: float) -> float:
        return self._area() / change

    def shrunk(self, slope: Array, step: float) -> Array:
        threshold = step * self._area()
        return slope * (1 - threshold / np.maximum(lengths(slope), threshold))

    def _area(self) -> float:
        return self.differences.step ** (len(self.differences.cells) - 1)


class Smooth(Prior):
    """½∫|∇a|², with a = 0 outside the prism."""

    degree = 2

    def __call__(self, a: Array) -> float:
        return float(self.stiffness(a, 1) * (self.differences(a) ** 2).sum() / 2)

    def stiffness(self, a: Array, change: float) -> float:
        return self.differences.step ** (a.ndim - 2)

    def shrunk(self, slope: Array, step: float) -> Array:
        return slope / (1 + step * self.stiffness(slope[0], 1))


class Given(Prior):
    """A user's `Penalty`, whose a is `unit` times ours."""

    def __init__(self, sides: Array, cells: Sequence[int], penalty: Penalty, unit: float) -> None:
        super().__init__(sides, cells)
        self._penalty, self._unit, self._last = penalty, unit, np.zeros(cells)
        self._probe = np.random.default_rng(0).standard_normal(cells)
        self(self._probe), self._gradient(self._probe)

    def __call__(self, a: Array) -> float:
        value = np.asarray(self._penalty.value(a * self._unit))
        if value.shape or value.dtype.kind not in "fiu" or not 0 <= value < np.inf:
            shown = f"an array of shape {value.shape}" if value.shape else repr(value.item())
            raise InputError(f"The prior's `value` gave {shown}. It must give one finite number, 0 or more.")
        return float(value)

    def least(self, size: float) -> float:
        # A penalty on differences may vanish for a constant.
        return max(super().least(size), self(size * abs(self._probe)) / len(self._probe), 1e-300)

    def stiffness(self, a: Array, change: float) -> float:
        bend = np.vdot(self._gradient(a + change * self._probe) - self._gradient(a), self._probe)
        # A cell has a difference on either side along each axis. A straight penalty has only its slope.
        return max(float(bend) / (2 * a.ndim), 0.01 * self(change * abs(self._probe)) / change, 1e-300) / (
            change * a.size
        )

    def settled(self, a: Array, step: float, bounds: Bounds) -> Array:
        from scipy.optimize import fmin_l_bfgs_b  # Slow to import, and only needed here.

        scale = float(np.abs(a).max()) or 1.0

        def objective(flat: Array) -> tuple[float, Array]:
            x = scale * flat.reshape(a.shape)
            value, slope = ((x - a) ** 2).sum() / 2 + step * self(x), x - a + step * self._gradient(x)
            return value / scale**2, slope.ravel() / scale

        limits = np.stack([np.broadcast_to(x, a.shape).ravel() for x in bounds], 1) / scale
        found = fmin_l_bfgs_b(objective, self._last.ravel() / scale, bounds=limits, m=5, maxiter=6)[0]
        self._last = (scale * found.reshape(a.shape)).clip(*bounds)
        return self._last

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
