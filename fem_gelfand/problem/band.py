"""What the wave instrument asks of the wave model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_gelfand.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Band:
    """Laplace transforms at a few frequencies, for *receivers*: the means of neighbouring sensors.

    Attributes:
        top: The highest frequency, in radians a dimensionless unit of time.
        frequencies: (F,): the values of p = η + iω, the smallest first.
        means: (receivers, sensors).
        pairs: (curves, 2): each curve's source and receiver.
        starts: (curves,): the time from which its transform counts.
        strong: Whether the scattered wave grows as large as the incident one.
    """

    top: float
    frequencies: Array
    means: sparse.csr_array
    pairs: Array
    starts: Array
    strong: bool = False

    @cached_property
    def sensors_of(self) -> list[Array]:
        """The sensors of each receiver."""
        return np.split(self.means.indices, self.means.indptr[1:-1])
