"""An unknown field of the medium, which is constant on each cell of a grid over the prism."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array

Bounds = tuple[Array | float, Array | float]


@dataclass(frozen=True, eq=False)
class Image:
    """One block of the parameters. Its parameter has no units, and is 0 in the medium around the prism.

    Attributes:
        name: Its key in a result.
        to_user: From the parameter to the field in the data's units, cell by cell. It is monotonic.
        from_user: Its inverse.
        bounds: Of the parameter, where the physics has any.
    """

    name: str
    to_user: Callable[[Array], Array]
    from_user: Callable[[Array], Array]
    bounds: Bounds = (-np.inf, np.inf)

    @classmethod
    def coefficient(cls, unit: float) -> "Image":
        """a, of which `unit` in the data's units is 1 without units."""
        return cls("a", lambda m: unit * m, lambda a: a / unit)

    def slope(self, m: Array) -> Array:
        """The derivative of `to_user`, by a central difference."""
        step = 1e-5 * np.maximum(abs(m), 1)
        return (self.to_user(m + step) - self.to_user(m - step)) / (2 * step)

    def limits(self, bounds: Bounds, cells: tuple[int, ...]) -> Array:
        """The least and the greatest value in the data's units that `bounds` allow any cell that may vary."""
        varies = np.broadcast_to(np.less(*bounds), cells)
        with np.errstate(all="ignore"):
            ends = np.array([self.to_user(np.broadcast_to(x, cells))[varies] for x in bounds])
        return np.array([ends.min(), ends.max()])
