"""What a Jacobian in units of the noise can tell of a coefficient whose cells vary by a given size."""

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.runtime.parallel import joined, share, total


def singular_system(part: Array, comm: MPI.Comm) -> tuple[Array, Array]:
    """The squared singular values, largest first, and the left vectors, from each rank's columns."""
    powers, left = np.linalg.eigh(total(comm, part @ part.T))
    return np.maximum(powers[::-1], 1e-16 * powers[-1]), np.ascontiguousarray(left[:, ::-1])


class Spectrum:
    """The singular values of an (m, N) Jacobian that every rank holds.

    The figures are those of a linear model with independent Gaussian cells of standard deviation `size`.
    Making one is collective, and so are `resolved` and `estimate`.

    Attributes:
        powers: The squared singular values, largest first.
        left: The left singular vectors, as columns.
    """

    def __init__(self, jacobian: Array, comm: MPI.Comm) -> None:
        self.jacobian, self._comm = jacobian, comm
        self._part = part = jacobian[:, share(jacobian.shape[1], comm.rank, comm.size)]
        self.powers, self.left = singular_system(part, comm)

    def determined(self, size: float) -> float:
        """The number of modes that stand above the noise."""
        return float((self.powers * self._inverse(size)).sum())

    def resolved(self, size: float) -> Array:
        """(N,): the share of each cell's variance that the data explain. It adds up to `determined`."""
        return joined(self._comm, self._inverse(size) @ (self.left.T @ self._part) ** 2)

    def estimate(self, data: Array, size: float) -> Array:
        """The most likely cell values behind `data`, (batch, m)."""
        return joined(self._comm, ((self._inverse(size) * (data @ self.left)) @ self.left.T @ self._part).T).T

    def _inverse(self, size: float) -> Array:
        return size**2 / (1 + size**2 * self.powers)
