"""Finite elements on one axis: the factors of a tensor-product discretisation."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.forms import compiled


def nodal_quadrature(degree: int) -> dict[str, object]:
    """The Gauss-Lobatto rule on the element's own nodes, which makes the mass matrix diagonal."""
    return {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}


class Line:
    """Lagrange elements between `breaks`, with x measured from the source. Held whole by every rank.

    Under nodal quadrature the operator -Δ + (x/t)·∇ on a tensor-product mesh is exactly the Kronecker
    sum of the `operator`s of its lines.

    Attributes:
        nodes: The increasing coordinates of the unknowns.
        mass: The diagonal of the mass matrix.
        diffusion, transport: -d²/dx² and x d/dx, each divided by the mass, as dense matrices.
    """

    def __init__(self, breaks: Array, degree: int) -> None:
        self.breaks, self.degree = breaks, degree
        domain = mesh.create_interval(MPI.COMM_SELF, len(breaks) - 1, (0.0, len(breaks) - 1.0))
        domain.geometry.x[:, 0] = breaks[np.rint(domain.geometry.x[:, 0]).astype(int)]
        space = fem.functionspace(domain, ("Lagrange", degree))
        coordinates = space.tabulate_dof_coordinates()[:, 0]
        order = np.argsort(coordinates)
        self.nodes = coordinates[order]
        self.nodes[::degree] = breaks
        self._element = space.element.basix_element
        self._local_order = np.argsort(self._element.points[:, 0])

        rho, q, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)[0]
        weights = fem.Constant(domain, np.zeros(3))
        terms = ufl.as_vector([rho * q, rho.dx(0) * q.dx(0), x * rho.dx(0) * q])
        form = compiled(ufl.dot(weights, terms) * ufl.dx(metadata=nodal_quadrature(degree)))
        matrices = []
        for unit in np.eye(3):
            weights.value = unit
            matrices.append(fem.assemble_matrix(form).to_dense()[np.ix_(order, order)])
        self.mass = matrices[0].diagonal().copy()
        self.diffusion, self.transport = (m / self.mass[:, None] for m in matrices[1:])

    @staticmethod
    def shared(breaks: Array, degree: int) -> "Line":
        """A line that is built once for all axes and inversions that ask for it. Do not change it."""
        return _built(tuple(breaks), degree)

    def operator(self, t: float) -> Array:
        return self.diffusion + self.transport / t

    def basis(self, x: Array, derivative: int = 0, side: int = 1) -> tuple[Array, Array]:
        """The indices and values, each (len(x), degree + 1), of the basis functions that reach `x`.

        On a break, `side` picks the element to the right (1) or to the left (-1).
        """
        cell = (np.searchsorted(self.breaks, x + side * 1e-9) - 1).clip(0, len(self.breaks) - 2)
        size = np.diff(self.breaks)[cell]
        table = self._element.tabulate(derivative, ((x - self.breaks[cell]) / size)[:, None])
        values = table[derivative][:, self._local_order, 0] / size[:, None] ** derivative
        return cell[:, None] * self.degree + np.arange(self.degree + 1), values

    def cell_means(self, edges: Array) -> Array:
        """(nodes, cells): takes values on the cells between `edges` to their lumped L2 projection."""
        cuts = np.union1d(edges, self.breaks[(self.breaks > edges[0]) & (self.breaks < edges[-1])])
        points, weights = np.polynomial.legendre.leggauss(self.degree)
        half = np.diff(cuts)[:, None] / 2
        x = (cuts[:-1, None] + half * (1 + points)).ravel()
        index, values = self.basis(x)
        cell = (np.searchsorted(edges, x) - 1).clip(0, len(edges) - 2)
        integrals = np.zeros((len(self.nodes), len(edges) - 1))
        np.add.at(integrals, (index, cell[:, None]), values * (half * weights).reshape(-1, 1))
        return integrals / self.mass[:, None]


@lru_cache(maxsize=16)
def _built(breaks: tuple[float, ...], degree: int) -> Line:
    return Line(np.array(breaks), degree)


def point_values(
    lines: Sequence[Line], points: Array, axis: int | None = None, side: int = 1
) -> sparse.csr_array:
    """(points, nodes): evaluates a flattened tensor-product field, or its derivative along `axis`.

    Between two elements the derivative comes from the right (`side` 1) or the left (-1).
    """
    index, values = np.zeros((len(points), 1), int), np.ones((len(points), 1))
    for i, line in enumerate(lines):
        near, basis = line.basis(points[:, i], int(i == axis), side)
        shape = len(points), index.shape[1] * near.shape[1]
        index = (index[:, :, None] * len(line.nodes) + near[:, None]).reshape(shape)
        values = (values[:, :, None] * basis[:, None]).reshape(shape)
    used = abs(values) > 1e-14 * abs(values).max(initial=0)
    size = prod(len(line.nodes) for line in lines)
    return sparse.csr_array((values[used], (np.nonzero(used)[0], index[used])), (len(points), size))


def along(matrix: Array, values: Array, axis: int) -> Array:
    """Multiply by `matrix` along one axis, counted from the end."""
    if axis == -1:
        return (values.reshape(-1, values.shape[-1]) @ matrix.T).reshape(*values.shape[:-1], len(matrix))
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    product = matrix @ values.reshape(*before, values.shape[axis], prod(after))
    return product.reshape(*before, len(matrix), *after)


def kronecker(matrices: Sequence[Array], values: Array) -> Array:
    """Multiply the last axes of `values` by one matrix each."""
    for axis, matrix in enumerate(matrices, -len(matrices)):
        values = along(matrix, values, axis)
    return values
