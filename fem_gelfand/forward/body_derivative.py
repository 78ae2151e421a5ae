"""The derivatives of a body's S × P curves, from S + P fields.

By reciprocity, a change δK of the body's form changes a curve's Laplace transform by

    δU(s) = -δK(U_source(s), U_sensor(s)),

where U_sensor is the field that a pulse at the sensor would give. A `Sampling` turns that into its output.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.body_diffusion import Diffusion, Modes
from fem_gelfand.forward.body_sampling import Sampling
from fem_gelfand.runtime.parallel import blocks, share, total

POINTS_IN_CACHE = 1024


class Derivative:
    """The ranks share the points s, and so the memory and the work. Every method is collective.

    Args:
        sources, sensors: The whole fields of this rank's fibres.
        u: The sampling's values.
    """

    def __init__(self, sources: Modes, sensors: Modes, sampling: Sampling, u: Array, comm: MPI.Comm) -> None:
        slowest = comm.allreduce(min(x.rates.min(initial=np.inf) for x in (sources, sensors)), MPI.MIN)
        s, self.weights = sampling.linearised(u, slowest)
        self.pairs, self._comm, self._mine = sampling.pairs, comm, share(len(s), comm.rank, comm.size)
        self._sources, self._sensors = (_dealt(x, s, comm) for x in (sources, sensors))

    @property
    def bytes_a_reading(self) -> int:
        """In `fields`."""
        return 8 * (len(self._sources) + len(self._sensors)) * self.weights.shape[2]

    def tangent(self, change: sparse.csr_array) -> Array:
        """(curves, K), for the matrix of δK."""
        products = np.zeros(self.weights.shape[::2], complex)
        for field, curves, sensors in self._by_source():
            load = _times(change, field)
            products[curves, self._mine] = np.einsum("prs,rs->ps", self._sensors, load)[sensors]
        return -np.einsum("cks,cs->ck", self.weights, total(self._comm, products)).real

    def adjoint(self, weights: Array) -> Iterator[tuple[Array, Array]]:
        """Real matrices U, V such that `weights` · `tangent` is the sum of δK(u, v) over their columns.

        Each rank gets its own part of the sum.
        """
        sums = -np.einsum("cks,ck->cs", self.weights[..., self._mine], weights)
        for field, curves, sensors in self._by_source():
            spread = np.zeros(self._sensors.shape[::2], complex)
            spread[sensors] = sums[curves]
            yield field.view(float), np.einsum("prs,ps->rs", self._sensors, spread).conj().view(float)

    def fields(self, readings: sparse.csr_array, curves: slice) -> list[dict[int, Array]]:
        """For the sources and the sensors of some curves: their (readings, all s), in single precision."""
        single, found = readings.astype(np.float32), list[dict[int, Array]]()
        for side, wanted in zip((self._sources, self._sensors), self.pairs[curves].T, strict=True):
            found.append({})
            for fibre, field in enumerate(side):
                whole = np.concatenate(self._comm.allgather(field.astype(np.complex64)), 1)
                if fibre in wanted:
                    found[-1][fibre] = _times(single, whole)
        return found

    def _by_source(self) -> Iterator[tuple[Array, Array, Array]]:
        for index, field in enumerate(self._sources):
            curves = np.flatnonzero(self.pairs[:, 0] == index)
            yield field, curves, self.pairs[curves, 1]


class Sensitivity:
    """The derivatives of single curves by c and D at some points, in single precision.

    Making it is collective, and calling it is not.

    Args:
        readings: (components × points, unknowns): a field's values, and then perhaps its gradient's.
        curves: Those that this rank will ask for.
    """

    def __init__(
        self, derivative: Derivative, readings: sparse.csr_array, points: int, curves: slice
    ) -> None:
        self._weights, self._pairs = derivative.weights, derivative.pairs
        self._fields = [
            {i: x.reshape(-1, points, x.shape[1]) for i, x in side.items()}
            for side in derivative.fields(readings, curves)
        ]

    def __call__(self, curve: int, weights: Array) -> Array:
        """(1 or 2, points, j): for sums (j, K) of a curve's output, the densities by c and by D."""
        source, sensor = (side[i] for side, i in zip(self._fields, self._pairs[curve], strict=True))
        sums = (weights @ self._weights[curve]).conj().astype(np.complex64).view(np.float32).T
        densities = np.empty((min(len(source), 2), source.shape[1], len(weights)), np.float32)
        for some in blocks(source.shape[1], POINTS_IN_CACHE):
            products = source[:, some] * sensor[:, some]
            for component in products[2:]:
                products[1] += component
            np.matmul(products[:2].view(np.float32), sums, out=densities[:, some])
        densities[1:] *= -1
        return densities


def _dealt(modes: Modes, s: Array, comm: MPI.Comm) -> Array:
    """(all fibres, unknowns, this rank's s), from this rank's fibres."""
    if comm.size == 1:
        return modes.transformed(s)
    counts, mine = np.array(comm.allgather(len(modes.rates))), s[share(len(s), comm.rank, comm.size)]
    whole = np.empty((counts.sum(), modes.shapes.shape[2], len(mine)), complex)
    for rank in range(comm.size):
        part = modes.transformed(s[share(len(s), rank, comm.size)])
        comm.Gatherv(part, (whole, counts * whole[0].size) if rank == comm.rank else None, rank)
    return whole


def _times(matrix: sparse.sparray, columns: Array) -> Array:
    """A real matrix times complex columns, in real arithmetic."""
    return (matrix @ columns.view(matrix.dtype)).view(columns.dtype)


class Curves:
    """Some curves of a body as functions of D and c of `body_form`. Every method is collective.

    Args:
        pairs: (curves, 2): each curve's source and sensor among the body's.

    Attributes:
        pairs: The same, among the fibres that are used.
    """

    def __init__(self, diffusion: Diffusion, pairs: Array) -> None:
        (sources, source), (sensors, sensor) = (np.unique(x, return_inverse=True) for x in pairs.T)
        self.diffusion, self.pairs = diffusion, np.c_[source, sensor]
        self._sources, self._sensors = diffusion.sources[sources], diffusion.sensors[sensors]
        self._fields: Modes | None = None
        self._derivative: Derivative | None = None

    def solve(self, diffusivity: Array, gain: Array) -> Modes:
        """The sources' fields at the sensors."""
        self._fields = self._derivative = None
        self.diffusion.factorise(diffusivity, gain)
        self._fields = self.diffusion.pulses(self._sources)
        return self._fields.read(self._sensors).joined(self.diffusion.comm)

    def derivative(self, sampling: Sampling, u: Array) -> Derivative:
        """At the last `solve`, whose values were u."""
        if self._derivative is None:
            assert self._fields is not None
            fields = self._fields, self.diffusion.pulses(self._sensors)
            self._derivative, self._fields = Derivative(*fields, sampling, u, self.diffusion.comm), None
        return self._derivative

    def by_regions(self, derivative: Derivative, regions: Array, diffusivity: Array) -> Array:
        """(curves, K, 2, R): the derivatives by each region's ln D and c, for `regions` (cells, 1)."""
        matrix, members = self.diffusion.matrix, [regions == r for r in range(regions.max() + 1)]
        by_diffusivity = [derivative.tangent(matrix(diffusivity * x, 0.0)) for x in members]
        by_gain = [derivative.tangent(matrix(0.0, x)) for x in members]
        return np.transpose([by_diffusivity, by_gain], (2, 3, 0, 1))
