"""Where the minimiser starts. Every start meets the Dirichlet data, and none guesses a."""

from itertools import product

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.fem.line import kronecker
from fem_gelfand.problem.prism import grid_points


def _places(functional: Functional) -> tuple[Array, Array]:
    """The grid indices of the owned interior nodes, and the last index of each axis."""
    slabs = functional.slabs
    return grid_points(slabs.restricted([np.arange(1, n + 1) for n in slabs.shape])), np.add(slabs.shape, 1)


def coons(functional: Functional) -> Array:
    """(owned interior nodes, levels): the transfinite interpolation of the boundary values."""
    index, last = _places(functional)
    boundary, z = functional.boundary, np.zeros((len(index), len(functional.levels.times)))
    # Along each axis a term stays (0), or moves to the lower (-1) or the upper face (1).
    for move in map(np.array, product((0, -1, 1), repeat=len(last))):
        if move.any():
            blend = np.select([move < 0, move > 0], [1 - index / last, index / last], 1.0).prod(1)
            node = np.select([move < 0, move > 0], [0 * index, last + 0 * index], index)
            z -= (-1) ** abs(move).sum() * blend[:, None] * boundary.z[boundary.surface.number[tuple(node.T)]]
    return z


def far(functional: Functional, seed: int, size: float = 3.0) -> Array:
    """The Coons start plus a smooth random error that reaches `size`, the same on any number of ranks."""
    index, last = _places(functional)
    waves = grid_points([np.arange(1, 4)] * len(last))
    amplitudes = np.random.default_rng(seed).standard_normal(len(waves)) / (waves**2).sum(1)
    error = np.sin(np.pi * (index / last)[:, None] * waves).prod(2) @ amplitudes
    peak = max(functional.comm.allgather(abs(error).max(initial=0)))
    times = functional.levels.times
    return coons(functional) + np.outer(size * error / peak, times / times[-1])


def prolonged(coarse: Functional, z: Array, fine: Functional) -> Array:
    """The fine Coons start, plus the sine interpolant of what the coarse `z` adds to its own."""
    count = len(coarse.levels.times)
    excess = (z.reshape(-1, count) - coons(coarse)).T.reshape(count, *coarse.slabs.local_shape)

    def sines(nodes: int, waves: int) -> Array:
        return np.sin(np.pi * np.outer(np.arange(1, nodes + 1) / (nodes + 1), np.arange(1, waves + 1)))

    pairs = zip(fine.slabs.shape, coarse.slabs.shape, strict=True)
    first, *others = (2 / (m + 1) * sines(n, m) @ sines(m, m) for n, m in pairs)
    rest = fine.slabs.size // fine.slabs.shape[0]
    pencils = coarse.slabs.to_pencils(kronecker(others, excess).reshape(count, excess.shape[1], rest))
    return (
        coons(fine) + fine.slabs.from_pencils(first @ pencils, rest).reshape(count, fine.slabs.local_size).T
    )
