"""What an inversion finds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.uncertainty import Errors


@dataclass(frozen=True, eq=False)
class Outline:
    """The surface of a body, in the user's coordinates.

    Attributes:
        vertices: (V, n).
        facets: (F, n): the rows of `vertices` that each segment or triangle joins.
        inside: Whether each cell of the result lies in the body, in the shape of `a`.
    """

    vertices: Array
    facets: Array
    inside: Array


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The recovered coefficient in the user's units, the same on every rank.

    Attributes:
        axes: x1, x2[, x3]: the centres of a uniform grid of cells over the prism.
        a: The best estimate, on the axes.
        a_convex: The estimate of stage 1, on the axes; None where stage 1 does not apply.
        resolution: The length over which the data blur a point, on the axes; None without stage 2.
        gradient_norms: The gradient norm at each iteration of stage 1.
        summary: Settings, chosen weights, iterations, data fit and seconds, as JSON types.
        converged: Whether every minimisation met its stopping rule.
        warnings: Plain sentences on why the picture may not be trusted.
        sources, points: (S, n) and (P, n): where the record's sources and sensors are.
        body: None in an unbounded medium.
        speed: c, on the axes, where it is imaged.
        diffusivity, background: D and b, on the axes, in a body.
        a_std, speed_std, diffusivity_std: The standard deviation of each fitted image's error.
        absorption, reduced_scattering: μa and μs′, with their `_std`, after `Result.in_optics`.
        errors: What `Result.interval` and `Result.samples` draw on, by the image's name.
    """

    axes: tuple[Array, ...]
    a: Array
    a_convex: Array | None = None
    resolution: Array | None = None
    gradient_norms: tuple[float, ...] = ()
    summary: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    warnings: tuple[str, ...] = ()
    sources: Array | None = None
    points: Array | None = None
    body: Outline | None = None
    speed: Array | None = None
    diffusivity: Array | None = None
    background: Array | None = None
    a_std: Array | None = None
    speed_std: Array | None = None
    diffusivity_std: Array | None = None
    errors: dict[str, Errors] = field(default_factory=dict)
    absorption: Array | None = None
    reduced_scattering: Array | None = None
    absorption_std: Array | None = None
    reduced_scattering_std: Array | None = None

    @property
    def prism(self) -> Prism:
        first, last = np.array([(x[0], x[-1]) for x in self.axes]).T
        half = (last - first) / [max(len(x) - 1, 1) for x in self.axes] / 2
        return Prism(first - half, last + half)


def fitted_instrument(result: Reconstruction) -> dict[str, Array]:
    """The values of each unknown of the instrument that the data call for."""
    return {
        name.replace("_", " "): np.array(found["value"], float).ravel()
        for name, found in (result.summary.get("instrument") or {}).items()
        if isinstance(found, dict) and found.get("significant")
    }


def fit_in_words(result: Reconstruction) -> list[str]:
    """A sentence on the data fit and one on the instrument, where there is something to say."""
    fit = result.summary.get("fit") or {}
    phrases = {
        "modes": "chi-squared per compressed datum {:.3g}",
        "samples": "per raw sample {:.3g} (a good fit gives 1 or less)",
        "determined_modes": "the data determine {:.0f} modes of a",
    }
    if shares := fit.get("unexplained"):  # The noise's level was fitted, and so χ² tells nothing.
        left = f"beyond the noise it leaves {min(shares):.0%} to {max(shares):.0%} of the scattered wave"
        phrases = {"unexplained": left, "determined_modes": "the data determine {:.0f} modes"}
    facts = {
        "Data fit": [phrase.format(fit[key]) for key, phrase in phrases.items() if fit.get(key) is not None],
        "Fitted to the data": [
            f"{name} {_extent(values)}" for name, values in fitted_instrument(result).items()
        ],
    }
    return [f"{subject}: {'; '.join(found)}." for subject, found in facts.items() if found]


def features_in_words(result: Reconstruction) -> list[str]:
    """A sentence on each feature that stands out of its uncertainty, with 90% intervals."""
    if "features" not in result.summary:
        return []

    def shown(value: float, interval: list[float]) -> str:
        return f"{value:.3g} ± {(interval[1] - interval[0]) / 2:.2g}"

    return [
        f"Feature of {x['image']} at ({', '.join(map(shown, x['centre'], x['centre_interval']))}): "
        f"size {shown(x['size'], x['size_interval'])}, "
        f"integral {shown(x['integral'], x['integral_interval'])}."
        for x in result.summary["features"]
    ] or ["No feature stands out of its uncertainty."]


def regions_in_words(result: Reconstruction) -> list[str]:
    """The lines of a table of a body's fitted medium, with 90% intervals."""
    heads = {"diffusivity": "D", "background": "b"}
    if result.absorption is not None:
        heads = {"absorption": "μa", "reduced_scattering": "μs′"} | heads

    def shown(values: dict[str, Any], key: str) -> str:
        half = np.ptp(values.get(f"{key}_interval", 0)) / 2
        return f"{values[key]:.4g}" + (f" ± {half:.2g}" if half else "")

    regions = result.summary.get("regions") or {}
    rows = [["Region", *heads.values()]] if regions else []
    rows += [
        [name if len(regions) > 1 else "all", *(shown(x, key) for key in heads)]
        for name, x in regions.items()
    ]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _extent(values: Array) -> str:
    """One value has more digits, since it may differ from the stated one only in its last."""
    low, high = (end.reduce(values, initial=np.nan) for end in (np.fmin, np.fmax))
    return f"from {low:.4g} to {high:.4g}" if low < high else f"{low:.6g}"
