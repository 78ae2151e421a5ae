"""An estimate of stage 2's memory, before any is taken."""

from math import prod

from mpi4py import MPI

from fem_gelfand.forward.model import Model
from fem_gelfand.inference.posterior import DRAWS
from fem_gelfand.runtime.memory import LIBRARIES, Need, require

USUAL_MODES = {2: 300, 3: 1000}
"""By dimension, at 1% noise. Their true number is known only after the compression."""
A_CURVE = 5
"""Modes, at most about."""
VECTORS, MATRICES = 80, 20
"""In double precision: of the parameters, and of modes by modes."""


def check_memory(
    images: int, cells: tuple[int, ...], nodes: float, record: tuple[int, ...], model: Need, comm: MPI.Comm
) -> Need:
    """Refuse a job that a machine cannot hold. Collective.

    The ranks divide the Jacobian, its copies and its sketch. Each holds the record and the error bars.

    Args:
        nodes: Of the model along a unit length, if it sees the images through those alone; or infinity.
        record: The shape of the samples, (..., times, sensors).
        model: What the model itself takes, if that is much.
    """
    dim, samples, curves = len(cells), prod(record), prod(record) // record[-2]
    modes = min(USUAL_MODES[dim], A_CURVE * curves)
    sketch = modes * max(Model.surplus * modes, 3 * curves)

    def need(side: float) -> Need:
        return model + Need(
            LIBRARIES + 8 * (3 * samples + MATRICES * modes**2 + (DRAWS + VECTORS) * images * side**dim),
            4 * (3 * modes * images * min(side, nodes + 1) ** dim + 3 * sketch),
        )

    side = prod(cells) ** (1 / dim)
    return require(need, side, range(round(side), 3, -1), "ask for `--cells {}`", comm)
