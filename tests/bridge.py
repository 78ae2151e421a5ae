"""The ratio ρ = u/u0 from an integral equation, for coefficients that change it by a modest factor.

It is a check on the finite elements, with which it shares nothing, and a quick maker of data. The equation
ρ_t = Δρ - (x/t)·∇ρ + aρ with ρ(0) = 1 has the integral form

    ρ(x, t) = 1 + t ∫ E[a(Y) ρ(Y, θt)] dθ,    0 < θ < 1,

where Y is the Brownian bridge from the source to x: normal, with mean θx and variance 2tθ(1 - θ) on each
axis. So the mean is a product of one small matrix an axis, and only the box in which a is not 0 has
unknowns. They are the values of a polynomial in space and in time.
"""

import runpy
import sys
from collections.abc import Sequence
from contextlib import contextmanager
from math import ceil, prod
from unittest.mock import patch

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import expit, ndtr

import fem_gelfand as fg
from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import kronecker
from fem_gelfand.problem.coefficient import Coefficient

NODES = {2: 44, 3: 22}
"""Of the polynomial, along a unit length."""
CELLS = {2: 120, 3: 40}
"""The fewest cells along a unit length, on each of which aρ counts as constant."""
LARGEST_A, LARGEST_LOG = 40.0, 2.0
"""Up to these sizes of |a| and |ln ρ| the polynomial follows ρ as closely as the ball's mesh does."""
ONSET = 0.01
"""The time levels crowd towards 0 down to about this time."""
TOLERANCE = 1e-6
SHORTEST = 3e-5
"""A path hardly moves in this time, so the rule in θ resolves no less."""
SHORTEST_FOR_SLOPES = 1e-9
"""Where a jumps at a sensor, a slope's share of the last moments is the square root of their length."""
BATCH = 4_000_000
"""The most numbers in an intermediate result for scattered sensors."""


@contextmanager
def in_place_of_the_ball():
    """Within this, `fg.simulate` solves the integral equation."""

    def log_ratios(a, sources, points, times, *_):
        for source in sources:
            moved = fg.Coefficient(a.a, a.lower - source, a.upper - source)
            yield bridge_log_ratio(moved, points - source, points - source, times)

    with patch("fem_gelfand.simulation.heat.log_ratios", side_effect=log_ratios) as solver:
        yield
    assert solver.called


def simulate(coefficient, **options):
    with in_place_of_the_ball():
        return fg.simulate(coefficient, quiet=True, **options)


def bridge_log_ratio(
    coefficient: Coefficient, points: Array, face: Array, times: Array, fineness: float = 1
) -> tuple[Array, Array]:
    """z = ln ρ at `points`, (M, P), and ∂z/∂x1 at `face`, (M, Q), which are the last Q of them.

    The source is at the origin, and the prism's length is 1.
    """
    if not coefficient.a.any():
        return np.zeros((len(times), len(points))), np.zeros((len(times), len(face)))
    equation = _Equation(coefficient, times.max(), fineness)
    if abs(coefficient.a).max() > LARGEST_A or (density := equation.solve()) is None:
        raise ValueError("The coefficient is too strong for the integral equation.")
    rho, in_time = 1 + equation.read(density, points), equation.in_time(times)
    slopes = equation.read(density, face, slope=True) / rho[:, len(points) - len(face) :]
    return in_time @ np.log(rho), in_time @ slopes


def _interpolation(nodes: Array, x: Array) -> Array:
    """(len(x), len(nodes)): from a polynomial's values at `nodes` to those at `x`, all in [-1, 1]."""
    return chebvander(x, len(nodes) - 1) @ np.linalg.inv(chebvander(nodes, len(nodes) - 1))


