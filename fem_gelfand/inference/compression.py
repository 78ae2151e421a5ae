"""From the numbers of all curves to the few hundred *modes*: the combinations that the images can move."""

from math import ceil, prod

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array, add_product
from fem_gelfand.forward.model import BLOCK
from fem_gelfand.inference.gaussian import likeliest_ratio
from fem_gelfand.inference.jacobian import Jacobian
from fem_gelfand.inference.likelihood import Likelihood
from fem_gelfand.inference.sketch import Sketch, equal_scales
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.runtime.parallel import blocks, joined, share, total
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


class Basis:
    """Combinations of the curves' numbers, whose noise is independent and of variance 1.

    The ranks share the curves, and every method is collective.

    Args:
        within: (this rank's curves, kept, m): combinations within each curve.
        across: (this rank's curves * kept, modes): combinations of those.
        mine: Which curves this rank has.
    """

    def __init__(
        self, likelihood: Likelihood, within: Array, across: Array, mine: Array, comm: MPI.Comm
    ) -> None:
        self._likelihood, self._comm, self.modes = likelihood, comm, across.shape[1]
        self._within, self._across, self._mine = within, across.astype(np.float32), mine
        self._shape = likelihood.observations.data.shape
        layout = within, mine, np.arange(len(within) + 1)
        self._matrix = sparse.bsr_array(layout, (len(across), prod(self._shape))).tocsr()

    def compress(self, numbers: Array) -> Array:
        """From (curves, m) to (modes,)."""
        kept = (self._matrix @ numbers.ravel()).astype(np.float32)
        return total(self._comm, (kept @ self._across).astype(float))

    def expand(self, weights: Array) -> Array:
        """The transpose of `compress`, for a batch."""
        numbers = total(self._comm, self._matrix.T @ (self._across @ weights.T.astype(np.float32)))
        return numbers.T.reshape(len(weights), *self._shape)

    def jacobian(self, progress: Progress) -> Jacobian:
        """From the model's rows. Each rank forms a few at a time, and all add them to their own modes."""
        likelihood, comm, kept = self._likelihood, self._comm, self._within.shape[1]
        modes, size = share(self.modes, comm.rank, comm.size), prod(likelihood.shape)
        result, most = (
            np.zeros((modes.stop - modes.start, size), np.float32),
            max(comm.allgather(len(self._mine))),
        )
        for some in blocks(most, BLOCK):
            curves, rows = self._mine[some], np.zeros((0, size), np.float32)
            if len(curves):
                rows = likelihood.model.rows(
                    curves, self._within[some] @ likelihood.observations.operator[curves]
                )
            weights = joined(comm, self._across[some.start * kept : some.stop * kept])
            add_product(result, weights[:, modes].T.copy(), joined(comm, rows.reshape(-1, size)))
            progress.tick(f"  sensitivities: {some.stop / most:.0%}")
        return Jacobian(result, self.modes, likelihood.shape, comm)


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
    while True:
        count = min(count, most)
        found = _Range(likelihood, Sketch(model, count, scales), size, comm, progress)
        rank = found.rank()
        if OVERSAMPLING * rank <= count or count == most:
            return found.basis(min(max(rank, FEWEST), MOST))
        # A small sketch understates the weaker modes, the more so the further they lie beyond it.
        count = int(np.clip((OVERSAMPLING * rank) ** 2 / count, 1.4 * count, 6 * count))
        del found  # Its memory is needed.


class _Range:
    """The singular value decomposition of one sketch of the whitened Jacobian."""

    def __init__(
        self, likelihood: Likelihood, sketch: Sketch, size: float, comm: MPI.Comm, progress: Progress
    ) -> None:
        self._likelihood, self._comm, self._count = likelihood, comm, sketch.count
        whitening, data = likelihood.whitening, likelihood.observations.data
        self._mine = mine = likelihood.model.own(np.arange(len(data)), comm)
        within, columns = self._strongest_in_each_curve(sketch, progress)
        self._within = within @ whitening.within[mine]

        # What is kept of the shared nuisances' directions, whitened anew.
        shared = (within @ whitening.shared[mine]).reshape(
            len(columns), len(whitening.sizes)
        ) * whitening.sizes
        left, self._sizes, _ = np.linalg.svd(joined(comm, shared), full_matrices=False)
        self._shared = left[sum(comm.allgather(len(shared))[: comm.rank]) :][: len(shared)]

        self._columns = self._whitened(columns)
        powers, axes = np.linalg.eigh(total(comm, columns.T @ columns))
        resolved = np.flatnonzero(powers > 1e-15 * powers[-1])[::-1]
        self._powers, self._axes = powers[resolved], axes[:, resolved] / np.sqrt(powers[resolved])
        seen = self._whitened((self._within @ data[mine, :, None]).reshape(-1, 1))
        projections = total(comm, seen[:, 0] @ columns) @ self._axes
        ratio, variance, _ = likeliest_ratio(self._powers, projections**2, 1.0)
        self._signals = max(ratio * variance, size**2) * self._powers

    def rank(self) -> int:
        """For `TOLERANCE`. Beyond the sketch's reach, the logarithm of a mode's signal is extrapolated.

        The modes are much like the harmonics of the prism's surface, so it falls with their wavenumber.
        """
        signals, reach = self._signals, int(0.7 * len(self._signals))
        if len(signals) == self._count:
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
        across = self._columns @ self._axes[:, :modes]
        del self._columns
        if self._powers[:modes][-1] < ROUND_OFF * self._powers[0]:
            # The Gram matrix has lost the orthogonality of the weakest modes, which Cholesky QR restores.
            across = across @ np.linalg.inv(np.linalg.cholesky(total(self._comm, across.T @ across))).T
        return Basis(self._likelihood, self._within, self._whitened(across), self._mine, self._comm)

    def _strongest_in_each_curve(self, sketch: Sketch, progress: Progress) -> tuple[Array, Array]:
        """Their weights, (curves, kept, m), and their sketch. For heat each is a tenth of the one before."""
        whitening, operator, mine = (
            self._likelihood.whitening,
            self._likelihood.observations.operator,
            self._mine,
        )
        curves, width, _ = operator.shape
        # A shared nuisance is pinned by combinations that the images hardly move, so those are kept too.
        some = whitening.shared[:: 1 + curves // 50]
        pinning = int(np.linalg.matrix_rank(some).max()) if some.size else 0
        kept = min(max(ceil(sketch.model.surplus * sketch.count / OVERSAMPLING / curves), 3) + pinning, width)
        within, columns = np.empty((len(mine), kept, width)), np.empty((len(mine), kept, sketch.count))
        for block in blocks(len(mine), BLOCK):
            some = mine[block]
            rows = sketch(some, whitening.within[some] @ operator[some])
            images, nuisances = (x @ x.swapaxes(1, 2) for x in (rows, whitening.shared[some]))
            scale = np.einsum("cii->c", images) / (np.einsum("cii->c", nuisances) + 1e-100)
            axes = np.linalg.eigh(images + scale[:, None, None] * nuisances)[1]
            within[block] = axes[..., -kept:].swapaxes(1, 2)
            columns[block] = within[block] @ rows
            progress.tick(f"  compressing: {block.stop / len(mine):.0%}")
        return within, columns.reshape(-1, sketch.count)

    def _whitened(self, columns: Array) -> Array:
        """In place."""
        if self._sizes.size:
            removed = -self._shared * Whitening.removed(self._sizes)
            add_product(columns, removed, total(self._comm, self._shared.T @ columns))
        return columns
