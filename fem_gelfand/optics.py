"""Between the words of diffuse optics and the keys of a record."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks
from fem_gelfand.problem.result import Reconstruction

LIGHT = 299.792458
"""The speed of light in a vacuum, in mm/ns."""
Found = TypeVar("Found", bound=Reconstruction)


@dataclass(frozen=True)
class Optics:
    """A scattering medium in air, by default in mm and ns.

    Attributes:
        absorption: μa, in 1/length.
        reduced_scattering: μs′, in 1/length.
        refractive_index: n, relative to the surroundings.
        light: The speed of light in the surroundings, which sets the units.
    """

    absorption: float
    reduced_scattering: float
    refractive_index: float = 1.4
    light: float = LIGHT

    def __post_init__(self) -> None:
        for key in ("reduced_scattering", "refractive_index", "light"):
            checks.positive(key, getattr(self, key))
        if checks.number("absorption", self.absorption) < 0:
            raise InputError(f"`absorption` is {self.absorption:g}. Give a number that is not negative.")

    @classmethod
    def of(cls, data: Any, refractive_index: float = 1.4, light: float = LIGHT) -> "Optics":
        """The medium that has the `diffusivity` and `background` of a record."""
        speed = checks.positive("light", light) / checks.positive("refractive_index", refractive_index)
        return cls(-data.background / speed, speed / (3 * data.diffusivity), refractive_index, light)

    @property
    def speed(self) -> float:
        return self.light / self.refractive_index

    @property
    def reflectance(self) -> float:
        """The effective share of the diffuse light that the surface turns back, by Fresnel's formulae."""
        n, (x, w) = self.refractive_index, np.polynomial.legendre.leggauss(200)
        # Below this cosine of the angle of incidence, all the light is turned back.
        critical = np.sqrt(max(1 - n**-2, 0))
        inner, w = critical + (1 - critical) * (x + 1) / 2, w * (1 - critical) / 2
        outer = np.sqrt(1 - n**2 * (1 - inner**2))
        polarised = (n * inner - outer) / (n * inner + outer), (inner - n * outer) / (inner + n * outer)
        fresnel = np.mean(np.square(polarised), 0)
        fluence, flux = (critical**k + k * w @ (fresnel * inner ** (k - 1)) for k in (2, 3))
        return float((fluence + flux) / (2 - fluence + flux))

    def medium(self) -> dict[str, Any]:
        """`diffusivity`, `background` and `leakage`, for `Measurements`, `Coefficient` or `simulate`."""
        return {
            "diffusivity": self.speed / (3 * self.reduced_scattering),
            "background": -self.speed * self.absorption,
            "leakage": self.speed / 2 * (1 - self.reflectance) / (1 + self.reflectance),
        }

    def sources(self, fibres: Array, inward: Array) -> Array:
        """The points at depth 1/μs′ under fibres (S, n), along the inward normals (S, n) or (n,)."""
        direction = checks.finite("inward", inward)
        lengths = np.linalg.norm(direction, axis=-1, keepdims=True)
        if not lengths.all():
            raise InputError("`inward` is zero. Give the direction in which each fibre points.")
        return checks.finite("fibres", fibres) + direction / (lengths * self.reduced_scattering)

    def absorption_of(self, a: Array) -> Array:
        """μa where the coefficient is `a`."""
        return self.absorption - np.asarray(a) / self.speed

    def coefficient_of(self, absorption: Array | float) -> Array:
        """a where μa is `absorption`."""
        return self.speed * (self.absorption - np.asarray(absorption))


def light_speed(refractive_index: float, leakage: float | None, light: float | None = None) -> float:
    """`light`, or else the speed in a vacuum in the metric units that κ shows: κ is about a tenth of it."""
    in_mm_and_ns = Optics(0.0, 1.0, refractive_index).medium()["leakage"]
    if leakage is None:
        raise InputError("μa and μs′ are those of a body, and this is none. Leave out the refractive index.")
    if light is not None:
        return checks.positive("light", light)
    if not leakage:
        raise InputError("`leakage` is 0, so it does not show the units. Give the speed of light in them.")
    return float(LIGHT * 10 ** np.round(np.log10(leakage / in_mm_and_ns)))


def in_optics(result: Found, refractive_index: float, light: float | None) -> Found:
    """With μa = -(b + a)/c and μs′ = c/3D, as maps and for each region."""
    D, b, summary = result.diffusivity, result.background, result.summary
    if result.body is not None and (D is None or b is None):
        raise InputError("This result has no fitted medium, since an earlier release made it. Invert again.")
    light = light_speed(refractive_index, summary.get("body", {}).get("leakage"), light)
    assert D is not None and b is not None
    speed, regions = light / refractive_index, {}
    for name, values in summary["regions"].items():
        regions[name] = values | {
            "absorption": -values["background"] / speed,
            "absorption_interval": [-x / speed for x in values["background_interval"][::-1]],
            "reduced_scattering": speed / (3 * values["diffusivity"]),
            "reduced_scattering_interval": [speed / (3 * x) for x in values["diffusivity_interval"][::-1]],
        }
    a_std, D_std = result.a_std, result.diffusivity_std
    return replace(
        result,
        absorption=-(b + result.a) / speed,
        reduced_scattering=speed / (3 * D),
        absorption_std=None if a_std is None else a_std / speed,
        reduced_scattering_std=None if D_std is None else D_std * speed / (3 * D**2),
        summary=summary
        | {"regions": regions, "optics": {"refractive_index": refractive_index, "light": light}},
    )
