"""A body onto whose surface the fibres are to be projected."""

from dataclasses import dataclass
from typing import Any

from fem_gelfand.problem.settings import check_number


@dataclass(frozen=True, eq=False)
class Projected:
    """A `body` for fibres that were on its surface, but whose stated places lie a little off it.

    Attributes:
        body: Whatever `invert` takes as one.
        source_depth: How far under the surface each source is put, in the record's units: in optics, 1/μs′.
    """

    body: Any
    source_depth: float

    def __post_init__(self) -> None:
        check_number("source_depth", self.source_depth, zero=True)
