"""The refinement's wave model: (p² - Δ) S = a (S + U0) at complex frequencies p = η + iω.

Space has mass-lumped tensor-product elements. Outside the prism each axis turns into the complex
plane, where outgoing waves of every frequency decay. The operator at a = 0 is then a Kronecker sum
that one eigendecomposition an axis inverts at all frequencies, and GMRES adds the effect of a.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import kve

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.line import Line, kronecker, point_values
from fem_gelfand.problem.prism import Prism, grid_points

HIGHEST_DEGREE = 10
OUTER_DEGREE = 4
TURN = np.exp(-0.25j * np.pi)
BLOCK = 60_000
"""Unknowns solved for together: enough for fast products, few enough for the cache."""


class WaveModel:
    """Fields are arrays (..., n1, n2[, n3]) on the nodes in the prism. Held whole by every rank.

    Args:
        prism: Dimensionless, with the source at 0.
        cells: The grid of the coefficient.
        spacing: The largest mean distance between nodes.
        damping: The smallest |p|.
        slopes: Whether there are Neumann sensors.
    """

    def __init__(
        self, prism: Prism, cells: Sequence[int], spacing: float, damping: float, slopes: bool
    ) -> None:
        intervals = np.maximum(np.ceil(prism.sides / spacing - 1e-6), 6)
        elements = np.ceil(intervals / HIGHEST_DEGREE).astype(int)
        breaks, degrees = prism.nodes(elements.tolist()), np.ceil(intervals / elements).astype(int)
        if slopes:
            # The x1-derivative is read from beyond the prism, where S is smooth.
            breaks[0] = np.r_[breaks[0], breaks[0][-1] + degrees[0] * spacing / 2]
        self.lines = [Line.shared(x, int(degree)) for x, degree in zip(breaks, degrees, strict=True)]
        self.shape = tuple(len(line.nodes) for line in self.lines)
        self._mass = reduce(np.multiply.outer, [line.mass for line in self.lines])
        self._means = [line.cell_means(x) for line, x in zip(self.lines, prism.nodes(cells), strict=True)]
        self._radius = np.linalg.norm(grid_points([line.nodes for line in self.lines]), axis=1)

        first, reach = 4 * spacing, 5 / damping
        count = max(2, round(np.log(reach / first) / np.log(3.5)) + 1)
        outer = Line.shared(np.r_[0, np.geomspace(first, reach, count)], OUTER_DEGREE)
        eigenvalues, self._to_modes, self._to_nodes = zip(
            *(_diagonalise(line, outer) for line in self.lines), strict=True
        )
        self._eigenvalues = reduce(np.add.outer, eigenvalues)

    def nodal(self, a: Array) -> Array:
        """Cell values projected on the nodes."""
        return kronecker(self._means, a)

    def receivers(self, points: Array, slope: bool) -> sp.csr_array:
        """The matrix that evaluates a flattened field, or its x1-derivative, at points (P, n)."""
        return point_values(self.lines, points, 0 if slope else None)

    def incident(self, p: complex, width: float, start: float) -> Array:
        """The Laplace transform of U0, with time counted from `start`."""
        r = self._radius
        spreading = kve(0, p * r) / (2 * np.pi) if len(self.shape) == 2 else 1 / (4 * np.pi * r)
        return (spreading * np.exp(p * (start - r) + (p * width) ** 2 / 2)).reshape(self.shape)

    def respond(self, p: complex, a: Array, load: Array, tolerance: float) -> Array:
        """The field F with (p² - Δ - a) F = load, for nodal a."""
        inverse = 1 / (self._eigenvalues + p**2)

        def free(f: Array) -> Array:
            modes = kronecker(self._to_modes, f)
            modes *= inverse
            return kronecker(self._to_nodes, modes)

        unscattered = free(load)
        if not a.any():
            return unscattered
        return unscattered + _multiple_scattering(lambda f: free(a * f), unscattered, tolerance)

    def sensitivity(
        self, p: complex, a: Array, field: Array, receivers: sp.csr_array, tolerance: float
    ) -> Array:
        """(R, cells): the derivative of the receivers' values, where the total wave is `field`.

        By reciprocity it is the integral over each cell of `field` times the receiver's own wave.
        """
        size = max(1, BLOCK // field.size)
        rows = []
        for first in range(0, receivers.shape[0], size):
            loads = receivers[first : first + size].toarray().reshape(-1, *self.shape) / self._mass
            waves = self.respond(p, a, loads, tolerance)
            waves *= field * self._mass
            rows.append(kronecker([means.T for means in self._means], waves).reshape(len(waves), -1))
        return np.concatenate(rows)


def _multiple_scattering(scatter: Callable[[Array], Array], field: Array, tolerance: float) -> Array:
    """The F with F = scatter(field + F)."""
    once = term = scatter(field)
    first = size = np.linalg.norm(once)
    # At all but the lowest frequencies the Born series converges in fewer products than GMRES needs.
    series, ratio = once.copy(), 0.0
    while ratio < 0.25:
        term = scatter(term)
        series += term
        before, size = size, np.linalg.norm(term)
        ratio = float(size / before) if before else 0.0
        if size * ratio <= tolerance * first:
            return series
    shape = once.size, once.size
    operator = LinearOperator(shape, lambda f: f - scatter(f.reshape(once.shape)).ravel(), dtype=complex)
    solution, failed = gmres(operator, once.ravel(), rtol=tolerance, restart=60, maxiter=4)
    if failed:
        raise ConvergenceError(
            "The wave model cannot follow so large a coefficient. Give bounds, or check `amplitude`."
        )
    return solution.reshape(once.shape)


def _diagonalise(inner: Line, outer: Line) -> tuple[Array, Array, Array]:
    """-d²/dx² on `inner` with a turned `outer` at each end: eigenvalues, loads to modes, modes to nodes."""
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
    root = np.sqrt(mass)
    eigenvalues, vectors = np.linalg.eig(stiffness / np.outer(root, root))
    to_modes = np.linalg.inv(vectors)[:, inside] * (inner.mass / root[inside])
    return eigenvalues, to_modes, (vectors / root[:, None])[inside]
