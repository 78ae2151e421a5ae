"""An estimate of stage 2's memory, before any is taken."""

from math import prod

from mpi4py import MPI

from fem_gelfand.forward.model import Model
from fem_gelfand.inference.posterior import DRAWS
from fem_gelfand.runtime.memory import LIBRARIES, Need, refusal, tightest_machine

USUAL_MODES = {2: 300, 3: 900}
"""By dimension, at 1% noise. Their true number is known only after the compression."""
VECTORS = 60
"""Of the parameters in double precision, which ADMM and the steps hold."""


def footprint(parameters: float, dim: int, record: tuple[int, ...]) -> Need:
    """The ranks divide the Jacobian, its copies and its sketch. Each holds the record and the error bars.

    Args:
        record: The shape of the samples, (..., times, sensors).
    """
    modes, samples = USUAL_MODES[dim], prod(record)
    sketch = modes * max(Model.surplus * modes, 3 * samples / record[-2])
    return Need(
        LIBRARIES + 2 * 8 * samples + (4 * DRAWS + 8 * VECTORS) * parameters,
        3 * 4 * modes * parameters + 2 * 8 * sketch,
    )


def check_memory(images: int, cells: tuple[int, ...], record: tuple[int, ...], comm: MPI.Comm) -> Need:
    """Refuse a job that a machine cannot hold. Collective."""
    dim, machine = len(cells), tightest_machine(comm)

    def fits(count: float) -> bool:
        return footprint(images * count, dim, record).of(machine[0], comm.size) <= machine[1]

    need = footprint(images * prod(cells), dim, record)
    if not fits(prod(cells)):
        fewer = (side for side in range(round(prod(cells) ** (1 / dim)), 3, -1) if fits(side**dim))
        raise refusal(need, comm.size, machine, next(fewer, None))
    return need
