"""Our own communicator, work that one rank does for all, and sums over ranks."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from threadpoolctl import threadpool_limits

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError, InputError

S = TypeVar("S")
T = TypeVar("T")


def _free(_comm: MPI.Comm, _key: int, ours: Any) -> None:
    if ours is not True:
        ours.Free()


# The key under which a communicator holds our duplicate of it. A duplicate holds True.
_DUPLICATE = MPI.Comm.Create_keyval(delete_fn=_free)


@contextmanager
def library_call(comm: MPI.Comm | None = None) -> Iterator[MPI.Comm]:
    """What every public function that computes or communicates runs in. Collective; calls may nest.

    Gives our duplicate of `comm`, or of the world, on which no message can be taken for the caller's. It is
    made once and freed with `comm`, so an object may keep it from call to call.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        what = "null or freed" if comm == MPI.COMM_NULL else f"of type {type(comm).__name__}"
        raise InputError(f"`comm` is {what}. Give an mpi4py communicator that holds this rank, or None.")
    ours: Any = comm.Get_attr(_DUPLICATE)
    if ours is None:
        ours = comm.Dup()
        ours.Set_attr(_DUPLICATE, True)
        comm.Set_attr(_DUPLICATE, ours)
    # The ranks are the parallelism; threads beside them only contend for the cores.
    with threadpool_limits(1):
        yield comm if ours is True else ours


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0. Every rank gets its value or its exception, so that none hangs."""
    if comm.size == 1:
        return work()
    value, failure = None, None
    if comm.rank == 0:
        try:
            value = work()
        except Exception as error:
            failure = error
    # A blocking call would spin, and take a core from the work.
    waiting = comm.Ibarrier()
    while not waiting.Test():
        time.sleep(0.0005)
    # pkl5 sends arrays without copying them, and beyond 2 GB.
    received, shared = pkl5.Intracomm(comm).bcast((value, failure))
    if shared is not None:
        raise failure or shared
    return received


@contextmanager
def together(comm: MPI.Comm, failures: type[Exception] = ConvergenceError) -> Iterator[None]:
    """For work that the ranks do apart: if it fails on one, all raise. Collective."""
    failure = None
    try:
        yield
    except failures as error:
        failure = error
    for shared in comm.allgather(failure):
        if shared is not None:
            raise shared


def divided(comm: MPI.Comm, work: Callable[[S], T], items: Iterable[S]) -> list[T]:
    """`map`, with the items shared out. Every rank gets all the values, or the first exception."""
    items = list(items)
    if comm.size == 1:
        return [work(item) for item in items]
    with together(comm, Exception):
        mine = [work(item) for item in items[share(len(items), comm.rank, comm.size)]]
    return [value for part in comm.allgather(mine) for value in part]


def total(comm: MPI.Comm, part: Array) -> Array:
    """The sum of an array over the ranks, on every rank."""
    if comm.size == 1:
        return part
    whole = np.empty(part.shape, part.dtype)
    comm.Allreduce(np.ascontiguousarray(part), whole)
    return whole


def joined(comm: MPI.Comm, part: Array) -> Array:
    """The ranks' arrays one after the other along the first axis, on every rank."""
    if comm.size == 1:
        return part
    lengths = np.array(comm.allgather(len(part)))
    whole = np.empty((lengths.sum(), *part.shape[1:]), part.dtype)
    comm.Allgatherv(np.ascontiguousarray(part), (whole, lengths * int(np.prod(part.shape[1:]))))
    return whole


def among_joined(comm: MPI.Comm, count: int) -> slice:
    """Where this rank's `count` items lie in what `joined` gives."""
    first = sum(comm.allgather(count)[: comm.rank])
    return slice(first, first + count)


def share(count: int, rank: int, size: int) -> slice:
    """One rank's part of `count` items."""
    return slice(count * rank // size, count * (rank + 1) // size)


def blocks(count: int, size: int) -> Iterator[slice]:
    """`count` items, `size` at a time."""
    return (slice(first, min(first + size, count)) for first in range(0, count, size))
