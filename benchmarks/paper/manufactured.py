"""A solution that is smooth in time, on which the printed scheme must converge if we coded it rightly.

For a = 2 - |x - m|², the heat equation has the solution ln u = q(t) - p(t) |x - m|², with
p' = 1 - 4p² and q' = 2 - 2np. It is quadratic in x, so all the error comes from the time step.
"""

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.paper.functional import Functional
from fem_gelfand.paper.grid import Grid
from fem_gelfand.paper.levels import Levels
from fem_gelfand.paper.settings import Printed
from fem_gelfand.paper.solve import solve
from fem_gelfand.paper.system import System
from fem_gelfand.problem.prism import Prism
from fem_gelfand.runtime.progress import Progress

CENTRE = np.array([1.2, 1.6, 1.4])


def smooth_system(dim: int, cells: int, steps: int) -> tuple[System, Array]:
    """The system from t = 0.1 to 0.6, and the true a at its inner nodes."""
    grid, levels = Grid(Prism(np.ones(dim), np.full(dim, 2.0)), [cells] * dim), Levels(0.1, 0.6, steps)
    x, t = grid.points - CENTRE[:dim], levels.times
    p, q, r2 = np.tanh(2 * t) / 2, 2 * t - dim / 2 * np.log(np.cosh(2 * t)), (x**2).sum(1)
    w, w_x1 = q - np.outer(r2, p), -2 * np.outer(x[:, 0], p)
    lift = grid.lift(w[~grid.inner] @ levels.difference.T, w_x1[grid.face] @ levels.difference.T)
    return System(grid, levels, w[:, 0], lift), 2 - r2[grid.inner]


def smooth_error(dim: int, cells: int, steps: int) -> float:
    """The relative L2 error of a, from a random start: the paper's would be right already."""
    system, a = smooth_system(dim, cells, steps)
    settings = Printed(alpha=1e-12, carleman_exponent=1, carleman_shift=4, tolerance=1e-8, minimiser="blmvm")
    with Functional(system, settings, MPI.COMM_SELF) as functional:
        functional.assign(system.start(seed=0))
        solve(functional, settings, Progress(MPI.COMM_SELF, quiet=True))
        return float(np.linalg.norm(system.coefficient(functional.solution()) - a) / np.linalg.norm(a))
