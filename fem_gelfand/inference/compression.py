"""From the numbers of all curves to the few hundred *modes*: the combinations that the images can move."""

from dataclasses import replace
from math import ceil, prod

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.model import BLOCK
from fem_gelfand.inference.basis import Basis, Combinations
from fem_gelfand.inference.gaussian import likeliest_ratio
from fem_gelfand.inference.likelihood import Likelihood
from fem_gelfand.inference.sketch import Sketch, equal_scales
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.runtime.parallel import among_joined, blocks, joined, total
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.mixed_model import ROUND_OFF

TOLERANCE = 0.1
"""The modes left out hold this share of what the data determine of an image of the likeliest size."""
SPARE = 1 / 3
"""Modes beyond those that the data determine, as a share of those and up to `FEWEST`: they show the noise."""
FEWEST, MOST = 100, 2000
"""Modes: enough for their χ² to show a bad fit, and few enough to factorise their Gram matrix in a second."""
OVERSAMPLING = 1.15
"""The sketch's columns over the modes that are taken from it."""
UNSEEN = 0.02
"""A combination of a block of curves is dropped if its signal has less than this share of the noise's."""
ROWS = 1024
"""Of the sketch, which are turned into double precision at once."""


def leading_modes(
    likelihood: Likelihood, comm: MPI.Comm, progress: Progress, expected: int = 0, size: float = 0.0
) -> Basis:
    """The whitened Jacobian's left singular vectors down to `TOLERANCE`, strongest first. Collective.

    It is the adaptive randomised range finder of Halko, Martinsson and Tropp (2011).

    Args:
        expected: A guess of their number, which saves the smaller sketches.
        size: The least root mean square of the first image that they must serve.
    """
    model, observations = likelihood.model, likelihood.observations
    scales = equal_scales(model, observations.operator, comm)
    most = ceil(OVERSAMPLING * min(MOST, int(observations.used.sum()), 2 * prod(likelihood.shape)))
    count = ceil(OVERSAMPLING * max(1.2 * expected, 2.2 * FEWEST))
    least = 0.0
    while True:
        count = min(count, most)
        found = _Range(likelihood, Sketch(model, count, scales), size, least, comm, progress)
        rank = found.rank()
        # A third sketch is not worth the few modes that the oversampling holds back.
        if (1 if least else OVERSAMPLING) * rank <= count or count == most:
            return found.basis(min(max(rank, FEWEST), round(count / OVERSAMPLING), MOST))
        # A small sketch understates the weaker modes, the more so the further they lie beyond it.
        count = int(np.clip((OVERSAMPLING * rank) ** 2 / count, 1.4 * count, 5 * count))
        least = UNSEEN / found.variance
        del found  # Its memory is needed.


class _Range:
    """The singular value decomposition of one sketch of the whitened Jacobian.

    Args:
        least: The squared norm below which a combination's row is not worth keeping; 0 if that is not known.

    Attributes:
        variance: The likeliest, of independent cells.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        sketch: Sketch,
        size: float,
        least: float,
        comm: MPI.Comm,
        progress: Progress,
    ) -> None:
        self._likelihood, self._comm, self._sketch = likelihood, comm, sketch
        whitening, data = likelihood.whitening, likelihood.observations.data
        curves = likelihood.model.own(np.arange(len(data)), comm)
        strongest, self._columns = _strongest(likelihood, sketch, curves, least, progress)
        self._mine = replace(strongest, within=strongest.within @ whitening.within[curves])

        # What is kept of the shared nuisances' directions, whitened anew.
        shared = strongest(whitening.shared[curves]) * whitening.sizes
        left, self._sizes, _ = np.linalg.svd(joined(comm, shared), full_matrices=False)
        self._shared = left[among_joined(comm, len(shared))]

        seen = self._whitened(self._mine(data[curves, :, None]))[:, 0]
        powers, axes = np.linalg.eigh(self._gram(self._whitened(self._columns)))
        resolved = np.flatnonzero(powers > 1e-15 * powers[-1])[::-1]
        self._powers, self._axes = powers[resolved], axes[:, resolved] / np.sqrt(powers[resolved])
        projections = self._products(seen, self._columns) @ self._axes
        ratio, variance, _ = likeliest_ratio(self._powers, projections**2, 1.0)
        self.variance = max(ratio * variance, size**2)
        self._signals = self.variance * self._powers

    def rank(self) -> int:
        """For `TOLERANCE`. Beyond the sketch's reach, the logarithm of a mode's signal is extrapolated.

        The modes are much like the harmonics of the prism's surface, so it falls with their wavenumber.
        """
        signals, reach = self._signals, int(0.7 * len(self._signals))
        if len(signals) == self._sketch.count:
            wavenumbers = np.arange(1, 3 * MOST) ** (1 / (len(self._likelihood.shape) - 2))
            slope = np.log(signals[reach] / signals[reach // 2]) / (
                wavenumbers[reach] - wavenumbers[reach // 2]
            )
            beyond = signals[reach] * np.exp(slope * (wavenumbers[reach:] - wavenumbers[reach]))
            signals = np.r_[signals[:reach], beyond]
        determined = np.cumsum(signals / (1 + signals))
        rank = int(np.searchsorted(determined, (1 - TOLERANCE) * determined[-1])) + 1
        return max(rank, ceil(determined[-1] + min(SPARE * determined[-1], FEWEST)))

    def basis(self, modes: int) -> Basis:
        """It takes over the sketch's memory."""
        across = _multiplied(self._columns, self._axes[:, :modes])
        if self._powers[:modes][-1] < ROUND_OFF * self._powers[0]:
            # The Gram matrix has lost the orthogonality of the weakest modes, which Cholesky QR restores.
            across = _multiplied(across, np.linalg.inv(np.linalg.cholesky(self._gram(across))).T)
        strengths = np.sqrt(self._powers[0]) / self._sketch.scales
        return Basis(self._likelihood, self._mine, self._whitened(across), strengths, self._comm)

    def _gram(self, columns: Array) -> Array:
        gram = np.zeros((columns.shape[1],) * 2)
        for some in blocks(len(columns), ROWS):
            precise = columns[some].astype(float)
            gram += precise.T @ precise
        return total(self._comm, gram)

    def _products(self, left: Array, columns: Array) -> Array:
        """`left`ᵀ `columns` over all ranks, in double precision."""
        parts = (left[some].T @ columns[some] for some in blocks(len(columns), ROWS))
        return total(self._comm, sum(parts, left[:0].T @ columns[:0]))

    def _whitened(self, columns: Array) -> Array:
        """In place."""
        if self._sizes.size:
            removed = Whitening.removed(self._sizes)[:, None] * self._products(self._shared, columns)
            for some in blocks(len(columns), ROWS):
                columns[some] -= self._shared[some] @ removed
        return columns


