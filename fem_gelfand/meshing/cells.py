"""A body's mesh as plain arrays, and what every source of one is held to."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError

SHAPES = {2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}
MOST_CELLS = {2: 200_000, 3: 1_000_000}
"""Each rank factorises the whole body. At these counts that takes several GB."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Lagrange cells of one shape and degree, in DOLFINx's order of nodes.

    Attributes:
        nodes: (N, n).
        cells: (C, nodes of a cell). Until it is made `conforming`, a cell is listed for each of its groups.
        labels: (C,): the number of each cell's physical group, or 0.
        names: Of the groups that have one, by number.
        variant: Where the nodes lie in a cell of degree 3 or more: a name in `basix.LagrangeVariant`.
        ours: Whether we meshed it.
    """

    nodes: Array
    cells: Array
    labels: Array
    shape: str
    degree: int = 1
    names: Mapping[int, str] = field(default_factory=dict)
    variant: str = "equispaced"
    ours: bool = False
    warnings: tuple[str, ...] = ()


def in_plane(nodes: Array, dim: int) -> Array:
    """Nodes with the record's number of coordinates."""
    if not np.isfinite(nodes).all():
        raise InputError("The body has coordinates that are not finite. Export it again.")
    if nodes.shape[1] > dim and np.ptp(nodes[:, dim]) > 1e-4 * np.ptp(nodes, axis=0).max():
        raise InputError(
            "The body is a surface in 3-D, but the record is 2-D. Put it in the plane of x1 and x2."
        )
    return nodes[:, :dim].copy()


def check_dimension(found: int, dim: int) -> None:
    if found != dim:
        raise InputError(
            f"The body has dimension {found}, but the record is {dim}-D. "
            f"Give a {'surface' if dim == 2 else 'volume'}."
        )


def check_shape(shape: str, dim: int) -> None:
    if shape not in SHAPES[dim]:
        raise InputError(f"The body's cells are of the kind {shape}. Give {' or '.join(SHAPES[dim])} cells.")


def check_count(count: float, dim: int, verb: str = "has") -> None:
    if count > MOST_CELLS[dim]:
        raise InputError(
            f"The body {verb} {count:,.0f} cells, over the limit of {MOST_CELLS[dim]:,} in {dim}-D. "
            "Check its units, leave out fine detail, shrink the box, or give a coarser mesh."
        )
