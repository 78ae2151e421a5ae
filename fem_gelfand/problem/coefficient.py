"""A known coefficient, to simulate from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks, regions
from fem_gelfand.problem.prism import Prism


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Cell values of a(x) on a uniform grid over the prism, with axes in the order x1, x2, x3.

    `source`, (n,) or (S, n), and `points` (P, n), if given, are where `simulate` puts the sources and the
    sensors. `diffusivity`, `background` and `leakage` describe the medium, as in `Measurements`. With
    `leakage` it is a body, and sources and sensors may lie inside the prism. For waves, `speed` holds
    the cell values of c(x), in the shape of `a`. In a body, `d` holds those of ln(D/D0), where D0 is
    `diffusivity`, and `regions` are as in `Measurements`.
    """

    a: Array
    lower: Array
    upper: Array
    source: Array | None = None
    points: Array | None = None
    diffusivity: Any = 1.0
    background: Any = 0.0
    leakage: float | None = None
    speed: Array | None = None
    d: Array | None = None
    regions: Array | None = None

    def __post_init__(self) -> None:
        prism, a = checks.prism(self.lower, self.upper), checks.finite("a", self.a)
        if a.ndim != prism.dim or not a.size:
            raise InputError(
                f"`a` has shape {a.shape}. Give it one axis for each of the prism's {prism.dim}."
            )
        checked: dict[str, Any] = {"a": a, "lower": prism.lower, "upper": prism.upper}
        checked |= regions.medium(self.diffusivity, self.background, self.leakage, self.regions)
        if self.d is not None:
            checked["d"] = _log_ratios(self.d, a.shape)
        if self.speed is not None:
            checked["speed"] = _speeds(self.speed, a.shape)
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

    def contrast(self, around: float = 1.0) -> Array:
        """c0²/c² - 1 on the cells, where c0 is the speed `around` the prism."""
        return np.zeros(self.a.shape) if self.speed is None else (around / self.speed) ** 2 - 1

    def speed_around(self) -> float:
        """That of the cells on the prism's boundary, or 1 if there is no `speed`."""
        if self.speed is None:
            return 1.0
        rim = np.concatenate([self.speed.take([0, -1], axis).ravel() for axis in range(self.speed.ndim)])
        if np.ptp(rim) > 1e-6 * rim.max():
            raise InputError(
                f"The `speed` image runs from {rim.min():g} to {rim.max():g} on the prism's boundary, so it "
                "does not show the speed around it. Keep the image in the coefficient, and give `speed` as "
                "one number."
            )
        return float(rim[0])

    def at(self, points: Array) -> Array:
        """The values at points (..., n). A point outside the prism gets that of the nearest cell."""
        cells = (
            np.clip((points[..., i] - self.lower[i]) * (n / self.prism.sides[i]), 0, n - 1).astype(int)
            for i, n in enumerate(self.a.shape)
        )
        return self.a[tuple(cells)]


def _speeds(value: Any, shape: tuple[int, ...]) -> Array:
    speeds = checks.finite("speed", value)
    if speeds.size != 1 and speeds.shape != shape:
        raise InputError(f"`speed` has shape {speeds.shape}, and `a` has {shape}. Give both the same cells.")
    checks.positive("speed", speeds.min())
    return speeds if speeds.shape == shape else np.full(shape, speeds.item())


def _log_ratios(value: Any, shape: tuple[int, ...]) -> Array:
    d = checks.finite("d", value)
    if d.shape != shape:
        raise InputError(f"`d` has shape {d.shape}, and `a` has {shape}. Give both the same cells.")
    if abs(d).max() > np.log(1000):
        raise InputError(f"`d` reaches {d.flat[abs(d).argmax()]:g}. Give ln(D/D0), not D itself.")
    return d


def dimensionless(coefficient: Coefficient, source: Array) -> Coefficient:
    """With the source at the origin, and the prism's length as the unit."""
    prism = coefficient.prism.dimensionless(source)
    return Coefficient(coefficient.a * coefficient.prism.length**2, prism.lower, prism.upper)
