"""Boundary traces of one point source's field."""

from dataclasses import dataclass

from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.prism import Prism


@dataclass(frozen=True, eq=False)
class Measurements:
    """A record of P sensors at M times in n dimensions, in the user's units. NaN marks a gap.

    The fields are the keys of the measurement file. `noise` and `noise_floor` are None when unstated.
    """

    kind: str
    lower: Array
    upper: Array
    source: Array
    points: Array
    times: Array
    dirichlet: Array
    neumann_points: Array | None = None
    neumann: Array | None = None
    noise: float | None = None
    noise_floor: float | None = None
    pulse_width: float | None = None
    diffusivity: float = 1.0
    background: float = 0.0
    speed: float = 1.0
    amplitude: float = 1.0

    @property
    def prism(self) -> Prism:
        return Prism(self.lower, self.upper)
