"""What an instrument hands to stage 1: smooth fits of z = ln(u/u0) at the sensors, one set a source."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.time_modes import TimeModes


@dataclass(frozen=True, eq=False)
class Fits:
    """Curves as sums of time modes.

    Attributes:
        points: (P, n): their sensors, of which there may be none.
        coefficients: (P, modes).
        precision: (P, modes, modes): the inverse covariance of the coefficients.
    """

    points: Array
    coefficients: Array
    precision: Array


@dataclass(frozen=True, eq=False)
class TraceFits:
    """One source's curves. That source is at the origin, the prism's length is 1 and so is the diffusivity.

    Attributes:
        modes: The same for every source of a record. Their `duration` is the last time that is used.
        dirichlet: Of z, at sensors on the prism or outside it.
        neumann: Of t ∂z/∂x1, on the face of largest x1.
        size: The largest root mean square of z over the sensors.
        rate: How fast z changes at the end of the record.
    """

    prism: Prism
    modes: TimeModes
    dirichlet: Fits
    neumann: Fits
    size: float
    rate: float

    def variance(self, times: Array) -> Array:
        """Of the fit at `times`, for the mean over all sensors."""
        covariance = np.linalg.inv(self.dirichlet.precision).mean(0) / len(self.dirichlet.points)
        return np.einsum("ti,ij,tj->t", self.modes(times), covariance, self.modes(times))
