"""Time-harmonic waves, from the Lippmann-Schwinger equation U = U0 + G * (q U) with q = a (1 + m) + ω² m.

It shares no discretisation with the inversion. U is collocated on a uniform grid, and the convolution is an
FFT with the Green's function cut off beyond the grid's diagonal (Vico, Greengard and Ferrando, 2016). The
ranks share the pairs of a frequency and a source.
"""

from functools import reduce
from itertools import groupby

import numpy as np
from mpi4py import MPI
from scipy import fft
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import j0, j1, kv

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError, InputError
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.incident import green
from fem_gelfand.problem.prism import grid_points
from fem_gelfand.runtime.parallel import share, together, total
from fem_gelfand.runtime.progress import Progress

RADIANS = {2: 0.3, 3: 0.5}
"""Of the shortest wave, between the grid's points. The error is about a twelfth of its square."""
LEAST_POINTS = {2: 64, 3: 24}
"""Along the prism's `length`."""
MOST_POINTS = 1e6


def wave_spectra(
    coefficient: Coefficient, sources: Array, points: Array, omegas: Array, comm: MPI.Comm, progress: Progress
) -> Array:
    """(S, F, P): ∫U exp(-iωt) dt for unit impulses, with the speed 1 around the prism."""
    dim, distances = coefficient.prism.dim, np.linalg.norm(sources[:, None] - points, axis=2)
    # The field is infinite at a sensor on the source. The record leaves that curve out.
    incident = np.stack([green(dim, 1j * w, np.where(distances, distances, 1.0)) for w in omegas], 1)
    scattered, parts = np.zeros_like(incident), [_parts(coefficient, omega) for omega in omegas]
    tasks = list(np.ndindex(len(omegas), len(sources)))
    with together(comm):
        for f, own in groupby(tasks[share(len(tasks), comm.rank, comm.size)], lambda task: task[0]):
            if (q := _potential(coefficient, omegas[f])).any():
                grid = _Grid(coefficient, q, 1j * omegas[f], parts[f])
                chosen = [source for _, source in own]
                scattered[chosen, f] = grid.read(np.array([grid.loads(x) for x in sources[chosen]]), points)
            progress.tick(f"frequency {f + 1} of {len(omegas)}")
    return incident + total(comm, scattered)


def _potential(coefficient: Coefficient, omega: float) -> Array:
    return coefficient.a * (1 + coefficient.contrast()) + omega**2 * coefficient.contrast()


def _parts(coefficient: Coefficient, omega: float) -> Array:
    """Into how many parts to cut each cell along each axis."""
    prism, q = coefficient.prism, _potential(coefficient, omega)
    wavenumber = max(np.sqrt(abs(omega**2 + q).max()), omega)
    spacing = min(RADIANS[prism.dim] / wavenumber, prism.length / LEAST_POINTS[prism.dim])
    parts = np.ceil(prism.sides / q.shape / spacing - 1e-9)
    if q.any() and parts.max() > 1 and (count := parts.prod() * q.size) > MOST_POINTS:
        raise InputError(
            f"The prism is {prism.length * wavenumber / (2 * np.pi):.3g} wavelengths across, and needs "
            f"{count:.2g} points where the solver accepts {MOST_POINTS:.0g}. Give lower `frequencies`, in "
            "cycles to the unit of time of `speed`."
        )
    return parts.astype(int)


class _Grid:
    """The midpoints of the parts of the cells, over the smallest box that holds q."""

    def __init__(self, coefficient: Coefficient, q: Array, p: complex, parts: Array) -> None:
        box = [slice(index.min(), index.max() + 1) for index in np.nonzero(q)]
        axes = coefficient.prism.centres((parts * q.shape).tolist())
        axes = [x[own.start * n : own.stop * n] for x, own, n in zip(axes, box, parts, strict=True)]
        self._steps, self._p = coefficient.prism.sides / (parts * q.shape), p
        self._q = np.kron(q[tuple(box)], np.ones(parts))
        self._points = grid_points(axes)[self._q.ravel() != 0]
        reach = float(np.linalg.norm(self._steps * self._q.shape))
        sizes = [
            fft.next_fast_len(n + int(reach / h) + 1) for n, h in zip(self._q.shape, self._steps, strict=True)
        ]
        squares = [(2 * np.pi * fft.fftfreq(n, h)) ** 2 for n, h in zip(sizes, self._steps, strict=True)]
        self._kernel = _cut_green(np.sqrt(reduce(np.add.outer, squares)), p, reach)

    def loads(self, source: Array) -> Array:
        """q U, where q is not 0."""
        on, field = self._q != 0, np.zeros(self._q.shape, complex)
        box, q = tuple(map(slice, on.shape)), self._q[on]

        def product(u: Array) -> Array:
            field[on] = q * u
            return (
                u - fft.ifftn(self._kernel * fft.fftn(field, self._kernel.shape), overwrite_x=True)[box][on]
            )

        operator = LinearOperator((len(q), len(q)), product, dtype=complex)
        u, failed = gmres(operator, self._wave(source), rtol=1e-6, restart=200, maxiter=5)
        if failed:
            raise ConvergenceError("GMRES cannot follow so strong a scatterer. Use lower frequencies.")
        return q * u

    def read(self, loads: Array, points: Array) -> Array:
        """(sources, P): the scattered waves."""
        return np.stack([loads @ self._wave(x) for x in points], 1) * self._steps.prod()

    def _wave(self, point: Array) -> Array:
        return green(len(point), self._p, np.linalg.norm(self._points - point, axis=1))


def _cut_green(s: Array, p: complex, reach: float) -> Array:
    """The Fourier transform, at wavenumbers s, of the Green's function within `reach` of its source."""
    s = np.where(abs(s / abs(p) - 1) < 1e-7, abs(p) * (1 + 1e-7), s)  # The pole there is removable.
    x, z = s * reach, p * reach
    if s.ndim == 2:
        return (1 + x * j1(x) * kv(0, z) - z * j0(x) * kv(1, z)) / (s**2 + p**2)
    return (1 - np.exp(-z) * (np.cos(x) + z * np.sinc(x / np.pi))) / (s**2 + p**2)
