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
    """The transfinite interpolation of the boundary values, in the functional's `shape`."""
    index, last = _places(functional)
    given, z = np.array([boundary.z for boundary in functional.boundaries]), np.zeros(functional.shape)
    number = functional.boundaries[0].surface.number
    # Along each axis a term stays (0), or moves to the lower (-1) or the upper face (1).
    for move in map(np.array, product((0, -1, 1), repeat=len(last))):
        if move.any():
            blend = np.select([move < 0, move > 0], [1 - index / last, index / last], 1.0).prod(1)
            node = np.select([move < 0, move > 0], [0 * index, last + 0 * index], index)
            z -= (-1) ** abs(move).sum() * blend[:, None] * given[:, number[tuple(node.T)]]
    return z


def far(functional: Functional, seed: int, size: float = 3.0) -> Array:
    """The Coons start plus a smooth random error that reaches `size`, the same on any number of ranks.

    Each source has an error of its own.
    """
    index, last = _places(functional)
    waves = grid_points([np.arange(1, 4)] * len(last))
    draws = np.random.default_rng(seed).standard_normal((functional.shape[0], len(waves)))
    errors = draws / (waves**2).sum(1) @ np.sin(np.pi * (index / last)[:, None] * waves).prod(2).T
    peaks = np.max(functional.comm.allgather(abs(errors).max(1, initial=0)), 0)
    times = functional.levels.times
    return coons(functional) + (size * errors / peaks[:, None])[..., None] * times / times[-1]


def prolonged(coarse: Functional, z: Array, fine: Functional) -> Array:
    """The fine Coons start, plus the sine interpolant of what the coarse `z` adds to its own."""
    sources, nodes, levels = fine.shape
    count = sources * levels
    excess = (z.reshape(coarse.shape) - coons(coarse)).mT.reshape(count, *coarse.slabs.local_shape)

    def sines(nodes: int, waves: int) -> Array:
        return np.sin(np.pi * np.outer(np.arange(1, nodes + 1) / (nodes + 1), np.arange(1, waves + 1)))

    pairs = zip(fine.slabs.shape, coarse.slabs.shape, strict=True)
    first, *others = (2 / (m + 1) * sines(n, m) @ sines(m, m) for n, m in pairs)
    rest = fine.slabs.size // fine.slabs.shape[0]
    pencils = coarse.slabs.to_pencils(kronecker(others, excess).reshape(count, excess.shape[1], rest))
    return coons(fine) + fine.slabs.from_pencils(first @ pencils, rest).reshape(sources, levels, nodes).mT
