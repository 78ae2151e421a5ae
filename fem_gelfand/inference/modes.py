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
FRESH = STALE / 3
"""Renewed rows serve until their median is expected to have changed by this share."""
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


@dataclass(frozen=True, eq=False)
class _Linearisation:
    """A Jacobian that was found at m, and is good for changes up to the length `reach`."""

    jacobian: Jacobian
    m: Array
    reach: float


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
        self._rough_at_zero: dict[tuple[Model, int], Array] = {}
        self._last: _Linearisation | None = None
        self._at_zero: Jacobian | None = None
        self._renewing = self._rough_fails = self._reused = False
        self._may_reuse = True

    def evaluate(self, m: Array) -> Point:
        """Solve the forward problem. Raises ConvergenceError where the model cannot follow m."""
        # The strongest mode must be right to within its noise.
        self._model.tolerance = 0.5 / max(self._length(m), 1e4)
        difference, self._m = self.likelihood.difference(m), m
        return Point(m, self._basis.compress(difference), difference)

    def linearise(self) -> Jacobian:
        """The last Jacobian serves again while the rate of its change says that it is still good."""
        last, m = self._last, self._m
        self._reused = self._may_reuse and last is not None and self._length(m - last.m) < last.reach
        if last is not None and self._reused:
            return last.jacobian
        before = last and (last.m, _fingerprint(last.jacobian))
        last = self._last = None  # Its memory is needed.
        if self._model.relinearise():
            jacobian, reach = self._basis.jacobian(self._progress), 0.0
        else:
            jacobian, reach = self._from_zero()
        if before and not reach:
            after = _fingerprint(jacobian)
            change = np.median(np.linalg.norm(after - before[1], axis=1) / np.linalg.norm(after, axis=1))
            reach = FRESH * self._length(m - before[0]) / (change + 1e-100)
        self._last = _Linearisation(jacobian, m, reach)
        return jacobian

    def improve(self) -> bool:
        """After a poor step: keep the Jacobian nearer to the truth from now on. False if it cannot be."""
        if not self._renewing and self._model.rough(self._m) is not self._model:
            self._renewing, self._last = True, None
            return True
        self._may_reuse &= not self._reused
        return self._reused

    def gradients(self, weights: Array) -> Array:
        """The exact derivatives of some sums, (batch, modes), of the predicted modes."""
        return self.likelihood.adjoint(self._basis.expand(weights))

    def _length(self, change: Array) -> float:
        """The most by which it could move the strongest mode."""
        return float(np.linalg.norm(self._basis.strengths * change.T))

    def _from_zero(self) -> tuple[Jacobian, float]:
        """The rows at m = 0, with their change where that matters; and their `reach`, or 0 if not known."""
        first = self._at_zero = self._at_zero or self._basis.jacobian(self._progress)
        if not self._m.any():
            return first, 0.0
        if not self._rough_fails:
            try:
                return self._corrected(first, self._model.rough(self._m))
            except ConvergenceError:
                self._rough_fails = True
        # The model itself has just followed m.
        return self._corrected(first, self._model)

    def _corrected(self, first: Jacobian, rough: Model) -> tuple[Jacobian, float]:
        if not self._renewing:
            lengths = joined(self._comm, np.linalg.norm(self._change(rough, min(SAMPLE, self.count)), axis=1))
            if (change := rms(lengths / first.norms()[:SAMPLE]) + 1e-100) <= STALE:
                return first, (STALE / change - 1) * self._length(self._m)
        self._renewing, rows = True, self._change(rough, self.count)
        rows += first.rows
        return Jacobian(rows, self.count, first.shape, self._comm, first.span), 0.0

    def _change(self, rough: Model, count: int) -> Array:
        """This rank's share of the first rows' change since m = 0."""
        if (key := (rough, count)) not in self._rough_at_zero:
            self._rough_at_zero[key] = self._rows(rough, np.zeros_like(self._m), count)
        rows = self._rows(rough, self._m, count)
        rows -= self._rough_at_zero[key]
        return rows

    def _rows(self, rough: Model, m: Array, count: int) -> Array:
        mine, span = share(count, self._comm.rank, self._comm.size), self._model.span
        rows = np.empty((mine.stop - mine.start, len(m) * span.size), np.float32)
        rough.solve(m)
        for some in blocks(count, max(BATCH // m.size, 4)):
            modes = np.arange(count)[some]
            weights = self._basis.expand(1.0 * (modes[:, None] == np.arange(self.count)))
            gradients = rough.adjoint(self.likelihood.observations.transposed(weights))
            kept = (mine.start <= modes) & (modes < mine.stop)
            rows[modes[kept] - mine.start] = span.coordinates(gradients[kept].reshape(-1, *m.shape)).reshape(
                -1, rows.shape[1]
            )
            self._progress.tick(f"  sensitivities: {some.stop / count:.0%}")
        return rows


def _fingerprint(jacobian: Jacobian) -> Array:
    """(modes, `SAMPLE`): the rows times fixed random vectors, which show how much they change. Collective."""
    probes = np.random.default_rng(0).standard_normal((jacobian.rows.shape[1], SAMPLE), np.float32)
    return joined(jacobian.comm, jacobian.rows @ probes).astype(float) + 1e-100
