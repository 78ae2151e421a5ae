"""The space of `equations.wave`, and the fast solver of its empty medium.

It has mass-lumped tensor-product elements. The operator p² - Δ is then a Kronecker sum, which one
eigendecomposition an axis inverts at all frequencies: the fast diagonalisation method.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from fem_gelfand.base.arrays import Array
from fem_gelfand.equations.wave import TURN
from fem_gelfand.fem.line import Line, kronecker
from fem_gelfand.problem.incident import green
from fem_gelfand.problem.prism import Prism, grid_points

HIGHEST_DEGREE = 10
OUTER_DEGREE = 4
NEAR = 2.0
"""In node spacings. From farther outside the prism, the nodes' quadrature integrates a point's own wave."""


def placed(prism: Prism, points: Array, spacing: float) -> tuple[Array, Array]:
    """Which points are so near the prism that the mesh must hold them, and its `beyond` for that."""
    near = prism.distance(points) < NEAR * spacing
    return near, np.array([points[near] < prism.lower - 1e-9, points[near] > prism.upper + 1e-9]).any(1)


class WaveSpace:
    """Fields are arrays (batch, nodes) on a mesh of the prism. Held whole by every rank.

    Args:
        spacing: The largest mean distance between nodes.
        slowest: The smallest |p|.
        beyond: (2, n): whether the mesh goes on for one element past each lower and upper face.
        growth: About the ratio of successive outer elements.

    Attributes:
        outer: The elements that follow the mesh at each end of each axis, before they are turned.
    """

    def __init__(
        self, prism: Prism, spacing: float, slowest: float, beyond: Array, growth: float = 3.5
    ) -> None:
        intervals = np.maximum(np.ceil(prism.sides / spacing - 1e-6), 6)
        elements = np.ceil(intervals / HIGHEST_DEGREE).astype(int)
        degrees = np.ceil(intervals / elements).astype(int)
        self.lines = []
        for x, degree, (below, above) in zip(prism.nodes(elements.tolist()), degrees, beyond.T, strict=True):
            size = degree * spacing / 2
            breaks = np.r_[[x[0] - size] * int(below), x, [x[-1] + size] * int(above)]
            self.lines.append(Line.shared(breaks, int(degree)))
        self.shape = tuple(len(line.nodes) for line in self.lines)
        self.mass = reduce(np.multiply.outer, [line.mass for line in self.lines]).ravel()
        self._nodes, self._spacing = grid_points([line.nodes for line in self.lines]), spacing

        first, reach = 4 * spacing, 5 / slowest
        count = max(2, round(np.log(reach / first) / np.log(growth)) + 1)
        self.outer = Line.shared(np.r_[0, np.geomspace(first, reach, count)], OUTER_DEGREE)
        self._eigenvalues, self._to_modes, self._to_nodes = zip(
            *(_diagonalise(line, self.outer) for line in self.lines), strict=True
        )

    @cached_property
    def assembled(self) -> tuple[sparse.csr_array, Array, Array]:
        """With the outer elements: the stiffness matrix, the lumped mass, and where the mesh's nodes are."""
        stiffnesses, masses, insides = zip(*(_extended(x, self.outer) for x in self.lines), strict=True)
        lumped = [sparse.diags_array(mass) for mass in masses]
        terms = (
            reduce(sparse.kron, [*lumped[:i], sparse.csr_array(matrix), *lumped[i + 1 :]])
            for i, matrix in enumerate(stiffnesses)
        )
        stiffness = sparse.csr_array(sum(terms))
        stiffness.eliminate_zeros()
        inside = np.ravel_multi_index(np.ix_(*insides), [len(mass) for mass in masses]).ravel()
        return stiffness, reduce(np.multiply.outer, masses).ravel(), inside

    def point_waves(self, points: Array, p: complex, starts: Array | float = 0.0) -> Array:
        """(points, nodes): the exact waves of impulses outside the prism, with time counted from `starts`."""
        r = cdist(points, self._nodes).clip(self._spacing / 10)
        return green(len(self.shape), p, r, np.reshape(starts, (-1, 1)))

    def free(self, p: complex, many: bool = False) -> Callable[[Array], Array]:
        """The map from loads to the fields F with (p² - Δ) F = load.

        Args:
            many: For large batches, in single precision. It halves the work by keeping the first axis's
                inverse as a dense matrix for each mode of the other axes.
        """
        dtype, first = (np.complex64, 1) if many else (np.complex128, 0)
        into, back = ([m.astype(dtype) for m in ms] for ms in (self._to_modes, self._to_nodes))
        middle = (1 / (reduce(np.add.outer, self._eigenvalues) + p**2)).astype(dtype)
        if many:
            n, modes = back[0].shape
            products = into[0][:, :, None] * back[0].T[:, None]
            middle = (middle.reshape(modes, -1).T @ products.reshape(modes, -1)).reshape(-1, n, n)

        def solve(x: Array) -> Array:
            batch = len(x)
            # Each product also moves its axis to the other end, which costs BLAS nothing.
            for matrix in into[first:][::-1]:
                x = matrix @ x.reshape(-1, matrix.shape[1]).T
            if many:
                x = x.reshape(len(middle), batch, -1) @ middle
            else:
                x = x.reshape(-1, batch) * middle.reshape(-1, 1)
            for matrix in back[first:]:
                x = x.reshape(matrix.shape[1], -1).T @ matrix.T
            return x.reshape(batch, -1)

        return solve


