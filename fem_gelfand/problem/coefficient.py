"""A known coefficient, to simulate from."""

from dataclasses import dataclass

from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.prism import Prism


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Cell values of a(x) on a uniform grid over the prism, with axes in the order x1, x2, x3."""

    a: Array
    lower: Array
    upper: Array
    source: Array | None = None
    points: Array | None = None

    @property
    def prism(self) -> Prism:
        return Prism(self.lower, self.upper)
