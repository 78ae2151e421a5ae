"""How fine our mesh of a body is at each place."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.checks import show
from fem_gelfand.problem.prism import Prism

LARGEST = 300
"""The greatest believable ratio of a body's size to that of the box and the fibres."""


@dataclass(frozen=True, eq=False)
class Grading:
    """The size of the cells of our meshes, in the user's units.

    Attributes:
        at_fibres: At the `fibres` (F, n).
        in_box: At most, in the `box`, where a varies.
        in_span: At most, in the `span` of the box and the fibres, which the light crosses.
        growth: Cells grow by this times their distance from a fibre, and twice as fast outside the boxes.
    """

    fibres: Array
    box: Prism
    span: Prism
    at_fibres: float
    in_box: float
    in_span: float
    growth: float

    def __call__(self, point: Array) -> float:
        size = self.at_fibres + self.growth * np.sqrt(((self.fibres - point) ** 2).sum(1).min())
        for region, within in (self.box, self.in_box), (self.span, self.in_span):
            size = min(size, within + 2 * self.growth * max(float(region.distance(point)), 0))
        return float(size)

    def foresee(self, lower: Array, upper: Array) -> float:
        """The integral of size⁻ⁿ over a body with these corners, roughly, if they suit the record."""
        self.check_extent(Prism(lower, upper))
        sides = np.minimum(upper, self.span.upper) - np.maximum(lower, self.span.lower)
        # Around a fibre on the surface, each e-fold of the size has a half shell of so many cubes.
        shell = (len(sides) - 1) * np.pi / self.growth ** len(sides)
        graded = len(self.fibres) * shell * max(np.log(self.in_span / self.at_fibres) - 1.5, 0)
        return float(np.prod(sides.clip(0) / self.in_span) + graded)

    def check_extent(self, body: Prism) -> None:
        if not np.ptp(self.fibres, axis=0).max() / 4 < body.sides.max() < LARGEST * self.span.sides.max():
            raise InputError(
                f"The body spans {show(body.lower)} to {show(body.upper)}, but the box and the fibres span "
                f"{show(self.span.lower)} to {show(self.span.upper)}. "
                "Give both the same units and coordinates."
            )
