"""Starts other than the default, as this rank's unknowns. None guesses a."""

import numpy as np
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.objective import Objective
from fem_gelfand.fem.line import kronecker
from fem_gelfand.problem.prism import grid_points


def far(objective: Objective, seed: int, size: float = 3.0) -> Array:
    """The default start plus a smooth random error in the prism that reaches `size`.

    Each source has an error of its own, the same on any number of ranks.
    """
    engine, times = objective.engine, objective.levels.times
    across = (objective.points / objective.prism.sides).clip(0, 1)
    waves = grid_points([np.arange(1, 4)] * objective.prism.dim)
    draws = np.random.default_rng(seed).standard_normal((len(engine.start), len(waves)))
    errors = draws / (waves**2).sum(1) @ np.sin(np.pi * across[:, None] * waves).prod(2).T
    peaks = np.max(engine.comm.allgather(abs(errors).max(1, initial=0)), 0)
    return engine.start + (size * errors / peaks[:, None])[..., None] * times / times[-1]


def prolonged(coarse: Objective, x: PETSc.Vec, fine: Objective) -> Array:
    """For two boxes: the fine start, plus the sine interpolant of what `x` adds to the coarse one."""

    def sines(cells: int, waves: int) -> Array:
        return np.sin(np.pi * np.outer(np.arange(1, cells) / cells, np.arange(1, waves)))

    excess = coarse.engine.free.gathered(x.array_r.reshape(coarse.engine.start.shape) - coarse.engine.start)
    sources, _, levels = excess.shape
    matrices = [2 / m * sines(n, m) @ sines(m, m) for n, m in zip(fine.cells, coarse.cells, strict=True)]
    finer = kronecker(matrices, excess.mT.reshape(sources, levels, *np.subtract(coarse.cells, 1)))
    return fine.engine.start + finer.reshape(sources, levels, -1).mT[:, fine.engine.free.places]
