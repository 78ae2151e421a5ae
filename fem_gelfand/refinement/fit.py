"""A model against an instrument's observations, on the modes that the data can determine."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array, add_product, rms
from fem_gelfand.models.model import Model
from fem_gelfand.problem.observations import Observations
from fem_gelfand.refinement.compression import leading_modes
from fem_gelfand.refinement.spectrum import Spectrum
from fem_gelfand.refinement.whitening import Whitening
from fem_gelfand.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class Residual:
    """Data minus prediction, the same on every rank.

    Attributes:
        modes: The combinations that are fitted. Their noise is independent and of variance 1.
        whole: (curves, m): all of it, with the instrument's unknowns left in.
    """

    modes: Array
    whole: Array


class Fit:
    """Every method is collective.

    The Jacobian is only the metric of the steps, and may be rough. Its product with the residual, the
    gradient, is always made exact by an adjoint solve.
    """

    def __init__(
        self,
        model: Model,
        observations: Observations,
        whitening: Whitening,
        comm: MPI.Comm,
        progress: Progress,
    ) -> None:
        self.model, self.observations, self.whitening = model, observations, whitening
        self._comm, self._progress = comm, progress
        self._basis, self._first = leading_modes(model, observations, whitening, comm, progress)

    def residual(self, a: Array) -> Residual:
        """Solve the forward problem. Raises ConvergenceError where the model cannot follow `a`."""
        # The strongest mode must be right to within its noise.
        self.model.tolerance = 0.5 / max(float(np.linalg.norm(self._first[0]) * np.linalg.norm(a)), 1e4)
        whole = self.observations.data - self.observations.predicted(self.model.solve(a))
        self._a, self._residual = a, self._basis.compress(whole[None])[0]
        return Residual(self._residual, whole)

    def linearise(self, noise: float) -> Spectrum:
        """The Jacobian, (modes, cells), at the last `residual`, for a step that takes the noise to be `noise`."""
        r, size = self._residual, rms(self._a) / noise
        if self.model.relinearise():
            jacobian = self._basis.jacobian(self.model, self.observations, self._progress)
        else:
            jacobian = self._first.copy()
            for i in range(0, 24, 4):
                jacobian[i : i + 4] = self._gradients(np.eye(len(r))[i : i + 4])
        strengths = np.linalg.norm(self._first, axis=1)
        # The next step will fit the strong modes, and leave a residual more like the second.
        most = 3 * noise / (size * strengths + 1e-300)
        sums, sizes, _ = np.linalg.svd(
            np.c_[r, r.clip(-most, most)] * strengths[:, None], full_matrices=False
        )
        sums = sums[:, sizes > 1e-6 * sizes[0]].T
        if len(sums):
            # Each row takes a share of the correction in proportion to its size, as its error has.
            add_product(
                jacobian,
                (sums * strengths).T,
                self._gradients(sums / strengths) - sums / strengths @ jacobian,
            )
        return Spectrum(jacobian, self._comm)

    def _gradients(self, sums: Array) -> Array:
        """(batch, cells): the exact derivatives of sums of the modes, (batch, modes)."""
        return self.model.adjoint(self.observations.transposed(self._basis.expand(sums)))
