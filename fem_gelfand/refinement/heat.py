"""The misfit of heat data."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array, add_product, rms
from fem_gelfand.fem.line import kronecker
from fem_gelfand.instrument.traces import Traces
from fem_gelfand.models.born import BornKernel
from fem_gelfand.models.heat import HeatModel
from fem_gelfand.models.ratio import RatioStepper
from fem_gelfand.models.ratio_space import Clock, RatioSpace, Resolution
from fem_gelfand.refinement.compression import Basis, leading_modes
from fem_gelfand.refinement.misfit import Residual
from fem_gelfand.refinement.spectrum import Spectrum
from fem_gelfand.refinement.trace_modes import TraceModes
from fem_gelfand.runtime.progress import Progress

MODELS = {
    2: ((Resolution(4, 5, 3.5), 1e4), (Resolution(5, 6, 4), 6e4), (Resolution(5, 8, 5), 1.5e5)),
    3: ((Resolution(4, 4, 3.2), 1.5e4), (Resolution(4, 5, 3.5), 3e4)),
}
"""By dimension: models, each with the signal-to-noise ratio at which its error is about the noise."""
MODES = {2: 200, 3: 750}
PROBES = {2: 4, 3: 2}
"""Solves in a batch: enough to hide the cost of a call, few enough to stay in the cache."""
TOLERANCE = 1 / 14
"""Of the error that the Jacobian makes in a likely step, in units of the noise of a mode."""


class HeatMisfit:
    """Heat data against the finite-element model, on the modes that the data can determine.

    The gradient is always the true one, by an adjoint solve. The Jacobian, which is only the metric, starts
    as the one at a = 0. Tangent solves probe its error, and adjoint solves mend it, until that is well below
    the noise: a few dozen solves in place of one for every mode.

    Args:
        memory: Where the corrections of the Jacobian are kept, and taken from by a resumed run.

    Attributes:
        offset: With `free_offset`, the logarithm of the factor on the source's strength that fits best.
    """

    def __init__(
        self,
        traces: Traces,
        cells: Sequence[int],
        free_offset: bool,
        comm: MPI.Comm,
        progress: Progress,
        memory: dict[str, Array] | None = None,
    ) -> None:
        self._free_offset, self._comm, self._progress, self.offset = free_offset, comm, progress, 0.0
        prism, duration, signal = traces.prism, traces.times[-1], traces.signal_to_noise()
        models = MODELS[prism.dim]
        resolution, limit = next((model for model in models if signal < model[1]), models[-1])
        space = RatioSpace(prism, duration, resolution, comm)
        clock = Clock(duration, traces.modes.onset, traces.rate(), resolution.steps)
        model_variance = max((traces.smooth**2 * (traces.dirichlet.weights > 0)).sum() / limit**2, 1e-12)
        self._modes = TraceModes(traces, clock, model_variance)
        edges = prism.nodes(cells)
        kernel, count = BornKernel(space.lines, clock.times[1:], edges), MODES[prism.dim]
        self._basis, self._born = leading_modes(self._modes, kernel, count, free_offset, comm, progress)
        self._memory, self._fingerprint = {} if memory is None else memory, self._basis.fingerprint()
        self._spectrum = Spectrum(self._remembered(), comm)
        self._stepper = RatioStepper(space, clock)
        self._model = HeatModel(self._stepper, self._modes, edges)

    def residual(self, a: Array) -> Residual:
        strongest = np.linalg.norm(self._spectrum.jacobian[0]) * np.linalg.norm(a)
        self._model.tolerance = 0.5 / max(float(strongest), 1e4)
        z, slope = self._model.solve(a)
        difference = self._modes.data - self._modes(z, slope)
        if self._free_offset:
            self.offset = float((difference * self._modes.offset).sum() / (self._modes.offset**2).sum())
        self._a, self._residual = a, self._basis.compress(difference[None])[0]
        return Residual(self._residual, self._modes.mean_square(z, slope, self.offset))

    def linearise(self, noise: float) -> Spectrum:
        jacobian, rng = self._spectrum.jacobian.copy(), np.random.default_rng(0)
        batch, size = PROBES[self._a.ndim], rms(self._a) / noise
        step = (self._a - self._memory.get("linearised_at", self._a)).ravel()
        for done in range(0, len(jacobian), batch):
            probes = _likely_steps(self._spectrum, self._basis, (batch, *self._a.shape), size, rng)
            if not done and step.any():
                # An error along the last step would keep the next ones from settling.
                probes[0] = step * size / rms(step)
            errors = self._basis.compress(self._model.tangent(probes)).T - jacobian @ probes.T
            add_product(jacobian, errors, np.linalg.pinv(probes.T))
            error = np.linalg.norm(errors) / np.sqrt(batch)
            self._progress.tick(f"  Jacobian: {done} corrections leave an error of {error:.2g}")
            if error < TOLERANCE * np.sqrt(len(jacobian)):
                break
            self._mend(jacobian, errors)
        self._mend(jacobian, np.c_[self._residual, errors[:, 0]])
        change = np.subtract(jacobian, self._born, out=np.empty(jacobian.shape, np.float32))
        self._memory.update(jacobian_change=change, basis_sketch=self._fingerprint, linearised_at=self._a)
        self._spectrum = Spectrum(jacobian, self._comm)
        return self._spectrum

    def _remembered(self) -> Array:
        """The Jacobian of the run that is resumed, or else the one at a = 0."""
        before = self._memory.get("basis_sketch")
        if before is not None and before.shape == self._fingerprint.shape:
            # On another number of ranks the basis spans the same space, but may be turned within it.
            turn = self._fingerprint @ np.linalg.pinv(before)
            if rms(turn @ before - self._fingerprint) < 0.1 * rms(self._fingerprint):
                return self._born + turn @ self._memory["jacobian_change"]
        return self._born

    def _mend(self, jacobian: Array, weights: Array) -> None:
        """Make the sums of the rows exact that the columns of `weights` give, by adjoint solves."""
        sums = np.linalg.qr(weights)[0].T
        add_product(jacobian, sums.T, self._model.adjoint(self._basis.expand(sums)) - sums @ jacobian)

    def destroy(self) -> None:
        self._stepper.destroy()


def _likely_steps(
    spectrum: Spectrum, basis: Basis, shape: Sequence[int], size: float, rng: np.random.Generator
) -> Array:
    """(batch, cells): random changes of a that are smooth over a cell and that the data leave open."""
    blurs = [np.exp(-(np.subtract.outer(range(n), range(n)) ** 2) / 2) for n in shape[1:]]
    steps = kronecker(blurs, rng.standard_normal(shape)).reshape(shape[0], -1)
    steps *= size / steps.std()
    # Drawn in the traces' own coordinates, the noise does not depend on how the ranks turned the basis.
    noise = basis.compress(rng.standard_normal((len(steps), *basis.shape)))
    return steps - spectrum.estimate(steps @ spectrum.jacobian.T + noise, size)
