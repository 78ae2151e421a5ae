"""A quadrature rule in some cells of a mesh that one rank holds, and Lagrange functions at its points."""

from collections.abc import Sequence
from functools import cached_property, reduce

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.runtime.parallel import blocks

IN_CACHE = 2**17


class Quadrature:
    """Its weights are positive, so a positive coefficient gives a positive definite form.

    Attributes:
        cells: (C,).
        points: (q, n), in the reference cell.
    """

    def __init__(self, mesh: Mesh, degree: int, cells: Array | None = None) -> None:
        self.mesh, shape = mesh, mesh.basix_cell()
        self.cells = np.arange(len(mesh.geometry.dofmaps[0])) if cells is None else cells
        family = basix.QuadratureType.xiao_gimbutas if is_simplex(mesh) else basix.QuadratureType.default
        self.points, self._weights = map(np.asarray, basix.make_quadrature(shape, max(degree, 1), family))

    def space(self) -> fem.FunctionSpace:
        """Of coefficients that are given by their values at the points."""
        shape = self.mesh.basix_cell()
        element = basix.ufl.quadrature_element(shape, points=self.points, weights=self._weights)
        return fem.functionspace(self.mesh, element)

    @cached_property
    def weights(self) -> Array:
        """(C, q)."""
        return abs(np.linalg.det(self._slopes())) * self._weights

    def readings(self, space: fem.FunctionSpace, gradient: bool) -> sparse.csr_array:
        """(components × C × q, unknowns): a function's values, and then those of its gradient if asked."""
        basis, dofs = self._basis(space), space.dofmap.list[self.cells]
        entries = np.broadcast_to(basis[0], (1, len(dofs), *basis[0].shape))
        if gradient:
            entries = np.r_[entries, np.moveaxis(self._inverses @ basis[1:].swapaxes(0, 1), 2, 0)]
        columns = np.broadcast_to(dofs[:, None], entries.shape)
        layout = entries.ravel(), columns.ravel(), np.arange(0, entries.size + 1, dofs.shape[1])
        return sparse.csr_array(layout, (entries.size // dofs.shape[1], space.dofmap.index_map.size_local))

    def products(
        self, space: fem.FunctionSpace, pairs: Sequence[tuple[Array, Array]], gradient: bool
    ) -> Array:
        """(1 or 2, C, q): Σ uv and Σ ∇u·∇v times the weights, over the columns u, v of pairs of matrices."""
        basis, dofs = self._basis(space), space.dofmap.list[self.cells]
        values = np.einsum("qd,qe->deq", basis[0], basis[0]).reshape(dofs.shape[1] ** 2, -1)
        slopes = np.einsum("jqd,kqe->deqjk", basis[1:], basis[1:]).reshape(len(values), -1)
        sums = np.empty((1 + gradient, *self.weights.shape))
        for some in blocks(len(dofs), 1 + IN_CACHE // (dofs.shape[1] * max(pairs[0][0].shape[1], 1))):
            moments = reduce(np.add, (u[dofs[some]] @ v[dofs[some]].mT for u, v in pairs)).reshape(
                -1, len(values)
            )
            sums[0, some] = moments @ values
            if gradient:
                metric = self._inverses[some].mT @ self._inverses[some]
                terms = (moments @ slopes).reshape(*sums[1, some].shape, *metric.shape[2:])
                sums[1, some] = np.einsum("cqjk,cqjk->cq", terms, metric)
        return sums * self.weights

    @cached_property
    def _inverses(self) -> Array:
        """(C, q or 1, n, n): ∂X_j/∂x_i."""
        return np.linalg.inv(self._slopes())

    def _slopes(self) -> Array:
        """At one point only, where they are the same at all."""
        is_affine = is_simplex(self.mesh) and self.mesh.ufl_domain().ufl_coordinate_element().degree == 1
        nodes, basis = geometry(self.mesh, self.cells, self.points[:1] if is_affine else self.points)
        return np.einsum("iqd,cdj->cqij", basis[1:], nodes, optimize=True)

    def _basis(self, space: fem.FunctionSpace) -> Array:
        return space.element.basix_element.tabulate(1, self.points)[..., 0]


def is_simplex(mesh: Mesh) -> bool:
    return mesh.topology.cell_name() in ("triangle", "tetrahedron")


def geometry(mesh: Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """The nodes (C, d, n) of some cells, and their functions and derivatives (1 + n, q, d) at points."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
    return nodes, mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
