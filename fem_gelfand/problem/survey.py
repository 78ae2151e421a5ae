"""Where the sources and the sensors of an experiment are, and which of their pairs were recorded."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.prism import Prism


@dataclass(frozen=True, eq=False)
class Survey:
    """A *curve* is what one sensor records of one source. One source is a survey of one.

    Coordinates are dimensionless: counted from the record's first source, in units of the prism's length.

    Attributes:
        sources: (S, n).
        points: (R, n): the sensors.
        slopes: (R,): whether a sensor reads the x1-derivative of the field, and not the field.
        pairs: (curves, 2): each curve's source and sensor, sorted by source and then by sensor.
    """

    prism: Prism
    sources: Array
    points: Array
    slopes: Array
    pairs: Array

    def curves_of(self, source: int) -> slice:
        """The curves of one source."""
        return slice(*map(int, np.searchsorted(self.pairs[:, 0], [source, source + 1])))

    def prism_from(self, source: int) -> Prism:
        """The prism, counted from one source. It is rounded, so that sources that lie alike share a mesh."""
        return Prism(*((x - self.sources[source]).round(12) for x in (self.prism.lower, self.prism.upper)))

    def unused(self, sources: Array, points: Array) -> dict[str, list[int]]:
        """The numbers, from 1, of those of a record's dimensionless places that have no curve here."""

        def absent(every: Array, used: Array) -> list[int]:
            known = set(map(tuple, used.round(9).tolist()))
            return [i for i, x in enumerate(every.round(9).tolist(), 1) if tuple(x) not in known]

        source, sensor = self.pairs.T
        return {
            "sources": absent(sources, self.sources[source]),
            "sensors": absent(points, self.points[sensor[~self.slopes[sensor]]]),
        }

    def chords(self) -> Array:
        """(curves,): the length within the prism of each straight ray."""
        offsets, sources = self.offsets(), self.sources[self.pairs[:, 0]]
        faces = np.array([self.prism.lower - sources, self.prism.upper - sources])
        shares = (faces / np.where(offsets == 0, 1e-100, offsets)).clip(0, 1)
        return (shares.max(0).min(1) - shares.min(0).max(1)).clip(0) * np.linalg.norm(offsets, axis=1)

    def earliest(self) -> Array:
        """(curves,): the shortest way to the prism and on from it, which no speed within it can shorten."""
        distances = [self.prism.distance(x).clip(0) for x in (self.sources, self.points)]
        return distances[0][self.pairs[:, 0]] + distances[1][self.pairs[:, 1]]

    def offsets(self) -> Array:
        """(curves, n): from each curve's source to its sensor."""
        return self.points[self.pairs[:, 1]] - self.sources[self.pairs[:, 0]]
