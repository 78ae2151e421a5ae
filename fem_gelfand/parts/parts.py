"""What every kind of record gives the two stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.coverage import obstacle
from fem_gelfand.inference.priors import NAMED, Given, Penalty, Prior
from fem_gelfand.inference.stage import Band
from fem_gelfand.problem.result import Outline
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.trace_fits import TraceFits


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
        cells: The shape of a.
        bands: They build stage 2's models and observations, in the order of fitting.
        medium: The keys of the record that describe the medium, for a warning.
        shares: The range of the rule for the prior's weight.
        no_convexification: Why stage 1 cannot apply, where that is known without its fits.
        doubts: From the final a, without units, to warnings that only this kind of record knows.
        identity: What the result depends on beside the record and the settings, for the checkpoint.
    """

    record: Record
    cells: tuple[int, ...]
    bands: Sequence[Band]
    medium: str
    shares: tuple[float, float] = (1.0, 1.0)
    no_convexification: str = ""
    body: Outline | None = None
    doubts: Callable[[Array], list[str]] = lambda a: []
    identity: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @cached_property
    def fits(self) -> list[TraceFits]:
        return self.record.fits()

    def why_no_convexification(self) -> str:
        """Empty if stage 1 applies."""
        return self.no_convexification or obstacle(self.fits) or ""

    def prior(self, choice: str | Penalty) -> Prior:
        sides = self.record.survey.prism.sides
        if isinstance(choice, str):
            return NAMED[choice](sides, self.cells)
        return Given(sides, self.cells, choice, self.record.unit)