class CellMap:
    """The lumped L2 projection of cell values onto a space's nodes, and its transpose. Any axes may lead."""

    def __init__(self, space: WaveSpace, prism: Prism, cells: Sequence[int]) -> None:
        self._cells, self._nodes = tuple(cells), space.shape
        self.means = [line.cell_means(x) for line, x in zip(space.lines, prism.nodes(cells), strict=True)]

    def to_nodes(self, values: Array) -> Array:
        return kronecker(self.means, values.reshape(-1, *self._cells)).reshape(*values.shape[:-1], -1)

    def to_cells(self, values: Array) -> Array:
        return self.transposed(self.means, values)

    def transposed(self, means: Sequence[Array], values: Array) -> Array:
        """`to_cells` for other `means`, such as those in a span's coordinates."""
        found = kronecker([x.T.astype(values.dtype) for x in means], values.reshape(-1, *self._nodes))
        return found.reshape(*values.shape[:-1], int(np.prod(found.shape[1:])))


def _extended(inner: Line, outer: Line) -> tuple[Array, Array, Array]:
    """-d²/dx² on `inner` with a turned `outer` at each end: stiffness, mass, and the places of `inner`."""
    n, k = len(inner.nodes), len(outer.nodes) - 1
    stiffness, mass = np.zeros((n + 2 * k, n + 2 * k), complex), np.zeros(n + 2 * k, complex)
    inside = k + np.arange(n)
    for line, index, turn in (
        (outer, k - np.arange(k + 1), TURN),
        (inner, inside, 1),
        (outer, inside[-1] + np.arange(k + 1), TURN),
    ):
        stiffness[np.ix_(index, index)] += line.mass[:, None] * line.diffusion / turn
        mass[index] += line.mass * turn
    return stiffness, mass, inside


def _diagonalise(inner: Line, outer: Line) -> tuple[Array, Array, Array]:
    """The eigenvalues of `_extended`, and the matrices from loads to modes and from modes to nodes."""
    stiffness, mass, inside = _extended(inner, outer)
    root = np.sqrt(mass)
    eigenvalues, vectors = np.linalg.eig(stiffness / np.outer(root, root))
    to_modes = np.linalg.inv(vectors)[:, inside] * (inner.mass / root[inside])
    return eigenvalues, to_modes, (vectors / root[:, None])[inside]
