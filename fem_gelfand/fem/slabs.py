"""A tensor grid's values, shared among the ranks in slabs across x1."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.runtime.parallel import share


def to_petsc(rows: sparse.sparray, columns: tuple[int, int], comm: MPI.Comm) -> PETSc.Mat:
    """A distributed matrix from each rank's `rows`; `columns` is the local and the global count."""
    rows = sparse.csr_array(rows)
    rows.sum_duplicates()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), columns), csr=csr, comm=comm)


class Slabs:
    """Grid nodes in C order. A rank owns the `planes` of the first axis, which may be none."""

    def __init__(self, comm: MPI.Comm, shape: Sequence[int]) -> None:
        self.comm, self.shape = comm, tuple(shape)
        self._planes = [share(self.shape[0], rank, comm.size) for rank in range(comm.size)]
        self.planes = self._planes[comm.rank]
        self.local_shape = (self.planes.stop - self.planes.start, *self.shape[1:])
        self.size, self.local_size = prod(self.shape), prod(self.local_shape)
        self.first = self.planes.start * prod(self.shape[1:])

    def restricted(self, factors: Sequence[Array]) -> list[Array]:
        """One array an axis, with the first cut to this rank's planes."""
        return [factors[0][self.planes], *factors[1:]]

    def columns(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The columns that belong to this rank's nodes."""
        return matrix[:, self.first : self.first + self.local_size]

    def kronecker_sum(self, factors: Sequence[Array]) -> sparse.csr_array:
        """This rank's rows of A1 ⊗ I ⊗ I + I ⊗ A2 ⊗ I + I ⊗ I ⊗ A3."""
        terms = []
        for axis, factor in enumerate(factors):
            parts = [factor if i == axis else np.eye(n) for i, n in enumerate(self.shape)]
            matrices = map(sparse.coo_array, self.restricted(parts))
            terms.append(reduce(lambda a, b: sparse.kron(a, b, "coo"), matrices).tocsr())
        return sum(terms[1:], terms[0])

    def to_pencils(self, slab: Array) -> Array:
        """From (batch, owned planes, rest) to (batch, all planes, this rank's share of the rest)."""
        if self.comm.size == 1:
            return slab
        shares = [share(slab.shape[2], rank, self.comm.size) for rank in range(self.comm.size)]
        width = shares[self.comm.rank].stop - shares[self.comm.rank].start
        shapes = [(len(slab), planes.stop - planes.start, width) for planes in self._planes]
        return np.concatenate(self._exchange([slab[:, :, part] for part in shares], shapes), 1)

    def from_pencils(self, pencils: Array, rest: int) -> Array:
        """The inverse of `to_pencils`."""
        if self.comm.size == 1:
            return pencils
        shares = [share(rest, rank, self.comm.size) for rank in range(self.comm.size)]
        shapes = [(len(pencils), self.local_shape[0], part.stop - part.start) for part in shares]
        return np.concatenate(self._exchange([pencils[:, planes] for planes in self._planes], shapes), 2)

    def _exchange(self, parts: list[Array], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        """Send one part to each rank, and receive one of the given shape from each."""
        received, requests = list(parts), []
        sent = {rank: np.ascontiguousarray(p) for rank, p in enumerate(parts) if rank != self.comm.rank}
        for rank, part in sent.items():
            received[rank] = np.empty(shapes[rank], part.dtype)
            requests += [self.comm.Irecv(received[rank], rank), self.comm.Isend(part, rank)]
        MPI.Request.Waitall(requests)
        return received
