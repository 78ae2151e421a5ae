"""One rank's share of an image and of its sine transform, on which ADMM works."""

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import kronecker
from fem_gelfand.forward.span import Span
from fem_gelfand.inference.differences import Differences
from fem_gelfand.runtime.parallel import joined, share, total

FEWEST = 4000
"""Cells a rank. On fewer, messages cost more than they save, and every rank takes the whole image."""


class Slab:
    """Some planes of cells across x1, and as many of the sine coefficients. Every method is collective.

    An image is held with a ghost plane on either side, in single precision.

    Args:
        differences: Of the whole image.

    Attributes:
        differences: Of the planes that are held. They are true for all but the ghosts.
        own: This rank's planes of the sine coefficients.
    """

    def __init__(self, differences: Differences, span: Span, comm: MPI.Comm) -> None:
        count, *others = differences.cells
        if count < comm.size or np.prod(differences.cells) < FEWEST * comm.size:
            comm = MPI.COMM_SELF
        self._comm, self._count = comm, count
        self.own = own = share(count, comm.rank, comm.size)
        self._held = held = slice(max(own.start - 1, 0), min(own.stop + 1, count))
        self._inner, cells = slice(own.start - held.start, own.stop - held.start), held.stop - held.start
        sides = np.r_[differences.sides[0] * cells / count, differences.sides[1:]]
        self.differences = Differences(sides, (cells, *others))

        first, *rest = sines = differences.sines()
        self._into, self._back = first[own].astype(np.float32), first[held].astype(np.float32)
        self._rest = [x.astype(np.float32) for x in rest]
        first, *rest = span.of_axes(sines)
        self._spanned = {np.dtype(t): [x.astype(t) for x in (first[own], *rest)] for t in (np.float32, float)}

    def part(self, values: Array) -> Array:
        """This rank's planes of an image; or of one component of its differences, which has one more."""
        return values[self._held.start : self._held.stop + len(values) - self._count].astype(np.float32)

    def whole(self, part: Array) -> Array:
        """The inverse of `part`."""
        last = self._inner.stop if self.own.stop < self._count else None
        return joined(self._comm, part[self._inner.start : last]).astype(float)

    def rms(self, part: Array) -> float:
        """The root mean square of the whole image."""
        squares = self._comm.allreduce(np.square(part[self._inner], dtype=float).sum())
        return float(np.sqrt(squares / (self._count * part[0].size)))

    def transformed(self, part: Array) -> Array:
        """From an image to its sine coefficients."""
        return self._across(self._into, part[self._inner])

    def image(self, coefficients: Array) -> Array:
        """The inverse of `transformed`."""
        return self._across(self._back, coefficients)

    def coordinates(self, coefficients: Array) -> Array:
        """From sine coefficients to the whole image's coordinates in the span, in the same precision."""
        return total(self._comm, kronecker([x.T for x in self._spanned[coefficients.dtype]], coefficients))

    def coefficients(self, coordinates: Array) -> Array:
        """The transpose of `coordinates`."""
        return kronecker(self._spanned[coordinates.dtype], coordinates)

    def _across(self, first: Array, planes: Array) -> Array:
        whole = joined(self._comm, kronecker(self._rest, planes))
        return (first @ whole.reshape(self._count, -1)).reshape(-1, *whole.shape[1:])
