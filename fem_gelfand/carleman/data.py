"""Data that are linear in the unknown function or in its residual."""

from typing import Protocol

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.fem.slabs import to_petsc
from fem_gelfand.problem import checks
from fem_gelfand.runtime.parallel import total


class Data(Protocol):
    """One experiment's term ½|`read`(field) - `values`|² of J. Every rank holds all the numbers.

    Attributes:
        of_residual: Whether the field is the residual n, and not u.
    """

    of_residual: bool
    values: Array

    def read(self, fields: Array) -> Array:
        """From a batch of fields to (batch, numbers)."""

    def transposed(self, numbers: Array) -> Array: ...


class PointData:
    """Values of the unknown function at points of the mesh. Give the same arguments on every rank.

    Args:
        points: (P, n).
        values: (P,), or (P, C) for a function with C components.
        precision: The inverse of the values' variance: a number, or one for each point; or each point's
            inverse covariance, (P, C, C).
    """

    of_residual = False

    def __init__(
        self, space: fem.FunctionSpace, points: ArrayLike, values: ArrayLike, precision: ArrayLike = 1.0
    ) -> None:
        layout, self._width, self._comm = space.dofmap.index_map, space.dofmap.index_map_bs, space.mesh.comm
        points, values = checks.finite("points", points), checks.finite("values", values)
        if points.shape[1:] != (space.mesh.geometry.dim,) or values.size != len(points) * self._width:
            raise InputError(
                f"`points` has shape {points.shape} and `values` {values.shape}. Give each point "
                f"{space.mesh.geometry.dim} coordinates, and as many values as u has: {self._width}."
            )
        try:
            part = Sensors(space, points).matrix.tocoo()
        except ValueError as error:
            raise InputError(f"{error} Give a mesh that holds every point.") from None
        columns = np.r_[np.arange(*layout.local_range), layout.ghosts][part.col]
        parts = self._comm.allgather(
            sparse.csr_array((part.data, (part.row, columns)), (len(points), layout.size_global))
        )
        order = np.arange(len(points) + 1)
        whiten = sparse.bsr_array((_roots(precision, len(points), self._width), order[:-1], order))
        self._whole = sparse.csr_array(whiten @ sparse.kron(sum(parts), sparse.eye_array(self._width)))
        self._mine = self._whole[:, slice(*(self._width * end for end in layout.local_range))]
        self.values = whiten @ values.ravel()

    def read(self, fields: Array) -> Array:
        return total(self._comm, (self._mine @ fields.reshape(len(fields), -1).T).T)

    def transposed(self, numbers: Array) -> Array:
        return (self._mine.T @ numbers.T).T.reshape(len(numbers), -1, self._width)

    def hessian(self) -> PETSc.Mat:
        """A new matrix."""
        return to_petsc(self._mine.T @ self._whole, (self._mine.shape[1], self._whole.shape[1]), self._comm)


def _roots(precision: ArrayLike, count: int, width: int) -> Array:
    """(count, width, width): each point's R, whose RᵀR is its precision."""
    blocks = checks.finite("precision", precision)
    if blocks.ndim < 2:
        blocks = blocks.reshape(-1, 1, 1) * np.eye(width)
    try:
        return np.linalg.cholesky(np.broadcast_to(blocks, (count, width, width))).mT
    except ValueError:
        raise InputError(
            f"`precision` is not positive, or its shape is not (), ({count},) or {count, width, width}."
        ) from None
