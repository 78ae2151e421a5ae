"""Whether the machines can hold a job."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_gelfand.base.errors import InputError

GIGABYTE = 1e9
LIBRARIES = 3e8
"""Bytes of a rank that has loaded DOLFINx and solved a small problem."""


@dataclass(frozen=True)
class Need:
    """Bytes: of each rank, whatever their number; and of what the ranks divide among them."""

    own: float
    divided: float

    def __add__(self, other: "Need") -> "Need":
        return Need(self.own + other.own, self.divided + other.divided)

    def of(self, some: int, ranks: int) -> float:
        """What `some` of so many `ranks` need together."""
        return some * (self.own + self.divided / ranks)


def machine_bytes() -> float:
    """This machine's memory, or what a container or a batch system allows of it."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition(":")[2].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(float(Path(f"/sys/fs/cgroup{folder}/memory.max").read_text()))
    return min(limits)


def tightest_machine(comm: MPI.Comm) -> tuple[int, float]:
    """The ranks and the bytes of the machine that has the fewest bytes a rank. Collective."""
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    mine = neighbours.Get_size(), machine_bytes()
    neighbours.Free()
    return min(comm.allgather(mine), key=lambda machine: machine[1] / machine[0])


def require(
    need: Callable[[Any], Need], size: Any, smaller: Iterable[int], remedy: str, comm: MPI.Comm
) -> Need:
    """The `need` of a job of some `size`. Collective.

    Args:
        smaller: Other sizes, falling.
        remedy: Words that ask for one of them, with `{}` in its place.

    Raises:
        InputError: If a machine cannot hold it, with the size or the number of machines that would do.
    """
    (here, limit), found = tightest_machine(comm), need(size)
    if found.of(here, comm.size) <= limit:
        return found
    fitting = (remedy.format(x) for x in smaller if need(x).of(here, comm.size) <= limit)
    remedies = list(islice(fitting, 1))
    if (room := limit - here * found.own) > 0:
        machines = int(found.divided // room) + 1
        remedies.append(f"run {machines * here} ranks on {machines} such machines")
    else:
        remedies.append("run fewer ranks on a machine" if here > 1 else "use a larger machine")
    raise InputError(
        f"This job needs about {found.of(here, comm.size) / GIGABYTE:.3g} GB on a machine that has "
        f"{limit / GIGABYTE:.3g} GB. To make it fit, {', or '.join(remedies)}."
    )
