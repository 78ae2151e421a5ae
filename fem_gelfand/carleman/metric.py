"""The Gauss-Newton metric with an unknown coefficient, by solves whose number is linear in the experiments.

The Hessian is AᵀPA + BᵀB, where A is the derivative of the residual, P the Carleman norm, and B the
derivative of the data. With the residual Au as the unknown it becomes P + CᵀC, C = BA⁻¹. A, B and C have one
block an experiment. P joins the experiments through their mean, but has an explicit inverse. Each block of C
matters in only the few directions that the data determine, which block Golub-Kahan bidiagonalisation finds,
and Woodbury's formula adds them to P.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.carleman.data import Data
from fem_gelfand.carleman.nodes import Nodes
from fem_gelfand.carleman.norm import CarlemanNorm
from fem_gelfand.carleman.solvers import Direct, Inverse
from fem_gelfand.fem.krylov import Product
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.runtime.parallel import among_joined, joined, share, together, total
from fem_gelfand.runtime.progress import Progress

MOST_DIRECTIONS = 600
"""For one experiment. Each takes the memory of a field."""
TIGHT, LOOSE = 1e-4, 0.3
"""The tolerances of iterative solves: of those that enter the metric, and those that only seek directions."""
ERROR_OF_C = 0.1
"""In the norm of P. So a direction in which CᵀC is s times P is solved for to this over √s."""


class LowRankMetric:
    """The inverse of an approximate Gauss-Newton Hessian.

    Args:
        linearised: From an experiment to a new matrix: the derivative of its n by its u, at all nodes.
        free: The nodes of the unknowns, which are also those at which the equation is tested.
    """

    def __init__(
        self,
        linearised: Callable[[int], PETSc.Mat],
        data: Sequence[Data],
        norm: CarlemanNorm,
        free: Nodes,
        solvers: Direct,
        progress: Progress,
    ) -> None:
        assert norm.regulariser is not None
        self._norm, self._free, self._comm, self._effort = norm, free, norm.comm, solvers.effort
        self._ensemble = ensemble = norm.ensemble
        self._shape, self._support = (free.local, len(norm.shares)), norm.support.mask[free.mask]
        self._diagonal = norm.diagonal[free.mask]
        self._inverses: list[Inverse] = []
        found = []
        with ExitStack() as failure, temporaries() as keep:
            support, unknowns = keep(norm.support.unknowns(1)), keep(free.unknowns(len(norm.shares)))
            self._smoother = solvers.regulariser(norm.regulariser.matrix.createSubMatrix(support, support))
            failure.callback(self.destroy)
            with together(ensemble):
                for experiment, its_data in enumerate(data):
                    with temporaries() as briefly:
                        derivative = briefly(Product(linearised(experiment)))
                        operator = derivative.matrix.createSubMatrix(unknowns, unknowns)
                        self._inverses.append(solvers.operator(operator, experiment))
                        found.append(self._informative(experiment, its_data, derivative, progress))
            self._directions, grams, left_out = zip(*found, strict=True)
            counts = [len(Z) for Z in self._directions]
            self._ends = np.cumsum([among_joined(ensemble, sum(counts)).start, *counts])
            try:
                self._factor = cho_factor(self._capacitance(grams).T, overwrite_a=True)
            except (np.linalg.LinAlgError, ValueError):
                raise ConvergenceError(
                    "The metric is singular. Look for extreme values in the input and the settings."
                ) from None
            failure.pop_all()
        # In the directions left out the Hessian is up to 1 + left_out times this one.
        self.damping = min(1.0, 1.5 / (1 + ensemble.allreduce(max(left_out), MPI.MAX)))

    def apply(self, pc: PETSc.PC | None, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        r = self._covariance(self._solved(gradient.array_r.reshape(len(self._inverses), 1, -1), True), True)
        seen = np.concatenate([Z @ block[0] for Z, block in zip(self._directions, r, strict=True)])
        weights = cho_solve(self._factor, joined(self._ensemble, total(self._comm, seen)), check_finite=False)
        parts = zip(np.split(weights, self._ends)[1:-1], self._directions, strict=True)
        r -= self._covariance(np.array([w[None] @ Z for w, Z in parts]), True)
        step.array_w[:] = self._solved(r, False).ravel()

    def destroy(self) -> None:
        for inverse in (self._smoother, *self._inverses):
            inverse.destroy()

    def _informative(
        self, experiment: int, data: Data, derivative: Product, progress: Progress
    ) -> tuple[Array, Array, float]:
        """Z = UᵀC for one experiment's leading left singular vectors U, and the lower half of I + Z P⁻¹ Zᵀ.

        Also the size of CᵀC over P in the directions that are left out.
        """
        inverse, rows, free = self._inverses[experiment], len(data.values), self._free

        def through(fields: Array, transpose: bool) -> Array:
            if not data.of_residual:
                return fields
            return derivative(fields.reshape(len(fields), -1), transpose).reshape(fields.shape)

        most = min(MOST_DIRECTIONS, rows)
        mine = share(rows, self._comm.rank, self._comm.size)
        left, right = np.empty((most, mine.stop - mine.start)), np.empty((0, np.prod(self._shape)))
        gram, tolerance = np.eye(most), TIGHT
        block = np.random.default_rng(0).standard_normal((self._effort.block, rows))
        for first in range(0, most, self._effort.block):
            block = block[: most - first]
            for _ in range(2):
                part = block[:, mine] - total(self._comm, block[:, mine] @ left[:first].T) @ left[:first]
                block = np.linalg.qr(joined(self._comm, part.T))[0].T
            new, width = slice(first, count := first + len(block)), len(block)
            left[new], loads = block[:, mine], through(data.transposed(block), True)[:, free.mask]
            # In place, since a copy would double the largest array of all.
            right.resize((count, right.shape[1]), refcheck=False)
            right[new] = inverse.solve(loads.reshape(width, -1), tolerance, transpose=True)
            (directions,) = self._covariance(right[None, new])
            gram[new, :count] += total(self._comm, directions @ right.T)
            size = float(gram.diagonal()[new].max() - 1) if count < rows else 0.0
            if count == most or (first and size < self._effort.negligible):
                break
            if first:  # The first block is random, and says nothing of the sizes to come.
                tolerance = max(ERROR_OF_C / np.sqrt(1 + size), TIGHT)
            changes = inverse.solve(directions, LOOSE).reshape(width, *self._shape)
            block = data.read(through(free.padded(changes), False))
            progress.tick(f"  metric of experiment {experiment + 1}: {count} directions, down to {size:.3g}")
        return right, gram[:count, :count], size

    def _solved(self, blocks: Array, transpose: bool) -> Array:
        with together(self._ensemble):
            solutions = [A.solve(x, TIGHT, transpose) for A, x in zip(self._inverses, blocks, strict=True)]
        return np.array(solutions)

    def _capacitance(self, grams: tuple[Array, ...]) -> Array:
        """The lower half of I + Z P⁻¹ Zᵀ for all experiments, from its diagonal blocks."""
        ends, ensemble = self._ends, self._ensemble
        rows = [grams[0]]
        # One experiment alone has no block below the diagonal.
        if len(grams) * ensemble.size > 1:
            sums = [Z.reshape(len(Z), *self._shape) @ np.ones(self._shape[1]) for Z in self._directions]
            every = [x for part in ensemble.allgather(sums) for x in part] if ensemble.size > 1 else sums
            means = map(self._of_mean, sums)
            rows = [total(self._comm, np.hstack([x @ other.T for other in every])) for x in means]
        for row, gram, first in zip(rows, grams, ends, strict=False):
            row[:, first : first + len(gram)] = gram
        matrix = joined(ensemble, np.concatenate(rows))
        # Under extreme weights round-off would make it indefinite.
        matrix[np.diag_indices_from(matrix)] += len(matrix) * np.finfo(float).eps * matrix.diagonal().max()
        return matrix

    def _covariance(self, blocks: Array, whole: bool = False) -> Array:
        """P⁻¹ among some experiments, or the `whole`, for (experiments, batch, one experiment's unknowns)."""
        r = blocks.reshape(*blocks.shape[:2], *self._shape)
        sums = r.sum(0) @ np.ones(self._shape[1])
        of_mean = self._of_mean(total(self._ensemble, sums) if whole else sums)[..., None]
        return (r / (self._diagonal[:, None] * self._norm.shares) + of_mean).reshape(blocks.shape)

    def _of_mean(self, sums: Array) -> Array:
        """What P⁻¹ adds to every experiment and component, from the sums over them, (batch, free nodes)."""
        inside, result = np.ascontiguousarray(sums[:, self._support]), np.zeros(sums.shape)
        smooth = self._smoother.solve(inside, TIGHT) / self._norm.alpha
        result[:, self._support] = smooth - inside / self._diagonal[self._support]
        return result
