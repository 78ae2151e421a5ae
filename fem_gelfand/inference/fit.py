"""A model against an instrument's observations, on the modes that the data can determine."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.forward.model import Model
from fem_gelfand.inference.compression import leading_modes
from fem_gelfand.inference.spectrum import Spectrum
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.problem.observations import Observations
from fem_gelfand.runtime.progress import Progress

SAMPLE, STALE = 4, 0.15
"""The rows are renewed once that many of the strongest have changed by this share since a = 0.

Until then a step errs by about the same share, which the next one mends.
"""
BATCH = {2: 50, 3: 6}
"""Rough solves at once: enough to hide the cost of a call, few enough to stay in the cache."""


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

    The Jacobian is only the metric of the steps, and may be rough. Where they end is decided by its product
    with the residual, which `gradient` gives exactly.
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
        self._rough_at_zero: dict[tuple[Model, int], Array] = {}
        self._renewing = False

    def residual(self, a: Array) -> Residual:
        """Solve the forward problem. Raises ConvergenceError where the model cannot follow `a`."""
        # The strongest mode must be right to within its noise.
        self.model.tolerance = 0.5 / max(float(np.linalg.norm(self._first[0]) * np.linalg.norm(a)), 1e4)
        whole = self.observations.data - self.observations.predicted(self.model.solve(a))
        self._a = a
        return Residual(self._basis.compress(whole[None])[0], whole)

    def linearise(self) -> Spectrum:
        """The Jacobian, (modes, cells), at the last `residual`."""
        if self.model.relinearise():
            return Spectrum(self._basis.jacobian(self.model, self.observations, self._progress), self._comm)
        rough = self.model.rough(self._a)
        if not self._renewing:
            change, sample = self._change(rough, SAMPLE), self._first[:SAMPLE]
            if rms(np.linalg.norm(change, axis=1) / np.linalg.norm(sample, axis=1)) <= STALE:
                return self._first_spectrum
        self._renewing = True
        return Spectrum(self._first + self._change(rough, len(self._first)), self._comm)

    def improve(self) -> bool:
        """After a failed step: renew the Jacobian from now on. False if that is no news."""
        news, self._renewing = not self._renewing and self.model.rough(self._a) is not self.model, True
        return news

    def gradient(self, weights: Array) -> Array:
        """(cells,): the exact derivative, at the last `residual`, of a sum of the predicted modes."""
        return self.model.adjoint(self._on_output(weights[None]))[0]

    @cached_property
    def _first_spectrum(self) -> Spectrum:
        return Spectrum(self._first, self._comm)

    def _change(self, rough: Model, count: int) -> Array:
        """Of the first rows since a = 0."""
        if (key := (rough, count)) not in self._rough_at_zero:
            self._rough_at_zero[key] = self._rows(rough, np.zeros_like(self._a), count)
        return self._rows(rough, self._a, count) - self._rough_at_zero[key]

    def _rows(self, rough: Model, a: Array, count: int) -> Array:
        modes = np.arange(len(self._first))[:count]
        rough.solve(a)
        rows, batch = np.empty((len(modes), a.size), np.float32), BATCH[a.ndim]
        for first in range(0, len(modes), batch):
            sums = modes[first : first + batch, None] == np.arange(len(self._first))
            rows[first : first + batch] = rough.adjoint(self._on_output(sums.astype(float)))
            self._progress.tick(f"  sensitivities: {(first + len(sums)) / len(modes):.0%}")
        return rows

    def _on_output(self, sums: Array) -> Array:
        """From weights of the modes, (batch, modes), to weights of the model's output."""
        return self.observations.transposed(self._basis.expand(sums))
