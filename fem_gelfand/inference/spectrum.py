"""What a Jacobian in units of the noise can tell of a coefficient whose cells vary by a given size."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import cholesky, solve_triangular

from fem_gelfand.base.arrays import Array
from fem_gelfand.runtime.parallel import joined, share, total


def shifted_root(gram: Array, shift: float) -> Array:
    """The lower Cholesky factor of `gram` + `shift`, with a margin for the round-off in each row."""
    shifted = gram.copy()
    np.fill_diagonal(shifted, (1 + 1e-12) * gram.diagonal() + shift)
    return cholesky(shifted.T, lower=True, overwrite_a=True, check_finite=False)


class Spectrum:
    """An (m, N) Jacobian that every rank holds, whose rows are near to its singular vectors, strongest first.

    The figures are those of a linear model with independent Gaussian cells of standard deviation `size`.
    Making one is collective, and so is `resolved`.

    Attributes:
        powers: What each row adds to those before it: about the squared singular values.
    """

    def __init__(self, jacobian: Array, comm: MPI.Comm) -> None:
        self.jacobian, self._comm = jacobian, comm
        self._part = part = jacobian[:, share(jacobian.shape[1], comm.rank, comm.size)]
        self._gram = total(comm, part @ part.T)
        self.powers = shifted_root(self._gram, 1e-16 * self._gram.trace() + 1e-300).diagonal() ** 2

    def determined(self, size: float) -> Array:
        """(m,): how far each mode stands above the noise, from 0 to 1. The sum counts the determined ones."""
        return self.powers / (size**-2 + self.powers)

    def likeliest(self, data: Array) -> tuple[float, float]:
        """The size with the most evidence in `data`, (m,), and the gain in log-likelihood over a = 0."""
        sizes = np.r_[0, np.geomspace(1e-2, 1e8, 121)] / np.sqrt(self.powers[0])
        variances = 1 + np.outer(sizes**2, self.powers)
        evidence = -(np.log(variances) + data**2 / variances).sum(1) / 2
        return float(sizes[evidence.argmax()]), float(evidence.max() - evidence[0])

    def resolved(self, size: float) -> Array:
        """(N,): the share of each cell's variance that the data explain. It adds up to the same count."""
        root = shifted_root(self._gram, size**-2)
        return joined(
            self._comm, (solve_triangular(root, self._part, lower=True, check_finite=False) ** 2).sum(0)
        )
