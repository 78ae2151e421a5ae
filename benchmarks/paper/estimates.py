"""Theorems 2.2 and 4.1, which concern the equation and not a scheme."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import eigsh

from benchmarks import reference
from benchmarks.paper.bench import Bench
from fem_gelfand.paper.grid import LAPLACIAN, Grid
from fem_gelfand.problem.prism import Prism


def asymptotics(bench: Bench) -> None:
    """Relative departures from the heat kernel on the reference data, with the power of t they follow."""
    rows = []
    for name in ("A2", "A10", "K3d"):
        c = reference.case(name)
        x, t, z = c["points"], c["times"][:, None], c["z"]
        face = x[:, 0] == c["upper"][0]
        z_t = CubicSpline(np.log(t[:, 0]), z)(np.log(t[:, 0]), 1) / t
        kernel_rate = (x**2).sum(1) / (4 * t**2) - x.shape[1] / (2 * t)
        ratios = {
            "u": np.exp(z),
            "∂u/∂t": np.exp(z) * (1 + z_t / kernel_rate),
            "∂u/∂x1": np.exp(z[:, face]) * (1 - c["z_x1"] * 2 * t / x[face, 0]),
        }
        for quantity, ratio in ratios.items():
            gap = CubicSpline(np.log(t[:, 0]), np.log(abs(ratio - 1).max(1)))
            gaps = gap(np.log([0.005, 0.01, 0.03, 0.1]))
            rows.append([name, quantity, *np.exp(gaps), f"{(gaps[1] - gaps[0]) / np.log(2):.2f}"])
    bench.table("asymptotics", ["Case", "", "t = 0.005", "0.01", "0.03", "0.1", "Power of t"], rows)


def carleman_constant(nodes: int, exponent: float, neumann: bool = True) -> float:
    """The largest C for which the estimate of Theorem 4.1 holds for the differences on (1, 2)²."""
    grid = Grid(Prism(np.ones(2), np.full(2, 2.0)), [nodes - 1] * 2)
    x1 = grid.points[:, 0]
    space = grid.extension if neumann else sp.identity(len(x1), format="csr")[:, grid.inner]
    # Scaling the unknowns by the weight keeps both matrices well conditioned.
    space = space @ sp.diags(np.exp(-exponent * x1[grid.free if neumann else grid.inner] ** 2))

    def weighted_square(operator: sp.csr_matrix) -> sp.csr_matrix:
        centres = abs(operator) @ x1 / (abs(operator) @ np.ones_like(x1))
        rows = sp.diags(np.exp(exponent * centres**2)) @ operator @ space
        return rows.T @ rows

    factors = {(0, 0): exponent**3, (1, 0): exponent, (0, 1): exponent}
    factors |= {(2, 0): 1 / exponent, (1, 1): 2 / exponent, (0, 2): 1 / exponent}
    right = sum(factor * weighted_square(grid.derivative(orders)) for orders, factor in factors.items())
    left = weighted_square(grid.jets[LAPLACIAN::4])
    return float(
        eigsh(left.tocsc(), 1, sp.csc_matrix(right), sigma=0, v0=np.ones(left.shape[0]), tol=1e-4)[0][0]
    )


def carleman(bench: Bench) -> None:
    exponents, rows = (1, 2, 3, 4, 5, 8), []

    def work(nodes: int, neumann: bool) -> dict[str, list[float]]:
        return {"C": [carleman_constant(nodes, exponent, neumann) for exponent in exponents]}

    for nodes, neumann in [(8, True)] if bench.small else [(20, True), (40, True), (80, True), (80, False)]:
        constants = bench.cached("printed", f"carleman-{nodes}-{neumann}", partial(work, nodes, neumann))["C"]
        rows.append([f"{nodes} nodes" + ("" if neumann else ", no Neumann condition"), *constants])
    bench.table("carleman", ["λ", *map(str, exponents)], rows)
