"""The norm in which stage 1 measures the mismatch of the flux.

The flux is derived from the Dirichlet data, and a ripple in those enters it times its wavenumber k. So each
face's mismatch is taken to cosine modes, and each is divided by √(1 + (kℓ)²), which evens out their noise.
"""

from functools import reduce
from itertools import product

import numpy as np
from mpi4py import MPI
from scipy.fft import dct

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import kronecker
from fem_gelfand.problem.prism import Prism
from fem_gelfand.runtime.parallel import total
from fem_gelfand.traces.surface import SMOOTHNESS, Surface


def amplification(prism: Prism, times: Array) -> Array:
    """Of the noise's variance in the damped modes, at early times. The source is at the origin.

    The flux of a ripple is √(k² + κ²) times its height, with κ² = 1/t + (x·n/2t)². This takes k = 2/ℓ.
    """
    normal = np.mean(np.square([prism.lower, prism.upper]))
    return 1 + SMOOTHNESS**2 * (1 / times + normal / (2 * times) ** 2) / 5


class FaceModes:
    """From values at a rank's nodes within the faces, (batch, nodes, levels), to the damped modes of all.

    Those have the shape (batch, `count`, levels), and every rank holds them whole.

    Args:
        index: (nodes, n): the nodes' places in the grid.
    """

    def __init__(self, surface: Surface, index: Array, comm: MPI.Comm) -> None:
        self._comm, self._places, self._faces, self.count = comm, np.zeros(len(index), int), [], 0
        inner, steps = [len(x) - 2 for x in surface.axes], [x[1] - x[0] for x in surface.axes]
        cosines = [dct(np.eye(n), norm="ortho", axis=0) for n in inner]
        squares = [
            (2 / h * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2 for n, h in zip(inner, steps, strict=True)
        ]
        damping = []
        for normal, side in product(range(len(inner)), (0, 1)):
            along = [axis for axis in range(len(inner)) if axis != normal]
            shape, on = [inner[axis] for axis in along], index[:, normal] == side * (inner[normal] + 1)
            self._places[on] = self.count + np.ravel_multi_index(tuple(index[on][:, along].T - 1), shape)
            damping.append(
                (1 + SMOOTHNESS**2 * reduce(np.add.outer, [squares[axis] for axis in along])) ** -0.5
            )
            nodes = slice(self.count, self.count + damping[-1].size)
            self._faces.append((nodes, [cosines[axis] for axis in along]))
            self.count = nodes.stop
        self._damping = np.concatenate(damping, None)[:, None]

    def __call__(self, values: Array) -> Array:
        """Collective."""
        whole = np.zeros((len(values), self.count, values.shape[2]))
        whole[:, self._places] = values
        return self._damping * self._transformed(total(self._comm, whole), back=False)

    def transposed(self, modes: Array) -> Array:
        return self._transformed(self._damping * modes, back=True)[:, self._places]

    def _transformed(self, whole: Array, back: bool) -> Array:
        result = np.empty_like(whole)
        for nodes, cosines in self._faces:
            face = whole[:, nodes].mT.reshape(-1, *map(len, cosines))
            face = kronecker([c.T for c in cosines] if back else cosines, face)
            result[:, nodes] = face.reshape(len(whole), whole.shape[2], -1).mT
        return result
