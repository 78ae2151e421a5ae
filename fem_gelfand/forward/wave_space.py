"""The wave equation at a complex frequency p = η + iω, (p² - Δ - a) S = a U0, and its fast solver.

Space has mass-lumped tensor-product elements. Outside the prism each axis turns into the complex
plane, where outgoing waves of every frequency decay. The operator at a = 0 is then a Kronecker sum
that one eigendecomposition an axis inverts at all frequencies, and iteration adds the effect of a.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import ufl
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import kve

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.line import Line
from fem_gelfand.problem.prism import Prism, grid_points

HIGHEST_DEGREE = 10
OUTER_DEGREE = 4
TURN = np.exp(-0.25j * np.pi)
"""The complex length of a real unit of length outside the prism."""
SERIES_RATIO = 0.25
"""While its terms shrink by this factor, the Born series needs fewer products than GMRES."""


def wave_form(space: Any, p: complex, a: Any, incident: Any, outside: Sequence[Any], dx: Any) -> ufl.Form:
    """The weak form that `WaveSpace` solves. A complex field is a vector of its real and imaginary parts.

    Args:
        incident: U0.
        outside: For each axis, 1 where it has left the prism and 0 elsewhere.
    """

    def times(z: complex) -> Any:
        return ufl.as_matrix([[z.real, -z.imag], [z.imag, z.real]])

    S, q = ufl.TrialFunction(space), ufl.TestFunction(space)
    volume = reduce(ufl.dot, [(1 - out) * times(1) + out * times(TURN) for out in outside])
    form = ufl.dot(volume * times(p**2) * S - a * (S + incident), q)
    for i, out in enumerate(outside):
        form += ufl.dot(volume * ((1 - out) * times(1) + out * times(TURN**-2)) * S.dx(i), q.dx(i))
    return form * dx


class WaveSpace:
    """Fields are arrays (batch, nodes) on a mesh of the prism. Held whole by every rank.

    Args:
        spacing: The largest mean distance between nodes.
        slowest: The smallest |p|.
        beyond: (2, n): whether the mesh goes on for one element past each lower and upper face.

    Attributes:
        outer: The elements that follow the mesh at each end of each axis, before they are turned.
    """

    def __init__(self, prism: Prism, spacing: float, slowest: float, beyond: Array) -> None:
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
        count = max(2, round(np.log(reach / first) / np.log(3.5)) + 1)
        self.outer = Line.shared(np.r_[0, np.geomspace(first, reach, count)], OUTER_DEGREE)
        self._eigenvalues, self._to_modes, self._to_nodes = zip(
            *(_diagonalise(line, self.outer) for line in self.lines), strict=True
        )

    def point_wave(self, point: Array, frequencies: Array, start: float) -> Array:
        """(F, nodes): the exact wave of an impulse outside the prism, with time counted from `start`."""
        r = np.linalg.norm(self._nodes - point, axis=1).clip(self._spacing / 10)
        if len(self.shape) == 3:
            return np.exp(np.outer(frequencies, start - r)) / (4 * np.pi * r)
        # But for its fall like r^(-1/2) the scaled Bessel function hardly changes, so a table serves.
        table = np.geomspace(r.min(), r.max(), 100)
        slow = [np.interp(r, table, kve(0, p * table) * np.sqrt(table)) for p in frequencies]
        return np.exp(np.outer(frequencies, start - r)) * slow / (2 * np.pi * np.sqrt(r))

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


def scattered(free: Callable[[Array], Array], a: Array, waves: Array, tolerance: float) -> Array:
    """The S with (p² - Δ) S = a (S + waves), for nodal a and that frequency's `free`."""
    if not (load := a * waves).any():
        return load
    once = term = free(load)
    first = size = np.linalg.norm(once)
    series, ratio = once.copy(), 0.0
    while ratio < SERIES_RATIO:
        term = free(a * term)
        series += term
        before, size = size, np.linalg.norm(term)
        ratio = float(size / before) if before else 0.0
        if size * ratio <= tolerance * first:
            return series
    operator = LinearOperator(
        (once.size, once.size), lambda f: f - free(a * f.reshape(once.shape)).ravel(), dtype=once.dtype
    )
    solution, failed = gmres(operator, once.ravel(), rtol=tolerance, restart=60, maxiter=4)
    if failed:
        raise ConvergenceError("The wave model cannot follow so large a coefficient. Give bounds.")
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
