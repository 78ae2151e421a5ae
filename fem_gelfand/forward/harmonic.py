"""The model of a record by frequency: time-harmonic waves, each frequency on a mesh of its own."""

from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import point_values
from fem_gelfand.forward.model import Model
from fem_gelfand.forward.wave_potential import Potential
from fem_gelfand.forward.wave_scattering import Scatterer
from fem_gelfand.forward.wave_space import CellMap, WaveSpace, placed
from fem_gelfand.problem.survey import Survey
from fem_gelfand.runtime.parallel import together, total

TRUNCATION = 1e-4
"""The root mean square share of a sensor's wave that the basis of all sensors' waves may leave out."""
ROW_ERROR = 1e-3
"""What `relinearise` leaves in the sensors' waves."""


class Harmonic:
    """One frequency, in radians a unit of time, with the waves of the sources and the sensors at q = 0.

    By reciprocity a sensor reads ∫ q U W, where U is the source's wave and W the one that the sensor would
    send through the empty medium. However many sensors there are, their W span few dimensions over the
    prism: about its circumference in half wavelengths, or the square of that in 3-D.

    Attributes:
        incident: (S, nodes).
        basis: (r, nodes): orthonormal waves that span all W, from their singular value decomposition.
        reading: (P, r): W = `reading` `basis`.
    """

    def __init__(self, survey: Survey, omega: float, spacing: float, cells: Sequence[int]) -> None:
        self.p, points = 1j * omega, np.vstack([survey.sources, survey.points])
        near, beyond = placed(survey.prism, points, spacing)
        # Without damping, waves that graze the outer elements need them twice as deep, and finer.
        self.space = space = WaveSpace(survey.prism, spacing, omega / 2, beyond, 2.2)
        self.cells, self.free = CellMap(space, survey.prism, cells), space.free(self.p)
        waves = np.empty((len(points), len(space.mass)), complex)
        waves[~near] = space.point_waves(points[~near], self.p)
        if near.any():
            waves[near] = self.free(point_values(space.lines, points[near]).toarray() / space.mass)
        self.incident, waves = waves[: len(survey.sources)].copy(), waves[len(survey.sources) :]
        self.reading, self.basis = _factors(waves)


