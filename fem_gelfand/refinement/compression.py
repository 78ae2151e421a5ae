"""From all samples of heat data to the few hundred numbers that say anything about a."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from fem_gelfand.fem.parallel import share, total
from fem_gelfand.fem.progress import Progress
from fem_gelfand.forward.ratio_space import Clock
from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.time_modes import gram
from fem_gelfand.problem.traces import Traces
from fem_gelfand.refinement.born import BornKernel


class TraceModes:
    """Each trace's projection on the time modes, in units of its noise: (traces, modes).

    The traces are the Dirichlet sensors' and then the Neumann sensors'. The model supplies z at all of
    them, (steps, traces), and z_x1 at the Neumann ones. A projection loses nothing but noise, and is
    applied to the data and the model alike.

    Args:
        model_variance: The least variance of a sample, for the model's own error.
    """

    def __init__(self, traces: Traces, clock: Clock, model_variance: float) -> None:
        dirichlet, neumann = traces.dirichlet, traces.neumann
        self.points, self.first_neumann = np.r_[dirichlet.points, neumann.points], len(dirichlet.points)
        self.times = clock.times[1:]
        self._sample, self._t = clock.interpolation(traces.times)[:, 1:], traces.times[:, None]
        self._values = np.c_[dirichlet.values, neumann.values + traces.coupling * traces.reference]
        self._coupling = np.c_[np.ones_like(dirichlet.values), traces.coupling]
        weights = np.c_[dirichlet.weights, neumann.weights]
        self._weights = weights = np.minimum(weights, 1 / model_variance)

        basis = traces.modes(traces.times)
        powers, axes = np.linalg.eigh(gram(basis, weights))
        seen = powers > 1e-13 * powers[:, -1:]
        whiten = (seen / np.sqrt(np.where(seen, powers, 1)))[..., None] * axes.swapaxes(1, 2)
        # What may remain of a term c/t is more noise, along one direction of each trace's modes.
        spread = np.sqrt(np.r_[traces.drift_variance, np.zeros(len(neumann.points))])[:, None]
        self._drifts = spread[:, 0] > 0
        drift = spread * np.einsum("pij,pj->pi", whiten, weights.T @ (basis / self._t))
        root = np.sqrt(1 + (drift**2).sum(1))[:, None, None]
        whiten -= drift[:, :, None] * drift[:, None] @ whiten / (root * (root + 1))
        self.data: Array = np.einsum("pij,pj->pi", whiten, (weights * self._values).T @ basis)
        self.offset: Array = np.einsum("pij,pj->pi", whiten, (weights * self._coupling).T @ basis)
        """The response to a constant added to z."""
        self.of_z: Array = whiten @ gram(basis, weights * self._coupling, self._sample)
        later = slice(self.first_neumann, None)
        self.of_slope: Array = whiten[later] @ gram(basis, weights[:, later], self._t * self._sample)

    def __call__(self, z: Array, slope: Array) -> Array:
        modes = np.einsum("pis,sp->pi", self.of_z, z)
        modes[self.first_neumann :] += np.einsum("pis,sp->pi", self.of_slope, slope)
        return modes

    def transposed(self, batch: Array, step: int) -> tuple[Array, Array]:
        """From weights of the modes, (batch, traces, modes), to those of z and z_x1 at one step."""
        of_z = np.einsum("pi,bpi->bp", self.of_z[..., step], batch)
        return of_z, np.einsum("pi,bpi->bp", self.of_slope[..., step], batch[:, self.first_neumann :])

    def mean_square(self, z: Array, slope: Array, offset: float) -> float:
        """Of the residuals of the raw samples, in units of their noise."""
        residual = self._values - self._coupling * (self._sample @ z + offset)
        residual[:, self.first_neumann :] -= self._t * self._sample @ slope
        weights, drifting = self._weights[:, self._drifts], residual[:, self._drifts]
        drift = (weights * drifting / self._t).sum(0) / ((weights / self._t**2).sum(0) + 1e-300)
        residual[:, self._drifts] -= drift / self._t
        return float(
            np.einsum("tp,tp,tp->", self._weights, residual, residual) / np.count_nonzero(self._weights)
        )


def leading_modes(
    modes: TraceModes,
    kernel: BornKernel,
    count: int,
    free_offset: bool,
    comm: MPI.Comm,
    progress: Progress,
) -> tuple[Array, Array]:
    """The leading left singular vectors of the Jacobian at a = 0, by a randomised range finder.

    The ranks share the sensors, and none holds that Jacobian whole.

    Args:
        free_offset: Make them blind to a constant in z, that is, to the source's strength.

    Returns:
        Orthonormal rows, (at most `count`, traces * modes), and the Jacobian in them, on every rank.
    """
    cells, width = kernel.cells, modes.data.shape[1]
    mine = share(len(modes.points), comm.rank, comm.size)

    def blocks() -> Iterator[tuple[slice, Array]]:
        size = max(1, 4_000_000 // (cells * len(modes.times)))
        for first in range(mine.start, mine.stop, size):
            last = min(first + size, mine.stop)
            rows = modes.of_z[first:last].astype(np.float32) @ kernel(modes.points[first:last])
            if (start := max(first, modes.first_neumann)) < last:
                of_slope = modes.of_slope[start - modes.first_neumann : last - modes.first_neumann]
                rows[start - first :] += of_slope.astype(np.float32) @ kernel(
                    modes.points[start:last], slope=True
                )
            progress.tick(f"  compressing: sensor {last - mine.start} of {mine.stop - mine.start}")
            yield slice((first - mine.start) * width, (last - mine.start) * width), rows.reshape(-1, cells)

    held = list(blocks()) if (mine.stop - mine.start) * width * cells * comm.size < 3e8 else None
    probes = np.random.default_rng(0).standard_normal((cells, count), np.float32)
    basis = np.empty(((mine.stop - mine.start) * width, count))
    for rows, block in held or blocks():
        basis[rows] = block @ probes
    # Twice, since the Gram matrix loses the orthogonality of the weakest directions.
    for _ in range(2):
        if free_offset:
            offset = modes.offset[mine].ravel() / np.linalg.norm(modes.offset)
            basis -= np.outer(offset, total(comm, offset @ basis))
        powers, axes = np.linalg.eigh(total(comm, basis.T @ basis))
        kept = powers > 1e-13 * powers[-1]
        basis = basis @ (axes[:, kept] / np.sqrt(powers[kept]))
    single = np.zeros((basis.shape[1], cells), np.float32)
    for rows, block in held or blocks():
        single += basis[rows].T.astype(np.float32) @ block
    jacobian = total(comm, single.astype(float))
    order = np.linalg.eigh(jacobian @ jacobian.T)[1][:, ::-1].T
    whole = np.zeros((modes.data.size, len(order)))
    whole[mine.start * width : mine.stop * width] = basis @ order.T
    return total(comm, whole).T, order @ jacobian
