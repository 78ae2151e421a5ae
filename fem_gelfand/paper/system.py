"""The coupled elliptic system for v = ∂t ln u, and the formula that recovers a from it."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.paper.grid import GRADIENT, LAPLACIAN, VALUE, Grid
from fem_gelfand.paper.levels import Levels


@dataclass(frozen=True, eq=False)
class System:
    """The equations L_i = Δv_i + 2∇v_i·(∇w(ε) + h Σ_j ∇v_j) - ∂t v_i = 0, and their boundary data.

    Attributes:
        initial: w = ln u at ε, (nodes,).
        lift: A function (nodes, levels) with v's boundary data that vanishes at the free nodes.
    """

    grid: Grid
    levels: Levels
    initial: Array
    lift: Array

    def jets(self, values: Array) -> Array:
        """(f, Δf, ∇f) at the inner nodes, (inner nodes, n + 2, columns), of nodal values."""
        return (self.grid.jets @ values).reshape(self.grid.inner.sum(), self.grid.dim + 2, -1)

    def residual(self, v: Array, initial: Array) -> tuple[Array, Array]:
        """L, (points, levels), and ∇w, (points, n, levels), from the jets of v and of w(ε)."""
        grad_w = initial[:, GRADIENT] + v[:, GRADIENT] @ self.levels.volterra.T
        transport = 2 * (v[:, GRADIENT] * grad_w).sum(1)
        return v[:, LAPLACIAN] + transport - v[:, VALUE] @ self.levels.difference.T, grad_w

    def coefficient(self, v: Array) -> Array:
        """a at the inner nodes: the time mean of w_t - Δw - |∇w|², from v, (nodes, levels)."""
        growth = v @ self.levels.running_sum.T
        w = self.jets(self.initial[:, None] + growth)
        spatial = (w[:, LAPLACIAN] + (w[:, GRADIENT] ** 2).sum(1)).sum(1)
        return (growth[self.grid.inner, -1] - self.levels.step * spatial) / self.levels.span

    def start(self, seed: int | None = None) -> Array:
        """The paper's start at the free nodes or, with a seed, a smooth random function away from it.

        The paper adds a multiple of ∂t ln u0(ε) and takes its Coons patch off again. That function is
        a sum of functions of one coordinate each, which the patch reproduces, so the two cancel.
        """
        v = self.grid.coons(self.lift)
        if seed is not None:
            rng = np.random.default_rng(seed)
            angle = np.pi * (self.grid.points - self.grid.prism.lower) / self.grid.prism.sides
            for waves in rng.integers(1, 4, (4, self.grid.dim)):
                v += np.outer(np.sin(waves * angle).prod(1), rng.normal(0, 1, len(self.levels)))
        return v[self.grid.free]
