"""The samples of a record, curve by curve, less those that the recorder held."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.traces import screening
from fem_gelfand.traces.noise_law import LEAST, Noise


@dataclass(frozen=True, eq=False)
class Curves:
    """One run's samples, in units of a typical peak.

    Attributes:
        values: (curves, M), with NaN for a gap or a held sample.
        scale: That unit, in the user's.
        quantum: The smallest step between values: one count, or the last digit.
        rounded: Whether the values come in such steps, as counts do.
        ceilings: (curves,): where the recorder saturates, or infinity.
        held: How many samples lay on a rail, or were stuck at another value.
        lowest: The least value. It is 0 where negative samples were cut off.
        screened: Whether to leave out what looks broken, here and later.
    """

    values: Array
    scale: float
    quantum: float
    rounded: bool
    ceilings: Array
    held: int
    lowest: float
    screened: bool

    @classmethod
    def read(cls, traces: Array, pairs: Array, rows: Array, screen: bool = True) -> "Curves":
        """The `rows` of some (source, sensor) `pairs` of (S, M, P)."""
        values = traces[pairs[:, 0], :, pairs[:, 1]]
        values = values if len(rows) == values.shape[1] else values[:, rows]
        some = values[spread(len(values), 1 + 50_000 // len(rows))]
        sizes = np.sort(abs(some[abs(some) > 0]))
        scale = float(sizes[int(0.9 * len(sizes))]) if len(sizes) else 1.0
        with np.errstate(over="ignore"):
            quantum = float(min(screening.quanta(some).min(), sizes.min(initial=scale))) / scale
            rounded = screening.is_rounded(some)
            values /= scale
        values[abs(values) > 1 / LEAST**0.5] = np.nan
        held, ceilings = np.zeros(values.shape, bool), np.full(len(values), np.inf)
        if screen:
            ceilings, floors = screening.ceilings(values), -screening.ceilings(-values)
            held = (values == ceilings[:, None]) | (values == floors[:, None]) | screening.stuck(values)
        values[held] = np.nan
        return cls(
            values,
            scale,
            quantum,
            rounded,
            ceilings,
            int(held.sum()),
            float(np.nanmin(some, initial=1)) / scale,
            screen,
        )

    def unbiased_above(self, noise: Noise) -> float:
        """The mean below which the samples are biased, since their negative half was cut off."""
        cut = self.lowest == 0 and noise.shot == 0 and noise.floor > 3 * self.quantum
        return 2 * noise.floor if cut else -np.inf


def spread(count: int, most: int) -> Array:
    """At most so many indices, evenly among `count`."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)
