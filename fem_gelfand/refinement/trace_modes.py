"""From all samples of a heat trace to the ten numbers that hold its signal."""

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.traces import Traces
from fem_gelfand.models.ratio_space import Clock
from fem_gelfand.problem.time_modes import gram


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
