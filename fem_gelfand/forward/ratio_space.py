"""The tensor-product finite elements and the time steps on which the inversion solves the heat problem."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array, lagrange_stencil
from fem_gelfand.fem.line import Line, point_values
from fem_gelfand.fem.slabs import Slabs
from fem_gelfand.problem.prism import Prism, grid_points

ORDER = 5
"""Of the backward differences in time."""
SENSOR_GROWTH, GROWTH = 1.4, 4.0
"""The ratio of neighbouring elements outside the prism: as far as the sensors, and roughly, beyond."""


@dataclass(frozen=True)
class Resolution:
    """How fine the model is.

    Attributes:
        degree: Of the elements.
        elements: Along a unit length of the prism.
        steps: Time steps to one unit of the clock.
    """

    degree: int
    elements: float
    steps: float


def graded_lines(
    prism: Prism, duration: float, resolution: Resolution, points: Array | None = None
) -> list[Line]:
    """The axes of a box around the prism, any sensors, and the source, which is at the origin."""
    lines = []
    # The boundary at distance d from them costs about exp(-d²/t) of the signal.
    margin = 2.5 * np.sqrt(duration) + 0.3
    for axis, inner in enumerate(prism.nodes(prism.counts(resolution.elements))):
        size, sensors = inner[1] - inner[0], inner if points is None else points[:, axis]
        left = _graded(size, inner[0] - sensors.min(), inner[0], margin)
        right = _graded(size, sensors.max() - inner[-1], -inner[-1], margin)
        lines.append(Line.shared(np.r_[inner[0] - left[::-1], inner, inner[-1] + right], resolution.degree))
    return lines


class RatioSpace:
    """Spectral elements on the tensor product of `graded_lines`."""

    def __init__(
        self,
        prism: Prism,
        duration: float,
        resolution: Resolution,
        comm: MPI.Comm,
        points: Array | None = None,
    ) -> None:
        self.prism, self.lines = prism, graded_lines(prism, duration, resolution, points)
        self.slabs = Slabs(comm, [len(line.nodes) for line in self.lines])

    def sampler(self, points: Array, axis: int | None = None, side: int = 1) -> sparse.csr_array:
        """(points, owned nodes): this rank's part of `point_values`.

        Outside the prism the field is smooth, so on a face that side is ten times the more accurate.
        """
        return self.slabs.columns(point_values(self.lines, points, axis, side))

    def coordinates(self) -> Array:
        """(owned nodes, n)."""
        return grid_points(self.slabs.restricted([line.nodes for line in self.lines]))


def _graded(size: float, sensor: float, source: float, margin: float) -> Array:
    """Distances of breaks from a face, the first about `size`, with a sensor and the source that far out."""
    near = [0.0]
    while near[-1] < sensor - 1e-9:
        near.append(near[-1] + size)
        size *= SENSOR_GROWTH
    distance = margin + np.clip(source - near[-1], 0, margin)
    count = max(2, round(np.log1p(distance * (GROWTH - 1) / size) / np.log(GROWTH)))
    ratios = np.linspace(1, 3 * GROWTH, 400)
    lengths = size * (ratios[:, None] ** np.arange(count)).sum(1)
    return np.r_[
        near[1:], near[-1] + size * np.cumsum(np.interp(distance, lengths, ratios) ** np.arange(count))
    ]


class Clock:
    """Time steps uniform in s = ln(1 + t/onset) + rate t, and backward differences on them.

    Args:
        onset: The time by which the field has begun to diffuse across its rays.
        rate: How fast the field grows or decays against the heat kernel.

    Attributes:
        times: The steps' ends, from 0 on.
        differences: (steps + 1, steps + 1), lower triangular: from values to their time derivatives.
    """

    def __init__(self, duration: float, onset: float, rate: float, per_unit: float) -> None:
        self._onset, self._rate = onset, rate
        dense = onset * np.expm1(np.linspace(0, np.log1p(duration / onset), 20_000))
        steps = max(int(np.ceil(per_unit * self._s(duration))), 2 * ORDER)
        self.times = np.interp(np.linspace(0, self._s(duration), steps + 1), self._s(dense), dense)
        self.differences = np.zeros((steps + 1, steps + 1))
        for n in range(1, steps + 1):
            past = slice(max(n - ORDER, 0), n + 1)
            # Early on the field is a polynomial in t, later nearly one in ln t: a root of t suits both.
            p = 1 if n < 3 else 0.25
            root = (self.times[past] + onset) ** p
            unit = root[-1] - root[0]
            powers = np.vander((root - root[-1]) / unit, increasing=True)
            self.differences[n, past] = (
                np.linalg.inv(powers)[1] * p * root[-1] / (self.times[n] + onset) / unit
            )

    def with_steps(self, per_unit: float) -> "Clock":
        return Clock(self.times[-1], self._onset, self._rate, per_unit)

    def _s(self, t: Array | float) -> Array:
        return np.log1p(t / self._onset) + self._rate * t

    def interpolation(self, times: Array) -> Array:
        """(len(times), steps + 1): from values at the steps to values at `times`."""
        steps = len(self.times) - 1
        place = self._s(times) / self._s(self.times[-1]) * steps
        first, weights = lagrange_stencil(place, steps, ORDER)
        matrix = np.zeros((len(times), steps + 1))
        np.put_along_axis(matrix, first[:, None] + np.arange(ORDER + 1), np.transpose(weights), 1)
        return matrix
