"""The wave model: the Laplace transform of the scattered wave at the receivers."""

from collections.abc import Sequence
from contextlib import suppress
from math import ceil

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.line import point_values
from fem_gelfand.forward.model import Model
from fem_gelfand.forward.span import Span
from fem_gelfand.forward.wave_potential import Potential
from fem_gelfand.forward.wave_scattering import SERIES_RATIO, Scatterer
from fem_gelfand.forward.wave_space import CellMap, WaveSpace, placed
from fem_gelfand.problem.band import Band
from fem_gelfand.problem.survey import Survey
from fem_gelfand.runtime.parallel import blocks, share, together, total

RADIANS = {False: 4 / 3, True: 1.0}
"""Between nodes at the band's top. High degrees need under 2, and strong scattering needs more nodes."""
COARSEST = {2: 1 / 16, 3: 1 / 14}
ROW_ERROR = 5e-3
"""What `relinearise` leaves in the receivers' waves."""
BLOCK = 150_000
"""Unknowns solved for together: enough for fast products, few enough for the cache."""


class WaveModel(Model):
    """A curve's output is the real and the imaginary part at each frequency in turn, for a unit impulse.

    The ranks share the frequencies of the solves. By reciprocity, the derivative by a cell is the integral
    over it of the source's wave times the receiver's own, at all frequencies. So for `rows` the ranks share
    the receivers, and each has a copy of the sources' waves in single precision.
    """

    surplus = 24  # A wave's combinations are about equally strong.

    def __init__(
        self, survey: Survey, band: Band, cells: Sequence[int], comm: MPI.Comm, images: Sequence[str] = ("a",)
    ) -> None:
        prism, points, self.images = survey.prism, survey.points, tuple(images)
        spacing = min(RADIANS[band.strong or "speed" in images] / band.top, COARSEST[len(cells)])
        self.shape, self._comm, self._frequencies = tuple(cells), comm, band.frequencies
        self._pairs, self._mine = band.pairs, range(comm.rank, len(band.frequencies), comm.size)

        distances = prism.distance(points).clip(0)
        near, beyond = placed(prism, points, spacing)
        beyond[1, 0] |= survey.slopes.any()  # The x1-derivative is read from outside, where S is smooth.
        self._space = space = WaveSpace(prism, spacing, abs(band.frequencies[0]), beyond)
        self._cells = CellMap(space, prism, cells)
        # The product of two images has detail that neither's projection shows.
        self.span = Span(cells, self._cells.means if len(images) == 1 else ())
        self._spanned = self.span.of_axes(self._cells.means)
        self._free = {f: space.free(band.frequencies[f]) for f in self._mine}

        # Each wave counts time from when it enters the prism, which keeps it within single precision.
        receivers = len(band.sensors_of)
        source_starts = prism.distance(survey.sources)
        receiver_starts = np.array([distances[own].min() * (not near[own].any()) for own in band.sensors_of])
        late = band.starts - source_starts[band.pairs[:, 0]] - receiver_starts[band.pairs[:, 1]]
        self._factors = np.exp(np.outer(late, band.frequencies))
        self._incident = {
            f: space.point_waves(survey.sources, band.frequencies[f], source_starts) for f in self._mine
        }

        self._near = sparse.csr_array((receivers, len(space.mass)))
        for slope in (False, True):
            chosen = np.flatnonzero(near & (survey.slopes == slope))
            self._near += band.means[:, chosen] @ point_values(
                space.lines, points[chosen], 0 if slope else None
            )
        self._distant = np.flatnonzero(band.means @ ~near)

        def far(f: int, some: Array) -> Array:
            """(some receivers, nodes): the waves of their sensors that lie beyond the mesh."""
            waves = np.empty((len(some), len(space.mass)), complex)
            for wave, receiver in zip(waves, some, strict=True):
                own, start = band.sensors_of[receiver], receiver_starts[receiver]
                wave[:] = space.point_waves(points[own[~near[own]]], band.frequencies[f], start).sum(0) / len(
                    own
                )
            return waves

        self._far = {f: far(f, self._distant) for f in self._mine}
        self._potential = self._steering = Potential(images, np.zeros((len(images), *cells)))
        self._terms, self._fields = self._cells.to_nodes(self._potential.terms), self._incident

        self._own = own = share(receivers, comm.rank, comm.size)
        self._blocks = list(blocks(own.stop - own.start, max(BLOCK // len(space.mass), 1)))
        loads = (self._near[own].toarray() / space.mass).astype(np.complex64)
        places = np.flatnonzero((own.start <= self._distant) & (self._distant < own.stop))
        self._unscattered = np.zeros((len(band.frequencies), *loads.shape), np.complex64)
        for f, waves in enumerate(self._unscattered):
            if loads.any():
                free = space.free(band.frequencies[f], many=True)
                for block in self._blocks:
                    waves[block] = free(loads[block])
            some = self._distant[places]
            waves[some - own.start] += self._far[f][places] if f in self._mine else far(f, some)
        self._waves, self._linearised = self._unscattered.copy(), dict(self._incident)
        self._loads = np.stack([self._shared_loads(f) for f in range(len(band.frequencies))])

    def solve(self, m: Array) -> Array:
        potential, fields = Potential(self.images, m), {}
        terms = self._cells.to_nodes(potential.terms)
        spectra = np.zeros(self._factors.shape, complex)
        with together(self._comm):
            for f in self._mine:
                scatterer = self._scatterer(f, terms)
                wave = scatterer(self._incident[f], self.tolerance)
                fields[f] = self._incident[f] + wave
                spectra[:, f] = self._read(f, wave[None], scatterer.q * fields[f][None])[0]
        self._potential, self._terms, self._fields = potential, terms, fields
        return (total(self._comm, spectra) * self._factors).view(float)

    def tangent(self, directions: Array) -> Array:
        changes = self._cells.to_nodes(self._potential.tangent(directions))
        spectra = np.zeros((len(changes), *self._factors.shape), complex)
        with together(self._comm):
            for f in self._mine:
                scatterer = self._scatterer(f, self._terms)
                loads = (self._potential.factors(self._frequencies[f]) @ changes)[:, None] * self._fields[f]
                waves = self._free[f](loads.reshape(-1, loads.shape[-1]))
                waves = scatterer.total(waves, self.tolerance).reshape(loads.shape)
                spectra[..., f] = self._read(f, waves, loads + scatterer.q * waves)
        return (total(self._comm, spectra) * self._factors).view(float)

    def adjoint(self, weights: Array) -> Array:
        mass, batch = self._space.mass, len(weights)
        factors = (weights[..., 0::2] - 1j * weights[..., 1::2]) * self._factors
        strengths = np.zeros((batch, self._loads.shape[1], self._near.shape[0]), complex)
        loads, gradient = strengths.reshape(-1, strengths.shape[-1]), np.zeros((batch, *self._terms.shape))
        with together(self._comm):
            for f, far in self._far.items():
                strengths[:, self._pairs[:, 0], self._pairs[:, 1]] = factors[..., f]
                waves = self._free[f](loads @ self._near / mass) + loads[:, self._distant] @ far
                waves = self._scatterer(f, self._terms).total(waves, self.tolerance)
                product = (waves.reshape(batch, -1, len(mass)) * self._fields[f]).sum(1, keepdims=True)
                gradient += (self._potential.factors(self._frequencies[f])[:, None] * product).real
        return self._potential.adjoint(total(self._comm, self._cells.to_cells(gradient * mass)))

    def own(self, curves: Array, comm: MPI.Comm) -> Array:
        receivers = self._pairs[curves, 1]
        return curves[(self._own.start <= receivers) & (receivers < self._own.stop)]

    def rows(self, curves: Array, weights: Array) -> Array:
        factors = (weights[..., 0::2] - 1j * weights[..., 1::2]) * self._factors[curves, None]
        factors = factors[..., None, :] * self._steering.factors(self._frequencies).T
        factors = np.concatenate([factors.real, -factors.imag], -1, dtype=np.float32)
        rows = np.empty((*weights.shape[:2], len(self.images), self.span.size), np.float32)
        for row, factor, (source, receiver) in zip(rows, factors, self._pairs[curves], strict=True):
            product = self._waves[:, receiver - self._own.start] * self._loads[:, source]
            nodal = factor.reshape(-1, factor.shape[-1]) @ np.concatenate([product.real, product.imag])
            row[:] = self._cells.transposed(self._spanned, nodal).reshape(row.shape)
        return self._steering.adjoint(rows).reshape(*weights.shape[:2], -1)

    def relinearise(self) -> bool:
        self._steering = self._potential
        # The sources' waves tell how strongly a scatters, and how stale the receivers' waves are.
        changes = np.zeros((len(self._frequencies), 2))
        for f, fields in self._fields.items():
            before = self._incident[f], self._linearised[f]
            changes[f] = [rms(abs((fields - x) / self._incident[f])) for x in before]
        changes = total(self._comm, changes)
        stale = np.flatnonzero(changes[:, 1] > ROW_ERROR).tolist()
        self._linearised |= {f: self._fields[f] for f in stale if f in self._mine}
        for f in stale:
            self._loads[f] = self._shared_loads(f)
        for f in stale:
            self._follow(f, *changes[f])
        return True

    def _follow(self, f: int, ratio: float, error: float) -> None:
        """Renew the waves of this rank's receivers, from their `error` and their Born series' `ratio`."""
        p, waves, unscattered = self._frequencies[f], self._waves[f], self._unscattered[f]
        q, free = (
            (self._potential.factors(p) @ self._terms).astype(np.complex64),
            self._space.free(p, many=True),
        )
        scatterer = Scatterer(self._space, p, q, free)
        for block in self._blocks:
            if ratio < SERIES_RATIO:
                for _ in range(ceil(np.log(ROW_ERROR / error) / np.log(max(ratio, 1e-9)))):
                    waves[block] = unscattered[block] + free(q * waves[block])
                continue
            with suppress(ConvergenceError):  # Stale rows still steer.
                waves[block] = scatterer.total(unscattered[block], ROW_ERROR)

    def _shared_loads(self, f: int) -> Array:
        """(S, nodes): the sources' waves times the mass, from the rank that has this frequency."""
        loads = (self._linearised[f] * self._space.mass).astype(np.complex64) if f in self._mine else None
        return self._comm.bcast(loads, f % self._comm.size)

    def _scatterer(self, f: int, terms: Array) -> Scatterer:
        p = self._frequencies[f]
        return Scatterer(self._space, p, self._potential.factors(p) @ terms, self._free[f])

    def _read(self, f: int, waves: Array, loads: Array) -> Array:
        """(batch, curves), from each source's wave and its (p² - Δ), both (batch, S, nodes)."""
        flat = -1, len(self._space.mass)
        values = (self._near @ waves.reshape(flat).T).T
        values[:, self._distant] += (loads * self._space.mass).reshape(flat) @ self._far[f].T
        return values.reshape(*waves.shape[:2], -1)[:, self._pairs[:, 0], self._pairs[:, 1]]