class _Axis:
    """One axis of the box, with cells between `edges`.

    Attributes:
        nodes: Where ρ is sought.
        to_cells: From values there to values at the cells' centres.
        basis: (cells, polynomials), orthonormal. aρ is kept as its coefficients.
    """

    def __init__(self, edges: Array, per_length: float) -> None:
        side, cells = edges[-1] - edges[0], len(edges) - 1
        unit, centres = chebpts1(ceil(per_length * side) + 3), (2 * np.arange(cells) + 1) / cells - 1
        self.edges, self.nodes = edges, edges[0] + side * (unit + 1) / 2
        self.to_cells = _interpolation(unit, centres)
        self.basis = np.linalg.qr(self.to_cells)[0]

    def means(self, x: Array, t: float, theta: Array, slope: bool = False) -> Array:
        """(θ, x, polynomials): each polynomial's mean over Y, or the derivative of that by x."""
        theta = theta[:, None, None]
        spread = np.sqrt(2 * t * theta * (1 - theta))
        s = (self.edges - theta * x[:, None]) / spread
        below = -theta / spread * np.exp(-(s**2) / 2) / np.sqrt(2 * np.pi) if slope else ndtr(s)
        return np.diff(below) @ self.basis


class _Equation:
    """The discrete equation. A *density* is aρ in the axes' bases, (levels with t = 0, ...)."""

    def __init__(self, coefficient: Coefficient, end: float, fineness: float) -> None:
        prism, a, self._axes = coefficient.prism, coefficient.a, []
        for i, (low, side) in enumerate(zip(prism.lower, prism.sides, strict=True)):
            split = ceil(fineness * CELLS[prism.dim] * side / a.shape[i] - 1e-9)
            used = np.flatnonzero(np.moveaxis(a, i, 0).reshape(a.shape[i], -1).any(1))
            cells = np.arange(used[0] * split, (used[-1] + 1) * split + 1)
            self._axes.append(_Axis(low + cells * side / (a.shape[i] * split), fineness * NODES[prism.dim]))
            a = a.take(cells[:-1] // split, i)
        self._a, self._onset = a, min(ONSET, end / 10)
        self._span = np.arcsinh(np.sqrt(end / self._onset))
        count = ceil(fineness * (4 * self._span + 6))
        self._unit = -np.cos(np.pi * np.arange(count + 1) / count)
        self._levels = self._onset * np.sinh(self._span * (self._unit[1:] + 1) / 2) ** 2
        self._reach = float(np.linalg.norm(np.maximum(-prism.lower, prism.upper)))
        self._fineness = fineness

    def in_time(self, times: Array, start: int = 1) -> Array:
        """From values at the levels to those at `times`. With `start` 0, t = 0 counts as a level."""
        unit = 2 * np.arcsinh(np.sqrt(times / self._onset)) / self._span - 1
        return _interpolation(self._unit, unit)[:, start:]

    def solve(self) -> Array | None:
        """The density, or None if ρ leaves the range of LARGEST_LOG."""
        shape = len(self._levels), *(len(axis.nodes) for axis in self._axes)
        kernels = {}
        for k in range(len(self._levels)):
            theta, weights = self._rule(k, self._reach)
            kernels[k] = weights, [axis.means(axis.nodes, self._levels[k], theta) for axis in self._axes]

        def scattered(density: Array) -> Array:
            excess = np.zeros(shape)
            for k, (weights, means) in kernels.items():
                excess[k] = _on_grid(means, np.tensordot(weights, density, 1))
            return excess.ravel()

        def left_side(excess: Array) -> Array:
            return excess - scattered(self._density(excess.reshape(shape), 0))

        first = scattered(self._density(np.zeros(shape), 1))
        # The first term is the mean of ∫ a dt over the paths, so by Jensen's inequality ln ρ is no less.
        if first.max() > LARGEST_LOG:
            return None
        operator = LinearOperator((len(first),) * 2, left_side, dtype=float)
        excess, failed = gmres(operator, first, rtol=TOLERANCE, restart=30, maxiter=1)
        if failed or not np.expm1(-LARGEST_LOG) < excess.min() <= excess.max() < np.expm1(LARGEST_LOG):
            return None
        return self._density(excess.reshape(shape), 1)

    def read(self, density: Array, points: Array, slope: bool = False) -> Array:
        """(levels, P): ρ - 1, or its x1-derivative."""
        values = np.zeros((len(self._levels), len(points)))
        if not len(points):
            return values
        axes, index = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
        # The sensors of a grid on the faces are read at once, with all of that grid.
        is_grid = prod(map(len, axes)) <= 30 * len(points)
        reach = max(self._reach, np.linalg.norm(points, axis=1).max())
        for k in range(len(self._levels)):
            theta, weights = self._rule(k, reach, slope)
            means = [
                axis.means(x, self._levels[k], theta, slope and axis is self._axes[0])
                for axis, x in zip(self._axes, axes, strict=True)
            ]
            fields = np.tensordot(weights, density, 1)
            values[k] = _on_grid(means, fields)[index] if is_grid else _at_points(means, index, fields)
        return values

    def _density(self, excess: Array, base: float) -> Array:
        """For ρ = `base` + `excess`, which is given at the levels and is 0 at t = 0."""
        to_cells, back = [axis.to_cells for axis in self._axes], [axis.basis.T for axis in self._axes]
        density = np.zeros((len(excess) + 1, *map(len, back)))
        for k in range(len(self._levels)):
            density[k + 1] = kronecker(back, self._a * kronecker(to_cells, excess[k]))
        return density + base * kronecker(back, self._a)

    def _rule(self, level: int, reach: float, slope: bool = False) -> tuple[Array, Array]:
        """Nodes θ, and weights (θ, levels) that also take a density to the times θt.

        The trapezoid rule, in a variable that resolves both ends geometrically, and in between the
        bridge's width on a ray of length `reach`.
        """
        t, shortest = self._levels[level], SHORTEST_FOR_SLOPES if slope else SHORTEST
        # Beyond 55 √t the heat kernel is 0 in double precision.
        rays = 0.3 * min(reach / np.sqrt(t), 55)
        v = np.log(max(t / shortest, 300) * max(reach / 3, 1)) * np.linspace(-1, 1, 4001)
        count = self._fineness * (v + 2 * rays * np.arctan(np.exp(v / 2)))
        theta = expit(np.interp(np.arange(count[0], count[-1], 1), count, v))
        weights = theta * (1 - theta) / (1 + rays * np.sqrt(theta * (1 - theta))) / self._fineness
        if not slope:
            # The first and the last node also stand for what the rule would put beyond them.
            beyond = np.array([theta[0], 1 - theta[-1]])
            weights[[0, -1]] += (1 - weights.sum()) * beyond / beyond.sum()
        return theta, t * weights[:, None] * self.in_time(theta * t, 0)


def _on_grid(means: Sequence[Array], fields: Array) -> Array:
    """The sum over θ of the Kronecker product of the `means` with `fields`, (θ, ...)."""
    count = len(fields)
    for matrix in means[:0:-1]:
        # Each product takes the last axis, and puts its own in front.
        fields = matrix @ fields.reshape(count, -1, matrix.shape[2]).transpose(0, 2, 1)
    summed = np.tensordot(means[0], fields.reshape(count, -1, means[0].shape[2]), ((0, 2), (0, 2)))
    return summed.reshape([matrix.shape[1] for matrix in means])


def _at_points(means: Sequence[Array], index: Sequence[Array], fields: Array) -> Array:
    """The entries `index` of `_on_grid`, without the others."""
    values, step = [], max(BATCH // fields[:, 0].size, 1)
    for start in range(0, len(index[0]), step):
        first, *others = (m[:, i[start : start + step]] for m, i in zip(means, index, strict=True))
        part = first @ fields.reshape(*fields.shape[:2], -1)
        for rows in others:
            part = (rows[:, :, None] @ part.reshape(*rows.shape, -1))[:, :, 0]
        values.append(part.sum((0, 2)))
    return np.concatenate(values)


if __name__ == "__main__":  # python -m bridge SCRIPT [ARGUMENT...]
    del sys.argv[0]
    with in_place_of_the_ball():
        runpy.run_path(sys.argv[0], run_name="__main__")
