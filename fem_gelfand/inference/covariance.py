"""Covariances of one image that separate along the axes, so that none is ever a matrix of cells by cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import kronecker
from fem_gelfand.forward.span import Span


@dataclass(frozen=True, eq=False)
class Covariance:
    """C = LLᵀ with L = diag(envelope) (Q1 ⊗ Q2 ⊗ ...) diag(spectrum)^½. Methods take any leading axes.

    Attributes:
        axes: The orthogonal matrices Q, one for each axis; none for independent cells.
    """

    axes: Sequence[Array] = ()
    spectrum: Array | float = 1.0
    envelope: Array | float = 1.0

    @classmethod
    def exponential(cls, sides: Array, cells: Sequence[int], length: float) -> "Covariance":
        """Of variance 1, with the correlation exp(-Σ|xi - yi|/length)."""
        lines = (np.arange(count) * side / count for side, count in zip(sides, cells, strict=True))
        values, axes = zip(
            *(np.linalg.eigh(np.exp(-abs(x - x[:, None]) / length)) for x in lines), strict=True
        )
        return cls(axes, reduce(np.multiply.outer, values))

    def __call__(self, values: Array) -> Array:
        """C times `values`."""
        if not self.axes:
            return self.envelope**2 * self.spectrum * values
        inner = self.spectrum * kronecker([q.T for q in self.axes], self.envelope * values)
        return self.envelope * kronecker(self.axes, inner)

    def root(self, values: Array) -> Array:
        """L times `values`."""
        return self.envelope * kronecker(self.axes, np.sqrt(self.spectrum) * values)

    def within(self, span: Span) -> Callable[[Array], Array]:
        """QᵀCQ, for coordinates in a span."""
        if np.ndim(self.envelope) or not self.axes:
            return lambda x: span.coordinates(self(span.cells(x)))
        into, spectrum = span.of_axes([q.T for q in self.axes]), self.envelope**2 * self.spectrum
        return lambda x: kronecker([q.T for q in into], spectrum * kronecker(into, x))

    def single(self) -> "Covariance":
        """In single precision."""
        axes, spectrum, envelope = self.axes, np.asarray(self.spectrum, "f4"), np.asarray(self.envelope, "f4")
        return Covariance([q.astype("f4") for q in axes], spectrum, envelope)

    def diagonal(self, cells: Sequence[int]) -> Array:
        """Each cell's variance."""
        return self.envelope**2 * kronecker([q**2 for q in self.axes], np.broadcast_to(self.spectrum, cells))
