"""What every kind of record gives the two stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.coverage import reason_to_skip
from fem_gelfand.inference.priors import NAMED, Given, Penalty, Prior, TotalVariation
from fem_gelfand.inference.stage import Band
from fem_gelfand.problem.image import Bounds, Image
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.result import Outline, Reconstruction
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.runtime.memory import Need

CELLS = {2: 40, 3: 20}


@dataclass(frozen=True)
class Request:
    """What the user asks of the parts.

    Attributes:
        images: From `check_images`; None for the default of the record's kind.
        per_length: Cells along the prism's length, or None.
        band: For waves, the least and the greatest frequency to fit, as the user states frequencies.
        all_at_once: Whether waves begin with the whole band.
    """

    images: tuple[str, ...] | None = None
    per_length: int | None = None
    fit_amplitude: bool = False
    first_time: float = 0.0
    screen: bool = True
    band: tuple[float, float] = (0.0, np.inf)
    all_at_once: bool = False

    def cells(self, prism: Prism, wanted: int = 0) -> tuple[int, ...]:
        """The user's, or else the default or as many as are `wanted` to the prism's length."""
        return prism.counts(self.per_length or max(CELLS[prism.dim], wanted), least=4)


class Record(Protocol):
    """What an instrument makes of the measurements."""

    @property
    def survey(self) -> Survey: ...

    @property
    def unit(self) -> float:
        """The user's a for a dimensionless a of 1."""

    @property
    def warnings(self) -> tuple[str, ...]: ...

    @property
    def summary(self) -> dict[str, Any]: ...

    def fits(self) -> list[TraceFits]: ...


@dataclass(frozen=True, eq=False)
class Parts:
    """What the two stages work from.

    Attributes:
        cells: The shape of an image.
        images: The unknown fields, in the order in which the models take them.
        bands: They build stage 2's models and observations, in the order of fitting.
        medium: The keys of the record that describe the medium, for a warning.
        no_convexification: Why stage 1 cannot apply, where that is known without its fits.
        nodes: Of the model along a unit length, if it sees the images through those alone.
        need: The model's own memory, if that is much.
        first_guess: Images for stage 2 to start from, as `parameters` takes them, or none. Collective.
        model_error: From the parameters to the share of the signal that they leave beyond noise. Collective.
        finish: Adds to the result of stage 2 what only this kind of record knows.
        identity: What the result depends on beside the record and the settings, for the checkpoint.
    """

    record: Record
    cells: tuple[int, ...]
    images: tuple[Image, ...]
    bands: Sequence[Band]
    medium: str
    no_convexification: str = ""
    body: Outline | None = None
    nodes: float = np.inf
    need: Need = Need(0, 0)
    first_guess: Callable[[], dict[str, Array]] = dict
    model_error: Callable[[Array], float] = lambda m: 0.0
    finish: Callable[[Reconstruction], Reconstruction] = lambda result: result
    identity: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @cached_property
    def fits(self) -> list[TraceFits]:
        return self.record.fits()

    def why_no_convexification(self, refine: bool) -> str:
        """Empty if stage 1 applies, and is either worth its time or all that is to run."""
        return self.no_convexification or (reason_to_skip(self.fits) if refine else "")

    def parameters(self, images: dict[str, Array]) -> Array:
        """From images in the data's units, by their names. One that is not among them is flat."""
        flat = np.zeros(self.cells)
        return np.array([x.from_user(images[x.name]) if x.name in images else flat for x in self.images])

    def priors(self, choice: str | Penalty) -> list[Prior]:
        """One for each image. A user's own is for the first: it gets a in the data's units."""
        grid = self.record.survey.prism.sides, self.cells
        if isinstance(choice, str):
            return [NAMED[choice](*grid) for _ in self.images]
        unit = self.record.unit if self.images[0].name == "a" else 1.0
        return [Given(*grid, choice, unit), *(TotalVariation(*grid) for _ in self.images[1:])]

    def bounds(self, limits: tuple[float, float]) -> list[Bounds]:
        """Of each image's parameter, for the user's limits on a. Outside a body they hold it at 0."""
        of_a = limits[0] / self.record.unit, limits[1] / self.record.unit
        pairs = [of_a if image.name == "a" else image.bounds for image in self.images]
        if self.body is None:
            return pairs
        inside = self.body.inside
        return [(np.where(inside, low, 0.0), np.where(inside, high, 0.0)) for low, high in pairs]
