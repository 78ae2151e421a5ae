"""Each region's D and b: as nuisance parameters of stage 2, and then as maps of the result."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.significance import normal_limit
from fem_gelfand.fem.sensors import locate
from fem_gelfand.forward.body import BodyModel
from fem_gelfand.parts.body_medium import FittedMedium
from fem_gelfand.problem.image import Image
from fem_gelfand.problem.observations import Nuisance, Observations
from fem_gelfand.problem.prism import grid_points
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.problem.uncertainty import LEVEL, Errors, quantile

KEYS = ("diffusivity", "background")
DOUBT = 0.3
"""In stage 2 the medium's prior has this share of its first width, which is far above any image's bias."""


class Regions:
    """A cell of the grid belongs to the region at its centre or, outside the body, to the nearest cell's.

    Attributes:
        inside: Whether each cell's centre lies in the body.
    """

    def __init__(self, fitted: FittedMedium, cells: tuple[int, ...]) -> None:
        self._plan, self._reference = (plan := fitted.plan), fitted.reference
        self._stds = dict(
            zip(KEYS, fitted.stds * [plan.medium.diffusivity, np.ones(len(plan.body.names))], strict=True)
        )
        self._widths = DOUBT * np.array([fitted.widths[0] * plan.usual[0], fitted.widths[1]])
        self.inside, places = plan.body.inside(plan.prism, cells), np.zeros(cells, int)
        centre, cell, _ = locate(plan.body.mesh, grid_points(plan.prism.centres(cells)))
        places.flat[centre] = plan.regions[cell, 0]
        self._places = places[tuple(distance_transform_edt(~self.inside, None, False, True))]
        self._unseen = np.zeros(len(plan.body.names), bool)

    def image(self) -> Image:
        """Of D, whose parameter is the logarithm of its ratio to the region's."""
        around = self._plan.medium.diffusivity[self._places]
        return Image("diffusivity", lambda m: around * np.exp(m), lambda D: np.log(D / around))

    def with_medium(self, observations: Observations, model: BodyModel) -> Observations:
        """With the model's own derivatives by the medium, in place of any that the instrument gave."""
        medium, everyone = model.medium, np.zeros(len(observations.data), int)
        directions = observations.operator @ model.by_medium().transpose(2, 0, 1, 3)
        directions[0] /= medium.diffusivity
        directions[1] /= self._plan.unit
        shown = self._widths[:, None] * np.linalg.norm(directions, axis=(1, 2))
        self._unseen = shown.max(0) < normal_limit(shown.size)
        directions[..., self._unseen] = 0
        families = [
            Nuisance(key, direction, everyone, getattr(medium, key), width)
            for key, direction, width in zip(KEYS, directions, self._widths, strict=True)
            if width
        ]
        others = (family for family in observations.nuisances if family.name not in KEYS)
        return replace(observations, nuisances=(*others, *families))

    def finish(self, result: Reconstruction) -> Reconstruction:
        """With the maps of D and b, and each region's values in the summary."""
        medium, instrument, names = self._plan.medium, result.summary["instrument"], self._plan.body.names
        found = {
            key: np.atleast_1d(instrument.get(key, {"value": getattr(medium, key)})["value"]) for key in KEYS
        }
        regions: dict[str, dict[str, Any]] = {
            name: {key: float(found[key][r]) for key in KEYS} for r, name in enumerate(names.values())
        }
        for key in KEYS:
            # Against a reference, stage 2 finds only the difference of the two media.
            half = quantile(LEVEL) * np.hypot(
                instrument.get(key, {}).get("std", 0), (self._reference is not None) * self._stds[key]
            )
            for values, x in zip(regions.values(), half.tolist(), strict=True):
                values[f"{key}_interval"] = [values[key] - x, values[key] + x]
        if self._reference is not None:
            for r, values in enumerate(regions.values()):
                values |= {f"reference_{key}": float(getattr(self._reference, key)[r]) for key in KEYS}
        factor, errors = (found["diffusivity"] / medium.diffusivity)[self._places], dict(result.errors)
        if image := errors.get("diffusivity"):
            errors["diffusivity"] = Errors(image.ensemble * factor.astype(np.float32), image.bounds)
        warnings = [
            f"No light that was recorded reaches region {name}, so it keeps its stated medium."
            for name in np.array(list(names.values()))[self._unseen]
        ]
        even = medium.diffusivity[self._places]
        share = rms(np.log(_or(result.diffusivity, even) / even)[self.inside])
        uneven = {"uneven_diffusivity": {"value": share, "spread": share, "significant": share > 0}}
        return replace(
            result,
            diffusivity=factor * _or(result.diffusivity, even),
            diffusivity_std=None if result.diffusivity_std is None else factor * result.diffusivity_std,
            background=found["background"][self._places],
            errors=errors,
            summary=result.summary | {"regions": regions, "instrument": instrument | uneven},
            warnings=(*result.warnings, *warnings),
        )


def _or(values: Array | None, default: Array) -> Array:
    return default if values is None else values
