"""From a function that is constant on each cell of a grid to a polynomial in each cell of a mesh."""

from functools import cache
from itertools import product
from math import comb, prod

import numpy as np
from dolfinx.mesh import Mesh
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.quadrature import Quadrature, geometry, is_simplex
from fem_gelfand.problem.prism import Prism

MOST_SAMPLES = 2**18
"""Of one cell, and of the cells that are sampled at once."""


class GridProjection:
    """The L² projection, by least squares on a Kronecker sequence of points in each cell of the mesh.

    It reproduces a constant exactly, and follows the body's surface. The function is 0 outside the prism.

    Args:
        marked: On the grid: the cells that count. The function is 0 in the others.
        degree: Of the polynomials.
        samples: At least so many points fall in a cell of the grid.

    Attributes:
        cells: (C,): those of the mesh that may meet the prism.
        sizes: (C,): their volumes, over that of a cell of the grid.
    """

    def __init__(self, mesh: Mesh, prism: Prism, marked: Array, degree: int, samples: int) -> None:
        self._mesh, self._prism, self._marked, self.degree = mesh, prism, marked, degree
        self.shape: tuple[int, ...] = marked.shape
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0], : prism.dim]
        self.cells = np.flatnonzero(((nodes.max(1) > prism.lower) & (nodes.min(1) < prism.upper)).all(1))
        self.sizes = Quadrature(mesh, 1, self.cells).weights.sum(1) / prod(prism.sides / marked.shape)
        self._terms = comb(degree + prism.dim, degree)
        wanted = (samples * self.sizes).clip(6 * self._terms, MOST_SAMPLES)
        self._counts = 2 ** np.ceil(np.log2(wanted)).astype(int)
        pieces = []
        for count in np.unique(self._counts):
            alike = np.flatnonzero(self._counts == count)
            pieces += [
                self._moments(x) for x in np.array_split(alike, -(len(alike) * count // -MOST_SAMPLES))
            ]
        entries, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        self._matrix = sparse.csr_array(
            (entries, (rows, columns)), (len(self.cells) * self._terms, marked.size)
        )

    def at(self, points: Array, which: Array | None = None, degree: int | None = None) -> sparse.csr_array:
        """(cells × q, C × terms): from `coefficients` to the values at points (q, n) of the reference cell.

        Args:
            which: Indices into `cells`. By default all.
            degree: A lower one to project on.
        """
        which = np.arange(len(self.cells)) if which is None else which
        terms = self._terms if degree is None else comb(degree + self._prism.dim, degree)
        blocks = np.zeros((len(which), len(points), self._terms))
        for count in np.unique(self._counts[which]):
            factor = _sampling(count, self._prism.dim, is_simplex(self._mesh), self.degree)[2]
            values = _monomials(points, self.degree) @ np.linalg.inv(factor)
            blocks[self._counts[which] == count, :, :terms] = values[:, :terms]
        shape = len(which) * len(points), self._matrix.shape[0]
        return sparse.bsr_array((blocks, which, np.arange(len(which) + 1)), shape).tocsr()

    @property
    def coefficients(self) -> sparse.csr_array:
        """(C × terms, cells of the grid): of polynomials that are orthonormal on each cell's samples."""
        return self._matrix

    def _moments(self, which: Array) -> tuple[Array, Array, Array]:
        """The entries, rows and columns of `coefficients`, for cells with the same number of samples."""
        prism, shape, count = self._prism, np.array(self._marked.shape), int(self._counts[which[0]])
        points, polynomials, _ = _sampling(count, prism.dim, is_simplex(self._mesh), self.degree)
        nodes, basis = geometry(self._mesh, self.cells[which], points)
        places = np.floor(basis[0] @ ((nodes - prism.lower) / prism.sides * shape)).astype(int)
        # A layer of cells around the grid takes all that lies outside it.
        padded = np.ravel_multi_index(np.moveaxis(places + 1, 2, 0), shape + 2, mode="clip")
        numbers = np.pad(
            np.where(self._marked, np.arange(prod(shape)).reshape(shape), -1), 1, constant_values=-1
        )
        cell, sample = np.nonzero((found := numbers.ravel()[padded]) >= 0)
        pairs, pair = np.unique(cell * prod(shape) + found[cell, sample], return_inverse=True)
        moments = sparse.coo_array((np.ones(len(pair)), (pair, sample)), (len(pairs), count)) @ polynomials
        rows = which[pairs // prod(shape), None] * self._terms + np.arange(self._terms)
        return moments.ravel(), rows.ravel(), (pairs % prod(shape)).repeat(self._terms)


@cache
def _sampling(count: int, dim: int, simplex: bool, degree: int) -> tuple[Array, Array, Array]:
    """Points spread evenly over the reference cell, and the QR factors of the monomials there."""
    # The powers of the root of xⁿ⁺¹ = x + 1 are as far from rational as the golden ratio.
    root = np.roots([1, *[0] * (dim - 1), -1, -1]).real.max()
    points = (0.5 + np.arange(count)[:, None] * root ** -np.arange(1.0, dim + 1)) % 1
    if simplex:
        points = np.diff(np.sort(points), prepend=0)
    return points, *np.linalg.qr(_monomials(points, degree))


def _monomials(points: Array, degree: int) -> Array:
    """(q, terms), in the order of their degrees."""
    powers = sorted(
        (p for p in product(range(degree + 1), repeat=points.shape[1]) if sum(p) <= degree), key=sum
    )
    return np.stack([np.prod(points**p, 1) for p in powers], 1)
