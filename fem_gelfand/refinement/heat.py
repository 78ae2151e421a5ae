"""The misfit of heat data."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter

from fem_gelfand.fem.progress import Progress
from fem_gelfand.forward.ratio import RatioStepper
from fem_gelfand.forward.ratio_space import Clock, RatioSpace, Resolution
from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.traces import Traces
from fem_gelfand.refinement.born import BornKernel
from fem_gelfand.refinement.compression import TraceModes, leading_modes
from fem_gelfand.refinement.heat_model import HeatModel
from fem_gelfand.refinement.misfit import Linearisation, Residual
from fem_gelfand.refinement.spectrum import Spectrum

import os

E = lambda k, v: float(os.environ.get(k, v))
MODELS = {
    2: ((Resolution(4, 5, 3.5), 1e4), (Resolution(5, 6, 4), 6e4), (Resolution(5, 8, 5), E("CAP", 1.5e5))),
    3: ((Resolution(4, 4, 3.2), 1.5e4), (Resolution(4, 5, 3.5), 3e4)),
}
"""By dimension: models, each with the signal-to-noise ratio at which its error in a mode equals the noise."""
MODES = {2: int(E("M2",200)), 3: int(E("M3", 500))}
STALE = E("ST",1.0)
"""Rows of the Jacobian are renewed until they change by less than this, in units of the misfit."""


class HeatMisfit:
    """Heat data against the finite-element model, on the modes that the data can determine.

    The gradient is always the true one, by an adjoint solve. The Jacobian, which is only the metric, starts as
    the closed form at a = 0, and adjoint solves renew its leading rows for as long as that changes them.

    Attributes:
        offset: With `free_offset`, the logarithm of the source's strength that fits the last coefficient best.
    """

    def __init__(
        self, traces: Traces, cells: Sequence[int], free_offset: bool, comm: MPI.Comm, progress: Progress
    ) -> None:
        self._free_offset, self._comm, self._progress, self.offset = free_offset, comm, progress, 0.0
        prism, duration, signal = traces.prism, traces.times[-1], traces.signal_to_noise()
        models = MODELS[prism.dim]
        resolution, limit = next((model for model in models if signal < model[1]), models[-1])
        space = RatioSpace(prism, duration, resolution, comm)
        clock = Clock(duration, traces.modes.onset, E("RT", 1) * traces.rate(), resolution.steps)
        model_variance = max((traces.smooth() ** 2 * (traces.dirichlet.weights > 0)).sum() / limit**2, 1e-12)
        self._modes = TraceModes(traces, clock, model_variance)
        edges = prism.nodes(cells)
        self._basis, self._jacobian = leading_modes(
            self._modes, BornKernel(space.lines, clock.times[1:], edges), MODES[prism.dim], free_offset, comm, progress
        )
        self._stepper = RatioStepper(space, clock)
        self._model = HeatModel(self._stepper, self._modes, edges)
        self._batch = int(E("B",4))
        if E("V", 0):
            print(
                signal,
                space.slabs.shape,
                len(clock.times),
                np.linalg.norm(self._jacobian, axis=1)[:: len(self._jacobian) // 12].round(3),
            )

    def residual(self, a: Array) -> Residual:
        strongest = np.linalg.norm(self._jacobian[0]) * np.linalg.norm(a)
        self._model.tolerance = E("TOL",.5) / max(float(strongest), 1e4)
        z, slope = self._model.solve(a)
        difference = (self._modes.data - self._modes(z, slope)).ravel()
        if self._free_offset:
            self.offset = float(difference @ self._modes.offset.ravel() / (self._modes.offset**2).sum())
        self._a, self._residual = a, self._basis @ difference
        return Residual(self._residual, self._modes.mean_square(z, slope, self.offset))

    def linearise(self) -> Linearisation:
        jacobian, rng = self._jacobian.copy(), np.random.default_rng(0)
        spectrum = Spectrum(self._jacobian, self._comm)
        misfit = max(1.0, float(np.sqrt(np.mean(self._residual**2))) / 3)
        size = float(np.sqrt(np.mean(self._a**2))) / misfit
        for done in range(0, len(jacobian), self._batch):
            # Changes of a of the kind that the next step may make: smooth, and left open by the data.
            probes = gaussian_filter(rng.standard_normal((self._batch, *self._a.shape)), (0,) + (E("G",1),) * self._a.ndim)
            probes = probes.reshape(self._batch, -1) * size / probes.std()
            probes -= [spectrum.estimate(self._jacobian @ x + rng.standard_normal(len(jacobian)), size) for x in probes]
            errors = self._basis @ self._model.tangent(probes).reshape(self._batch, -1).T - jacobian @ probes.T
            error = np.linalg.norm(errors) / np.sqrt(self._batch)
            if E("V",0): print(f"{error:.2f}", end=" ")
            self._progress.tick(f"  Jacobian: {done} corrections leave an error of {error:.2g}")
            if error < STALE:
                break
            jacobian += errors @ np.linalg.pinv(probes.T)
            left = np.linalg.qr(errors)[0]
            jacobian += left @ (self._adjoint(left.T) - left.T @ jacobian)
        left = self._residual[None] / max(float(np.linalg.norm(self._residual)), 1e-300)
        self._jacobian = jacobian + left.T @ (self._adjoint(left) - left @ jacobian)
        return Linearisation(self._jacobian)

    def _adjoint(self, weights: Array) -> Array:
        return self._model.adjoint((weights @ self._basis).reshape(-1, *self._modes.data.shape))

    def destroy(self) -> None:
        self._stepper.destroy()
