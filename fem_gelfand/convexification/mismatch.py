"""The norm in which stage 1 measures the mismatch of the flux.

The flux is derived from the Dirichlet data, and a ripple in those enters it times its wavenumber k. So each
face's mismatch is taken to cosine modes, and each is divided by √(1 + (kℓ)²), which evens out their noise.
"""

from functools import reduce
from itertools import product

import numpy as np
from mpi4py import MPI
from scipy import sparse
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
    """From the residual n of a mesh of the prism to the damped modes of all faces of `surface`.

    At a node of a face, the weak residual is the mismatch of the flux times the node's area.

    Args:
        nodes: This rank's nodes on the boundary, of `count` in all.
        tests: (nodes of `surface`, `nodes`): from n to the weak residual against the hats of `surface`.
    """

    def __init__(
        self, surface: Surface, nodes: Array, tests: sparse.sparray, count: int, comm: MPI.Comm
    ) -> None:
        self._nodes, self._count, self._comm, self._faces = nodes, count, comm, []
        inner, steps = [len(x) - 2 for x in surface.axes], np.array([x[1] - x[0] for x in surface.axes])
        cosines = [dct(np.eye(n), norm="ortho", axis=0) for n in inner]
        squares = [
            (2 / h * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2 for n, h in zip(inner, steps, strict=True)
        ]
        numbers, damping, areas, first = [], [], [], 0
        for normal, side in product(range(len(inner)), (0, -1)):
            along = [axis for axis in range(len(inner)) if axis != normal]
            numbers.append(surface.number.take(side, normal)[(slice(1, -1),) * len(along)].ravel())
            areas.append(np.full(len(numbers[-1]), steps[along].prod()))
            damping.append((1 + SMOOTHNESS**2 * reduce(np.add.outer, [squares[i] for i in along])) ** -0.5)
            self._faces.append((slice(first, first + len(numbers[-1])), [cosines[axis] for axis in along]))
            first += len(numbers[-1])
        self.numbers, self.areas = np.concatenate(numbers), np.concatenate(areas)
        self._tests = sparse.csr_array(tests)[self.numbers]
        self._loads, self._damping = self._tests.T, np.concatenate(damping, None)[:, None]

    def __call__(self, n: Array, scale: Array) -> Array:
        """(batch, modes, levels), on every rank. `scale` multiplies the weak residual at `numbers`."""
        weak = total(self._comm, np.array([self._tests @ field[self._nodes] for field in n]))
        return self._damping * self._transformed(scale * weak, back=False)

    def transposed(self, modes: Array, scale: Array) -> Array:
        fields = np.zeros((len(modes), self._count, modes.shape[2]))
        weak = scale * self._transformed(self._damping * modes, back=True)
        fields[:, self._nodes] = [self._loads @ values for values in weak]
        return fields

    def _transformed(self, whole: Array, back: bool) -> Array:
        result = np.empty_like(whole)
        for nodes, cosines in self._faces:
            face = whole[:, nodes].mT.reshape(-1, *map(len, cosines))
            face = kronecker([c.T for c in cosines] if back else cosines, face)
            result[:, nodes] = face.reshape(len(whole), whole.shape[2], -1).mT
        return result


class FluxData:
    """One source's mismatch of the flux, as `Data` of the engine.

    Args:
        weights: (nodes of the surface, levels).
    """

    of_residual = True

    def __init__(self, modes: FaceModes, weights: Array) -> None:
        self._modes, self._scale = modes, np.sqrt(weights[modes.numbers] / modes.areas[:, None])
        self.values: Array = np.zeros(self._scale.size)

    def read(self, fields: Array) -> Array:
        return self._modes(fields, self._scale).reshape(len(fields), -1)

    def transposed(self, numbers: Array) -> Array:
        return self._modes.transposed(numbers.reshape(-1, *self._scale.shape), self._scale)
