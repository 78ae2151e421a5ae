"""What the data give the forms of stage 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dolfinx import fem

from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman.data import Data

SAFE_ALPHA = 0.1
"""At this α, and γ = 1, the minimiser finds its way from far away."""


@dataclass(frozen=True, eq=False)
class Setup:
    """The prism's lower corner is at the origin, and its length is 1.

    Attributes:
        space: Of z: degree 1, with a component for each time level.
        sources: (S, n).
        start, flux: A field for each source: z, with its values at the `fixed` nodes; and ∂z/∂n.
        outside: The nodes that do not lie within the prism, where a = 0.
    """

    space: fem.FunctionSpace
    sources: Array
    start: Array
    flux: Array
    fixed: Array
    outside: Array
    data: Sequence[Data]
    strictness: float
    alpha: float

    def of_sources(self, some: slice) -> "Setup":
        return replace(
            self, **{key: getattr(self, key)[some] for key in ("sources", "start", "flux", "data")}
        )