def _factors(waves: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(waves, axis=1, keepdims=True)
    waves = waves / norms
    powers, vectors = np.linalg.eigh(waves @ waves.conj().T)
    kept = np.cumsum(powers) > TRUNCATION**2 * len(waves)
    sizes, vectors = np.sqrt(powers[kept]), vectors[:, kept]
    return norms * vectors * sizes, (vectors / sizes).conj().T @ waves


class HarmonicModel(Model):
    """A *curve* is one source at one frequency, with the sources running fastest.

    Its output is the scattered wave of a unit source in that frequency's `basis`, as pairs of a real and an
    imaginary part, and padded with zeros. The ranks share the frequencies, with their fields and rows.

    Args:
        harmonics: This rank's, by their numbers from 0.

    Attributes:
        readings: Of all frequencies.
    """

    def __init__(
        self, harmonics: Mapping[int, Harmonic], cells: Sequence[int], images: Sequence[str], comm: MPI.Comm
    ) -> None:
        self.shape, self.images, self._comm, self._mine = tuple(cells), tuple(images), comm, dict(harmonics)
        mine = [(f, len(x.incident), x.reading) for f, x in harmonics.items()]
        _, sources, self.readings = zip(*sorted(comm.allreduce(mine)), strict=True)
        self._size = len(self.readings), sources[0], max(x.shape[1] for x in self.readings)
        self._solved: tuple[Array, float, Array] | None = None
        self._linearised = Potential(images, np.zeros((len(images), *cells)))
        self.solve(np.zeros((len(images), *cells)))
        self.relinearise()

    def solve(self, m: Array) -> Array:
        if self._solved and np.array_equal(m, self._solved[0]) and self.tolerance >= self._solved[1]:
            return self._solved[2]
        potential, output = Potential(self.images, m), np.zeros(self._size, complex)
        scatterers, fields = {}, {}
        with together(self._comm):
            for f, one in self._mine.items():
                q = potential.factors(one.p) @ one.cells.to_nodes(potential.terms)
                scatterers[f] = Scatterer(one.space, one.p, q, one.free)
                fields[f] = scatterers[f].total(one.incident, self.tolerance)
                output[f, :, : len(one.basis)] = (q * one.space.mass * fields[f]) @ one.basis.T
        self._potential, self._scatterers, self._fields = potential, scatterers, fields
        self._solved = (
            m.copy(),
            self.tolerance,
            total(self._comm, output).reshape(-1, self._size[2]).view(float),
        )
        return self._solved[2]

    def tangent(self, directions: Array) -> Array:
        changes = self._potential.tangent(directions)
        output = np.zeros((len(changes), *self._size), complex)
        with together(self._comm):
            for f, one in self._mine.items():
                scatterer, nodal = self._scatterers[f], one.cells.to_nodes(changes)
                for change, found in zip(self._potential.factors(one.p) @ nodal, output, strict=True):
                    loads = change * self._fields[f]
                    loads += scatterer.q * scatterer.total(one.free(loads), self.tolerance)
                    found[f, :, : len(one.basis)] = (loads * one.space.mass) @ one.basis.T
        return total(self._comm, output).reshape(len(changes), -1, self._size[2]).view(float)

    def adjoint(self, weights: Array) -> Array:
        strengths = (weights[..., 0::2] - 1j * weights[..., 1::2]).reshape(len(weights), *self._size)
        gradients = np.zeros((len(weights), *self._potential.terms.shape))
        with together(self._comm):
            for f, one in self._mine.items():
                for strength, gradient in zip(strengths[:, f, :, : len(one.basis)], gradients, strict=True):
                    waves = self._scatterers[f].total(strength @ one.basis, self.tolerance)
                    product = (waves * self._fields[f]).sum(0) * one.space.mass
                    gradient += one.cells.to_cells(np.outer(self._potential.factors(one.p), product).real)
        return self._potential.adjoint(total(self._comm, gradients))

    def own(self, curves: Array, comm: MPI.Comm) -> Array:
        return curves[np.isin(curves // self._size[1], list(self._mine))]

    def rows(self, curves: Array, weights: Array) -> Array:
        strengths = (weights[..., 0::2] - 1j * weights[..., 1::2]).astype(np.complex64)
        rows = np.zeros((*weights.shape[:2], *self._linearised.terms.shape), np.float32)
        for curve, strength, row in zip(curves, strengths, rows, strict=True):
            f, source = divmod(curve, self._size[1])
            one, (loads, waves), used = self._mine[f], self._waves[f], strength.any(1)
            products = (strength[used, : len(waves)] @ waves * loads[source]).real
            factors = self._linearised.factors(one.p).real.astype(np.float32)
            row[used] = factors[:, None] * one.cells.to_cells(products)[:, None]
        return self._linearised.adjoint(rows).reshape(*weights.shape[:2], -1)

    def relinearise(self) -> bool:
        if self._linearised is self._potential:
            return True
        mine = {}
        with together(self._comm):
            for f, one in self._mine.items():
                waves = self._fields[f] * one.space.mass, self._scatterers[f].total(one.basis, ROW_ERROR)
                mine[f] = [x.astype(np.complex64) for x in waves]
        self._waves, self._linearised = mine, self._potential
        return True

    def at_sensors(self, output: Array) -> Array:
        """(S, F, P), complex: the scattered waves that an output stands for."""
        blocks = zip(output.view(complex).reshape(self._size), self.readings, strict=True)
        return np.stack([block[:, : reading.shape[1]] @ reading.T for block, reading in blocks], 1)
