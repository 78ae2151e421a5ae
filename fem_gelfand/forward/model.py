"""What stage 2 asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.span import Span
from fem_gelfand.runtime.parallel import blocks

BLOCK = 32
"""Curves whose rows of the Jacobian are formed at once."""


class Model(ABC):
    """An equation, a body and a survey: the map from the images to K real numbers for each curve.

    The parameters are an array (images, *shape) of cell values over the prism, without units. That of a is
    a L²/D for heat and a L²/c² for waves, with L the prism's length. Below, *cells* counts those of all
    images. Arguments and results are the same on every rank, and every method is collective but `own`,
    `rows` and `sketch`, by which the ranks share the curves.

    Attributes:
        images: Their names.
        shape: Of one image.
        tolerance: The relative error that stage 2 allows the linear solves. It sets it before `solve`.
        surplus: Each curve keeps its strongest combinations for stage 2: in all, this times the modes.
    """

    images: tuple[str, ...] = ("a",)
    shape: tuple[int, ...]
    tolerance = 1e-10
    surplus = 12

    @cached_property
    def span(self) -> Span:
        """What the model sees of each image."""
        return Span(self.shape)

    @abstractmethod
    def solve(self, a: Array) -> Array:
        """The output, (curves, K). Raises ConvergenceError, on every rank, if it cannot follow `a`."""

    @abstractmethod
    def tangent(self, directions: Array) -> Array:
        """(batch, curves, K): the exact derivatives of the last `solve` along (batch, cells)."""

    @abstractmethod
    def adjoint(self, weights: Array) -> Array:
        """(batch, cells): the transpose of `tangent`, for (batch, curves, K)."""

    @abstractmethod
    def rows(self, curves: Array, weights: Array) -> Array:
        """The gradients of sums of some curves' outputs, in single precision and in the `span`'s coordinates.

        Their shape is (len(curves), j, images × coordinates). They only steer, so a per cent of error does
        no harm. They hold at a = 0 until `relinearise`.

        Args:
            curves: Increasing indices, of this rank's `own`.
            weights: (len(curves), j, K).
        """

    def own(self, curves: Array, comm: MPI.Comm) -> Array:
        """Those of some increasing `curves` whose `rows` this rank forms. It may have no others' fields."""
        # The blocks are dealt in turn, since curves of like cost lie together.
        return curves[np.arange(len(curves)) // BLOCK % comm.size == comm.rank]

    def relinearise(self) -> bool:
        """Make `rows` hold at the coefficient of the last `solve`, or return False if that costs too much.

        Stage 2 then corrects the rows at a = 0, where it must, by what has changed in the `rough` model.
        """
        return False

    def rough(self, a: Array) -> "Model":
        """A model of the same output, good to some per cent near `a`, whose adjoint every mode can afford."""
        return self

    def sketch(self, curves: Array, weights: Array, factors: Sequence[Array]) -> Array:
        """(len(curves), j, images × k): each image's `rows` times k products of one factor an axis.

        Args:
            factors: (coordinates along the axis, k) for each axis, in single precision.
        """
        products = reduce(lambda x, y: (x[:, None] * y).reshape(-1, x.shape[1]), factors)
        rows = (self.rows(curves[some], weights[some]) for some in blocks(len(curves), BLOCK))
        sketch = np.concatenate([x.reshape(-1, len(products)) @ products for x in rows])
        return sketch.reshape(*weights.shape[:2], -1)

    def destroy(self) -> None:  # noqa: B027
        """Free what belongs to PETSc."""
