"""The part of an image that a model can see.

A tensor-product model reads the cells through their projection on its own nodes. However fine the cells
are, its Jacobian's rows lie in a space of no more dimensions than it has nodes in the prism.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import kronecker


class Span:
    """The range of Q = Q1 ⊗ Q2 ⊗ ..., whose columns are orthonormal. Methods take any leading axes.

    Args:
        projections: (nodes, cells) for each axis. Without them, the span is that of all cells.

    Attributes:
        axes: The factors of Q; none if Q is the identity.
        shape, size: Of the coordinates Qᵀa of an image a.
    """

    def __init__(self, cells: Sequence[int], projections: Sequence[Array] = ()) -> None:
        axes = [np.linalg.qr(x[x.any(1)].T)[0] for x in projections]
        self.axes = axes if any(q.shape[1] < len(q) for q in axes) else []
        self.shape = tuple(q.shape[1] for q in self.axes) or tuple(cells)
        self.size = prod(self.shape)

    def coordinates(self, values: Array) -> Array:
        """Qᵀ times cell values, in their precision."""
        return kronecker([q.T.astype(values.dtype) for q in self.axes], values)

    def cells(self, coordinates: Array) -> Array:
        """Q times coordinates, in their precision."""
        return kronecker([q.astype(coordinates.dtype) for q in self.axes], coordinates)

    def of_axes(self, matrices: Sequence[Array]) -> list[Array]:
        """From one array an axis, whose last index counts cells, to those whose last counts coordinates."""
        return [x @ q for x, q in zip(matrices, self.axes, strict=True)] if self.axes else list(matrices)
