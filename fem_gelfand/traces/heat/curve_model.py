"""The mean of a heat record: gain · gate[response * (u0 exp z)](t - delay) + dark, with z free."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.time_modes import COUNT, TimeModes
from fem_gelfand.traces.recorder import Recorder

MODES = slice(COUNT)
GAIN, DELAY, DISTANCE, DARK, DIFFUSIVITY = range(COUNT, COUNT + 5)
"""A curve's parameters: the time modes of z, ln gain, the delay, the error of its distance from the
source, the dark level, and ln of the true diffusivity over the stated one, which all curves share."""
PARAMETERS = COUNT + 5
SAMPLES_IN_CACHE = 2**16
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""`map`, or one that shares the items among ranks."""


def lengths(offsets: Array) -> Array:
    """A sensor on a source, as a body may have, is taken to be just off it."""
    return np.maximum(np.linalg.norm(offsets, axis=1), 1e-3)


def log_kernel(times: Array, distances: Array, dim: int) -> Array:
    """ln u0 in the unbounded medium, without units."""
    return distances**2 * (-0.25 / times) - dim / 2 * np.log(4 * np.pi * times)


@dataclass(frozen=True, eq=False)
class Walls:
    """What a body's surface adds to `log_kernel`: (curves, T) at even steps of ln t.

    Attributes:
        errors: (curves,): the share of its peak to which the body's model knows the rise of each curve.
    """

    log_times: Array
    excess: Array
    errors: Array

    @classmethod
    def tabulate(
        cls,
        log_u0: Callable[[Array], Array],
        pairs: Array,
        errors: Array,
        distances: Array,
        dim: int,
        end: float,
    ) -> "Walls":
        """From a body's ln u0, (S, T, P), which must be finite at any time, for `pairs` (curves, 2)."""
        times = np.geomspace(min(distances.min() ** 2 / 100, end / 100), 2 * end, 1200)
        excess = log_u0(times)[pairs[:, 0], :, pairs[:, 1]] - log_kernel(times, distances[:, None], dim)
        return cls(np.log(times), excess, errors)

    def __call__(self, curves: Array, times: Array) -> Array:
        place = np.interp(np.log(times), self.log_times, np.arange(len(self.log_times)))
        left = np.minimum(place.astype(int), len(self.log_times) - 2)
        before, after = (self.excess[curves[:, None], left + i] for i in (0, 1))
        return before + (place - left) * (after - before)


@dataclass(eq=False)
class CurveModel:
    """Dimensionless. Methods take some `curves` of one source, and all curves' parameters `x`.

    Attributes:
        sources, offsets: Each curve's source, and the way from it to the sensor, (curves, n).
        modes: Of z, in the time since the source fired, at the stated diffusivity.
    """

    recorder: Recorder
    sources: Array
    offsets: Array
    background: float
    walls: Walls | None
    modes: TimeModes
    each: Map = map

    @cached_property
    def distances(self) -> Array:
        return lengths(self.offsets)

    def chunks(self, curves: Array | None = None, binned: bool = True) -> Iterator[Array]:
        """Runs of `curves`, or of all, that have one source and fit in the cache."""
        width = 4 * len(self.recorder.nodes(True)) if binned else len(self.recorder.times)
        curves = np.arange(len(self.sources)) if curves is None else curves
        for same in np.split(curves, np.flatnonzero(np.diff(self.sources[curves])) + 1):
            pieces = 1 + len(same) * width // SAMPLES_IN_CACHE
            yield from np.array_split(same, min(pieces, len(same)))

    def by_chunks(
        self, work: Callable[[Array], tuple[Array, ...]], curves: Array | None = None, binned: bool = True
    ) -> list[Array]:
        """The arrays that `work` gives for each of the `chunks`, joined along the curves."""
        return [np.concatenate(x) for x in zip(*self.each(work, self.chunks(curves, binned)), strict=True)]

    def signal(self, curves: Array, x: Array) -> Array:
        """(curves, M): the mean without the dark level."""
        field = self._field(curves, x, self.ages(curves, x, binned=False))
        if not self.recorder.blurs:
            return field
        return self.recorder.blurred(curves, field, binned=False) * self.recorder.exposure

    def ages(self, curves: Array, x: Array, binned: bool = True) -> Array:
        """(1 or curves, nodes): the times since the source fired at which the recorder reads the field."""
        delays = x[curves, DELAY, None]
        ages = self.recorder.nodes(binned) - (delays if np.ptp(delays) else delays[:1])
        # Earlier, every field underflows.
        return np.maximum(ages, self.distances.min() ** 2 / 3000 / np.exp(x[0, DIFFUSIVITY]))

    def read(self, curves: Array, x: Array, changes: Array) -> Array:
        """(curves, bins, k): how ln `signal` follows `changes` of ln u, (1 or curves, `ages`, k)."""
        if not self.recorder.blurs:
            return changes
        field = self._field(curves, x, self.ages(curves, x))[..., None]
        signal, changed = (self.recorder.blurred(curves, x, binned=True) for x in (field, field * changes))
        return changed / np.where(abs(signal) > 1e-200, signal, np.inf)

    def derivatives(self, curves: Array, x: Array) -> Array:
        """(curves, bins, PARAMETERS): of ln `signal`."""
        ages, step = self.ages(curves, x), 1e-4
        changes = np.zeros((len(curves), ages.shape[1], PARAMETERS))
        later, earlier = (self.log_empty(curves, x, ages * np.exp(h)) for h in (step, -step))
        growth = (later - earlier) / (2 * step)
        z_later, z_earlier = (self.z(x[curves], ages * np.exp(h)) for h in (step, -step))
        changes[..., MODES], changes[..., GAIN], changes[..., DIFFUSIVITY] = self.modes(ages), 1, growth
        changes[..., DELAY] = -(growth + (z_later - z_earlier) / (2 * step)) / ages - self.background
        distances = self.distances[curves] + x[curves, DISTANCE]
        changes[..., DISTANCE] = -distances[:, None] / (2 * np.exp(x[0, DIFFUSIVITY]) * ages)
        return self.read(curves, x, changes)

    def z(self, parameters: Array, ages: Array) -> Array:
        """(curves, nodes), from those curves' parameters."""
        modes, coefficients = self.modes(ages), parameters[:, MODES]
        return coefficients @ modes[0].T if len(ages) == 1 else (modes @ coefficients[..., None])[..., 0]

    def log_empty(self, curves: Array, x: Array, ages: Array) -> Array:
        """ln u0, without the background."""
        times = np.exp(x[0, DIFFUSIVITY]) * ages
        free = log_kernel(
            times, (self.distances[curves] + x[curves, DISTANCE])[:, None], self.offsets.shape[1]
        )
        return free if self.walls is None else free + self.walls(curves, times)

    def _field(self, curves: Array, x: Array, ages: Array) -> Array:
        log = self.log_empty(curves, x, ages) + self.z(x[curves], ages)
        log += self.background * ages
        log += x[curves, GAIN, None]
        return np.exp(log.clip(-600, 200, out=log), out=log)