def _multiplied(columns: Array, matrix: Array) -> Array:
    """`columns` times a matrix that does not widen them, in their place."""
    for some in blocks(len(columns), ROWS):
        columns[some, : matrix.shape[1]] = columns[some] @ matrix
    return columns[:, : matrix.shape[1]]


def _strongest(
    likelihood: Likelihood, sketch: Sketch, curves: Array, least: float, progress: Progress
) -> tuple[Combinations, Array]:
    """The combinations of the whitened numbers that are worth keeping, and their sketch in single precision.

    For heat each combination within a curve is a tenth of the one before. Neighbouring sensors see much the
    same, so that a block of curves has fewer still.
    """
    whitening, operator = likelihood.whitening, likelihood.observations.operator
    count, width, _ = operator.shape
    # A shared nuisance is pinned by combinations that the images hardly move, so those are kept too.
    sample = whitening.shared[:: 1 + count // 50]
    pinning = int(np.linalg.matrix_rank(sample).max()) if sample.size else 0
    kept = min(max(ceil(sketch.model.surplus * sketch.count / OVERSAMPLING / count), 3) + pinning, width)
    within, mixes, done = np.empty((len(curves), kept, width)), [], 0
    columns = np.empty((len(curves) * kept, sketch.count), np.float32)
    for batch in blocks(len(curves), sketch.batch(width)):
        sketched = sketch(curves[batch], whitening.within[curves[batch]] @ operator[curves[batch]])
        for block in blocks(len(sketched), BLOCK):
            rows, shared = sketched[block].astype(float), whitening.shared[curves[batch][block]]
            images, nuisances = rows @ rows.mT, shared @ shared.mT
            scale = np.einsum("cii->c", images) / (np.einsum("cii->c", nuisances) + 1e-100)
            axes = np.linalg.eigh(images + scale[:, None, None] * nuisances)[1]
            within[batch][block] = chosen = axes[..., -kept:].mT
            rows, shared = np.concatenate(chosen @ rows), np.concatenate(chosen @ shared)
            if least and 2 * BLOCK * kept < sketch.count:  # Otherwise mixing costs more than it saves.
                mixes.append(_mix(rows / np.sqrt(least), shared))
                rows = mixes[-1] @ rows
            columns[done : done + len(rows)], done = rows, done + len(rows)
        progress.tick(f"  compressing: {batch.stop / len(curves):.0%}")
    return Combinations(curves, within, mixes), columns[:done]


def _mix(rows: Array, shared: Array) -> Array:
    """Orthonormal combinations that hold each singular value of `rows` above 1, and 99% of each nuisance."""
    columns = np.c_[rows, 10 * shared / (np.linalg.norm(shared, axis=0) + 1e-100)]
    powers, axes = np.linalg.eigh(columns @ columns.T)
    return axes[:, powers > 1].T
