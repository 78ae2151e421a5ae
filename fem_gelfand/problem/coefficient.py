"""A known coefficient, to simulate from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks
from fem_gelfand.problem.prism import Prism


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Cell values of a(x) on a uniform grid over the prism, with axes in the order x1, x2, x3.

    `source`, (n,) or (S, n), and `points` (P, n), if given, are where `simulate` puts the sources and the
    sensors. `diffusivity`, `background` and `leakage` describe the medium, as in `Measurements`. With
    `leakage` it is a body, and sources and sensors may lie inside the prism.
    """

    a: Array
    lower: Array
    upper: Array
    source: Array | None = None
    points: Array | None = None
    diffusivity: float = 1.0
    background: float = 0.0
    leakage: float | None = None

    def __post_init__(self) -> None:
        prism, a = checks.prism(self.lower, self.upper), checks.finite("a", self.a)
        if a.ndim != prism.dim or not a.size:
            raise InputError(
                f"`a` has shape {a.shape}. Give it one axis for each of the prism's {prism.dim}."
            )
        checked: dict[str, Any] = {"a": a, "lower": prism.lower, "upper": prism.upper}
        checked |= checks.medium(self.diffusivity, self.background, self.leakage)
        in_body = self.leakage is not None
        if self.source is not None:
            checked["source"] = (
                checks.positions(self.source, prism.dim) if in_body else checks.source(self.source, prism)
            )
        if self.points is not None:
            checked["points"] = checks.sensors("points", self.points, prism, in_body=in_body)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def prism(self) -> Prism:
        return Prism(self.lower, self.upper)

    def at(self, points: Array) -> Array:
        """The values at points (..., n). A point outside the prism gets that of the nearest cell."""
        cells = (
            np.clip((points[..., i] - self.lower[i]) * (n / self.prism.sides[i]), 0, n - 1).astype(int)
            for i, n in enumerate(self.a.shape)
        )
        return self.a[tuple(cells)]


def dimensionless(coefficient: Coefficient, source: Array) -> Coefficient:
    """With the source at the origin, and the prism's length as the unit."""
    prism = coefficient.prism.dimensionless(source)
    return Coefficient(coefficient.a * coefficient.prism.length**2, prism.lower, prism.upper)
