"""The nodes of a Lagrange space: quadrature on them, fields on them, and subsets of them."""

from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.forms import compiled
from fem_gelfand.runtime.parallel import joined

SAME_COORDINATE = 1e-9
"""As a share of the mesh's extent."""


def nodal_measure(space: fem.FunctionSpace) -> ufl.Measure:
    """dx with its points on the nodes, which makes the mass matrix diagonal.

    The weights are the scaled diagonal of the cell's mass matrix (Hinton, Rock and Zienkiewicz). They are
    positive at any degree, and at degree 1 they are the vertex rule's.
    """
    element = space.element.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    diagonal = weights @ element.tabulate(0, points)[0, :, :, 0] ** 2
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": element.points,
        "quadrature_weights": diagonal * weights.sum() / diagonal.sum(),
    }
    return ufl.dx(space.mesh, metadata=rule)


def coordinates(space: fem.FunctionSpace) -> Array:
    """(this rank's nodes, n)."""
    return space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, : space.mesh.geometry.dim]


def field_of(function: fem.Function) -> Array:
    """A view of its values."""
    vector = function.x
    return vector.array.reshape(-1, vector.block_size)[: vector.index_map.size_local]


def assign(function: fem.Function, field: Array | float) -> None:
    field_of(function)[:] = field
    function.x.scatter_forward()


def assembled(form: fem.Form) -> Array:
    """The field of a linear form's values at the basis functions."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array.reshape(-1, vector.block_size)[: vector.index_map.size_local].copy()


def scalars(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space of one component. Its nodes come in the same order."""
    components = space.ufl_element().sub_elements
    return fem.functionspace(space.mesh, components[0]) if components else space


def lumped_mass(space: fem.FunctionSpace, density: Expr | float = 1.0) -> Array:
    """(this rank's nodes, 1): the diagonal mass matrix of one component."""
    return assembled(compiled(density * ufl.TestFunction(scalars(space)) * nodal_measure(space)))


class Nodes:
    """Some nodes of a space.

    Attributes:
        mask: Which of this rank's nodes they are.
        local, count: How many of them this rank owns, and all ranks do.
    """

    def __init__(self, space: fem.FunctionSpace, mask: Array) -> None:
        self._space, self._comm, self.mask = space, space.mesh.comm, mask
        self.local = int(mask.sum())
        self.count: int = self._comm.allreduce(self.local)

    @classmethod
    def without(cls, space: fem.FunctionSpace, indices: ArrayLike, name: str) -> "Nodes":
        """All but those with these local indices, such as `dolfinx.fem.locate_dofs_geometrical` returns."""
        numbers, layout = np.ravel(indices), space.dofmap.index_map
        is_sound = not numbers.size or (
            numbers.dtype.kind in "iu"
            and 0 <= numbers.min() <= numbers.max() < layout.size_local + layout.num_ghosts
        )
        if not all(space.mesh.comm.allgather(is_sound)):
            raise InputError(f"`{name}` does not hold indices of nodes. Give those of `locate_dofs_*`.")
        return cls(space, ~np.isin(np.arange(layout.size_local), numbers))

    def unknowns(self, width: int) -> PETSc.IS:
        """A new index set of their unknowns, in a space with `width` components."""
        first = self._space.dofmap.index_map.local_range[0]
        rows = (first + np.flatnonzero(self.mask))[:, None] * width + np.arange(width)
        return PETSc.IS().createGeneral(rows.ravel().astype(PETSc.IntType), self._comm)

    def padded(self, values: Array) -> Array:
        """The fields that have `values` (..., `local`, components) here, and are 0 at the other nodes."""
        fields = np.zeros((*values.shape[:-2], len(self.mask), values.shape[-1]))
        fields[..., self.mask, :] = values
        return fields

    @cached_property
    def places(self) -> Array:
        """(`local`,): their places in the order of x1, then x2, then x3, which no partition changes."""
        points = joined(self._comm, coordinates(self._space)[self.mask])
        tolerance = SAME_COORDINATE * np.ptp(points, axis=0).max()
        keys = []
        for x in points.T[::-1]:
            steps = np.sort(x)[1:][np.diff(np.sort(x)) > tolerance]
            keys.append(np.searchsorted(steps, x, "right"))
        first = sum(self._comm.allgather(self.local)[: self._comm.rank])
        return np.argsort(np.lexsort(keys))[first : first + self.local]

    def gathered(self, values: Array) -> Array:
        """From (batch, `local`, components) to (batch, `count`, components), by `places`, on every rank."""
        whole = np.empty((len(values), self.count, values.shape[2]))
        whole[:, joined(self._comm, self.places)] = joined(self._comm, values.swapaxes(0, 1)).swapaxes(0, 1)
        return whole
