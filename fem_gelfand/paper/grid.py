"""The paper's finite differences in space, as sparse matrices over the nodes of a uniform grid."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.forms import compiled
from fem_gelfand.problem.prism import Prism, grid_points

VALUE, LAPLACIAN, GRADIENT = 0, 1, slice(2, None)
"""Where a jet holds what."""


class Grid:
    """The nodes of a prism, last axis fastest. It holds one time level, so every rank has all of it.

    Attributes:
        inner: Whether a node is off the boundary.
        face: Whether a node is in the interior of Γ0.
        free: Whether a node is an unknown: off the boundary, and not in the layer behind Γ0.
        jets: Nodal values to (f, Δf, ∇f) at each inner node.
        extension: Values at the free nodes to a function with zero Dirichlet and Neumann data.
    """

    def __init__(self, prism: Prism, cells: Sequence[int]) -> None:
        self.prism, self.dim = prism, prism.dim
        self.shape = tuple(n + 1 for n in cells)
        self.spacing: Array = prism.sides / np.array(cells)
        self.volume = float(self.spacing.prod())
        self.points = grid_points(prism.nodes(cells))
        index = np.indices(self.shape).reshape(self.dim, -1).T
        within = (index > 0) & (index < np.array(cells))
        self.inner: Array = within.all(1)
        self.face: Array = within[:, 1:].all(1) & (index[:, 0] == cells[0])
        self.free: Array = self.inner & (index[:, 0] < cells[0] - 1)
        self.jets = self._jets(cells)
        along = np.eye(self.shape[0])[:, 1:-2]
        along[-2, -1] = 1 / 4
        self.extension = _kron([along, *(np.eye(n)[:, 1:-1] for n in self.shape[1:])])

    def _jets(self, cells: Sequence[int]) -> sp.csr_matrix:
        create = mesh.create_rectangle if self.dim == 2 else mesh.create_box
        cell = mesh.CellType.quadrilateral if self.dim == 2 else mesh.CellType.hexahedron
        space = fem.functionspace(
            create(MPI.COMM_SELF, [self.prism.lower, self.prism.upper], list(cells), cell), ("Q", 1)
        )
        f, q = ufl.TrialFunction(space), ufl.TestFunction(space)
        # With vertex quadrature, Q1 forms are exactly the central differences.
        dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 1})
        integrands = [f * q, -ufl.dot(ufl.grad(f), ufl.grad(q)), *(f.dx(d) * q for d in range(self.dim))]
        position = (space.tabulate_dof_coordinates()[:, : self.dim] - self.prism.lower) / self.spacing
        dofs = np.lexsort(np.rint(position).T[::-1])
        blocks = []
        for integrand in integrands:
            block = fem.assemble_matrix(compiled(integrand * dx)).to_scipy()[dofs[self.inner]][:, dofs]
            block.data[abs(block.data) < 1e-10 * abs(block.data).max()] = 0
            block.eliminate_zeros()
            blocks.append(block / self.volume)
        node_by_node = np.arange(len(blocks) * self.inner.sum()).reshape(len(blocks), -1).T.ravel()
        return sp.vstack(blocks, format="csr")[node_by_node]

    def derivative(self, orders: Sequence[int]) -> sp.csr_matrix:
        """The compact divided difference of the given order along each axis, wherever it fits."""
        steps = zip(self.shape, self.spacing, orders, strict=True)
        return _kron([np.diff(np.eye(n), m, axis=0) / h**m for n, h, m in steps])

    def sobolev(self, order: int) -> sp.csr_matrix:
        """The Gram matrix of the discrete norm of H^order."""
        terms = (self.derivative(m) for m in product(range(order + 1), repeat=self.dim) if sum(m) <= order)
        return sp.csr_matrix(self.volume * sum(d.T @ d for d in terms))

    def lift(self, boundary: Array, flux: Array) -> Array:
        """The function (nodes, levels) with these boundary data that vanishes at the free nodes.

        Args:
            boundary: Values at the nodes that are not inner.
            flux: x1-derivatives at the nodes of `face`, met by a one-sided difference of second order.
        """
        values = np.zeros((len(self.points), boundary.shape[1]))
        values[~self.inner] = boundary
        values[self.inner & ~self.free] = 3 / 4 * values[self.face] - self.spacing[0] / 2 * flux
        return values

    def coons(self, values: Array) -> Array:
        """The transfinite interpolant of the boundary values of a function (nodes, levels)."""
        rest = values.reshape(*self.shape, -1)
        for axis, n in enumerate(self.shape):
            s = np.linspace(0, 1, n).reshape(-1, *[1] * (self.dim - axis))
            rest = rest - (1 - s) * rest.take([0], axis) - s * rest.take([-1], axis)
        return values - rest.reshape(values.shape)

    def cell_means(self, inner_values: Array) -> Array:
        """Means over the cells of values at the inner nodes; a boundary node copies its neighbour."""
        values = np.pad(inner_values.reshape([n - 2 for n in self.shape]), 1, mode="edge")
        for axis in range(self.dim):
            values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
        return values


def _kron(factors: Sequence[Array]) -> sp.csr_matrix:
    return reduce(lambda a, b: sp.kron(a, b, format="csr"), map(sp.csr_matrix, factors))
