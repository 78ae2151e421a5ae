"""A known coefficient, to simulate from."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.errors import InputError
from fem_gelfand.problem.prism import Prism


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Cell values of a(x) on a uniform grid over the prism, with axes in the order x1, x2, x3.

    `source` (n,) and `points` (P, n), if given, are where `simulate` puts the source and the sensors.
    """

    a: Array
    lower: Array
    upper: Array
    source: Array | None = None
    points: Array | None = None

    def __post_init__(self) -> None:
        for name in ("a", "lower", "upper", "source", "points"):
            if getattr(self, name) is not None or name in ("a", "lower", "upper"):
                object.__setattr__(self, name, _finite(name, getattr(self, name)))
        dim = self.a.ndim
        if dim not in (2, 3) or not self.a.size:
            raise InputError(
                f"`a` has shape {self.a.shape}. Give cell values of shape (n1, n2) or (n1, n2, n3)."
            )
        for name in ("lower", "upper", "source"):
            if (x := getattr(self, name)) is not None and x.shape != (dim,):
                raise InputError(
                    f"`{name}` has shape {x.shape}, but `a` has {dim} dimensions. Give {dim} coordinates."
                )
        if not (self.lower < self.upper).all():
            raise InputError(
                f"`lower` {self.lower.tolist()} is not below `upper` {self.upper.tolist()} on every axis. "
                "Give the prism's smallest and largest coordinates."
            )

    @property
    def prism(self) -> Prism:
        return Prism(self.lower, self.upper)

    def at(self, points: Array) -> Array:
        """The values at points (N, n): zero outside the prism."""
        cells = np.floor((points - self.lower) / self.prism.sides * self.a.shape).astype(int)
        values = self.a[tuple(np.clip(cells, 0, np.array(self.a.shape) - 1).T)]
        return np.where(self.prism.distance(points) <= 0, values, 0.0)


def _finite(name: str, given: object) -> Array:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        raise InputError(f"`{name}` is not an array of real numbers. Give one.")
    if not np.isfinite(values).all():
        raise InputError(f"`{name}` holds NaN or infinite values. Replace them with finite numbers.")
    return values.astype(float)
