"""The misfit of wave traces, in bands of rising frequency. Ranks share out the frequencies."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.instrument.wave_band import band, window_ends
from fem_gelfand.instrument.wave_record import Record
from fem_gelfand.models.wave import WaveModel
from fem_gelfand.problem.prism import Prism
from fem_gelfand.refinement.misfit import Misfit, Residual
from fem_gelfand.refinement.spectrum import Spectrum
from fem_gelfand.runtime.parallel import on_root, total
from fem_gelfand.runtime.progress import Progress

T = TypeVar("T")

LOWEST, FIRST, HIGHEST = 10.0, 14.0, {2: 48.0, 3: 16.0}
"""The least top of a band, the top of the first of two bands, and the greatest, in radians a unit of time."""
MOST_MODES = 1500
FAINTEST = 0.03
"""A mode is dropped if a unit change of a moves it by less than this share of its noise."""
TOLERANCE, JACOBIAN_TOLERANCE = 1e-8, 3e-4


def wave_misfits(
    record: Record, prism: Prism, cells: Sequence[int], comm: MPI.Comm, progress: Progress
) -> Sequence[Misfit]:
    """Misfits of a coefficient on `cells` of the dimensionless prism, to be minimised one after the other."""
    # Above one radian a cell the cells' own edges would show; the pulse and the sampling have limits too.
    per_length = float(np.prod(cells)) ** (1 / prism.dim)
    top = min(max(min(per_length, HIGHEST[prism.dim], 4 / record.width), LOWEST), 2 / record.step)
    ends = window_ends(record, prism)
    stages = [(min(FIRST, top), end) for end in (ends if top > 1.5 * FIRST else ends[:-1])]
    return [WaveMisfit(record, prism, cells, *stage, comm, progress) for stage in [*stages, (top, ends[-1])]]


class WaveMisfit:
    """The Dirichlet and Neumann traces up to the frequency `top` and the time `end`. See `Misfit`.

    The fitted modes are the leading left singular vectors of the Jacobian at a = 0. `per_sample`
    covers everything in the band, which is all that the model predicts.
    """

    def __init__(
        self,
        record: Record,
        prism: Prism,
        cells: Sequence[int],
        top: float,
        end: float,
        comm: MPI.Comm,
        progress: Progress,
    ) -> None:
        self._comm, self._progress, self._size = comm, progress, int(np.prod(cells))
        whole = on_root(comm, lambda: band(record, prism, top, end))
        mine = slice(comm.rank, None, comm.size)
        self._data = whole.data.ravel()
        self._frequencies, self._synthesis = whole.frequencies[mine], whole.synthesis[:, :, mine]
        slopes = len(record.groups) > 1
        self._model = model = WaveModel(prism, cells, 1 / max(top, 12), abs(whole.frequencies[0]), slopes)
        parts = zip(whole.means, record.groups, strict=True)
        self._receivers = sp.vstack([mean @ model.receivers(g.points, g.slope) for mean, g in parts], "csr")
        self._incident = [model.incident(p, record.width, whole.start) for p in self._frequencies]
        self._a, self._fields = np.zeros(model.shape), self._incident
        self._basis: Array | None = None

    def residual(self, a: Array) -> Residual:
        basis = self._modes()
        self._a = self._model.nodal(a)
        loads = [self._a * incident for incident in self._incident]
        waves = self._together(
            lambda: [
                self._model.respond(p, self._a, load, TOLERANCE)
                for p, load in zip(self._frequencies, loads, strict=True)
            ]
        )
        self._fields = [incident + wave for incident, wave in zip(self._incident, waves, strict=True)]
        spectra = self._receivers @ np.reshape(waves, (len(waves), self._a.size)).T
        predicted = np.einsum("rkf,rf->rk", self._synthesis, spectra).real.ravel()
        whole = self._data - total(self._comm, predicted)
        return Residual(basis @ whole, float(np.mean(whole**2)))

    def linearise(self, noise: float) -> Spectrum:
        basis = self._modes()
        return Spectrum(total(self._comm, basis @ self._together(self._jacobian)), self._comm)

    def destroy(self) -> None:
        """Nothing here belongs to PETSc."""

    def _jacobian(self) -> Array:
        """What this rank's frequencies add to the derivative of all the band's numbers."""
        count, frequencies = self._receivers.shape[0], len(self._frequencies)
        spectra = np.empty((count, 2 * frequencies, self._size))
        for i, (p, field) in enumerate(zip(self._frequencies, self._fields, strict=True)):
            rows = self._model.sensitivity(p, self._a, field, self._receivers, JACOBIAN_TOLERANCE)
            spectra[:, i], spectra[:, frequencies + i] = rows.real, rows.imag
            self._progress.tick(f"wave sensitivities: {(i + 1) / frequencies:.0%}")
        synthesis = np.concatenate([self._synthesis.real, -self._synthesis.imag], 2)
        return (synthesis @ spectra).reshape(-1, self._size)

    def _modes(self) -> Array:
        """Built at the first use, when a is still 0, so that a band costs nothing until its turn."""
        if self._basis is None:
            jacobian = total(self._comm, self._jacobian())
            self._basis = on_root(self._comm, lambda: _leading(jacobian))
        return self._basis

    def _together(self, work: Callable[[], T]) -> T:
        """Do this rank's work. If any rank's solves fail, all raise."""
        value, failure = None, None
        try:
            value = work()
        except ConvergenceError as error:
            failure = error
        for shared in self._comm.allgather(failure):
            if shared is not None:
                raise shared
        return cast(T, value)


def _leading(jacobian: Array) -> Array:
    """Orthonormal rows that span the leading left singular vectors."""
    wide = jacobian.shape[0] <= jacobian.shape[1]
    squares, vectors = np.linalg.eigh(jacobian @ jacobian.T if wide else jacobian.T @ jacobian)
    count = int(np.clip(np.count_nonzero(squares > FAINTEST**2), 50, MOST_MODES))
    vectors = vectors[:, ::-1][:, :count]
    return np.ascontiguousarray((vectors if wide else np.linalg.qr(jacobian @ vectors)[0]).T)
