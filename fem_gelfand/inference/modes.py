"""The likelihood on its leading modes, which is what the Gauss-Newton steps see."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.forward.model import Model
from fem_gelfand.inference.compression import leading_modes
from fem_gelfand.inference.jacobian import Jacobian
from fem_gelfand.inference.likelihood import Likelihood
from fem_gelfand.runtime.parallel import blocks, joined, share
from fem_gelfand.runtime.progress import Progress

SAMPLE, STALE = 4, 0.15
"""The rows are renewed once that many of the strongest have changed by this share since m = 0.

Until then a step errs by about the same share, which the next one mends.
"""
BATCH = 80_000
"""Cells of all rough solves at once: enough to hide the cost of a call, few enough to stay in the cache."""


@dataclass(frozen=True, eq=False)
class Point:
    """Parameters with their residual, the same on every rank.

    Attributes:
        residual: (modes,): data less prediction. Its noise is independent and of variance 1.
        difference: (curves, m): all of it, with the nuisances left in.
    """

    m: Array
    residual: Array
    difference: Array


class Modes:
    """Every method is collective, and holds at the last `evaluate`.

    The Jacobian is only the metric of the steps, and may be rough. Where they end is decided by its product
    with the residual, which `gradients` gives exactly.
    """

    def __init__(
        self, likelihood: Likelihood, comm: MPI.Comm, progress: Progress, expected: int = 0, size: float = 0.0
    ) -> None:
        self.likelihood, self._model, self._comm, self._progress = (
            likelihood,
            likelihood.model,
            comm,
            progress,
        )
        self._basis = leading_modes(likelihood, comm, progress, expected, size)
        self.count = self._basis.modes
        self._first: Jacobian | None = self._basis.jacobian(progress)
        self._norms = self._first.norms()
        self._rough_at_zero: dict[tuple[Model, int], Array] = {}
        self._renewing = False

    def evaluate(self, m: Array) -> Point:
        """Solve the forward problem. Raises ConvergenceError where the model cannot follow m."""
        # The strongest mode must be right to within its noise.
        self._model.tolerance = 0.5 / max(float(self._norms[0] * np.linalg.norm(m)), 1e4)
        difference, self._m = self.likelihood.difference(m), m
        return Point(m, self._basis.compress(difference), difference)

    def linearise(self) -> Jacobian:
        if self._first is not None and not self._m.any() and not self._renewing:
            return self._first
        if self._model.relinearise():
            self._first = None  # Its memory is needed.
            return self._basis.jacobian(self._progress)
        try:
            return self._renewed(self._model.rough(self._m))
        except ConvergenceError:
            # The rough model cannot follow m. The model itself has just done so.
            return self._renewed(self._model)

    def _renewed(self, rough: Model) -> Jacobian:
        assert self._first is not None
        if not self._renewing:
            change = joined(self._comm, np.linalg.norm(self._change(rough, min(SAMPLE, self.count)), axis=1))
            self._renewing = rms(change / self._norms[:SAMPLE]) > STALE
        if not self._renewing:
            return self._first
        rows = self._change(rough, self.count)
        rows += self._first.rows
        return Jacobian(rows, self.count, self.likelihood.shape, self._comm)

    def improve(self) -> bool:
        """After a failed step: renew the Jacobian from now on. False if that is no news."""
        news = not self._renewing and self._model.rough(self._m) is not self._model
        self._renewing |= news
        return news

    def gradients(self, weights: Array) -> Array:
        """The exact derivatives of some sums, (batch, modes), of the predicted modes."""
        return self.likelihood.adjoint(self._basis.expand(weights))

    def _change(self, rough: Model, count: int) -> Array:
        """This rank's share of the first rows' change since m = 0."""
        if (key := (rough, count)) not in self._rough_at_zero:
            self._rough_at_zero[key] = self._rows(rough, np.zeros_like(self._m), count)
        rows = self._rows(rough, self._m, count)
        rows -= self._rough_at_zero[key]
        return rows

    def _rows(self, rough: Model, m: Array, count: int) -> Array:
        mine = share(count, self._comm.rank, self._comm.size)
        rows = np.empty((mine.stop - mine.start, m.size), np.float32)
        rough.solve(m)
        for some in blocks(count, max(BATCH // m.size, 4)):
            modes = np.arange(count)[some]
            weights = self._basis.expand(1.0 * (modes[:, None] == np.arange(self.count)))
            gradients = rough.adjoint(self.likelihood.observations.transposed(weights))
            kept = (mine.start <= modes) & (modes < mine.stop)
            rows[modes[kept] - mine.start] = gradients[kept]
            self._progress.tick(f"  sensitivities: {some.stop / count:.0%}")
        return rows
