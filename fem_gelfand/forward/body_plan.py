"""From an experiment in a body to its discretisation: the times, the mesh and the degree."""

from dataclasses import dataclass
from math import factorial

import numpy as np
from mpi4py import MPI
from scipy.spatial.distance import cdist

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.body import Body, BodyLike, load_body
from fem_gelfand.forward.body_diffusion import Diffusion, Window
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.problem.prism import Prism

ARRIVAL = 12
"""A curve begins when r²/4Dt has fallen to this. It is then below 1e-3 of its peak."""
WIDEST = 5000
"""The greatest ratio of the last time to the first."""
DEGREE = {2: 4, 3: 3}
UNKNOWNS = {2: 60_000, 3: 160_000}
"""A factorisation of so many takes seconds. The degree is lowered to stay within them."""
# On the disc and the block of docs/bodies.md, these gave the least error for the time.
GROWTH = {2: 0.35, 3: 0.5}
CELLS_IN_BOX = {2: 14, 3: 5}
CELLS_BETWEEN_FIBRES = {2: 6, 3: 13}


@dataclass(frozen=True, eq=False)
class Plan:
    """An experiment in a body, without units.

    Attributes:
        unit: D/L²: the user's a for a dimensionless a of 1, and the dimensionless time for a time of 1.
        leakage: κL/D.
        background: b over `unit`.
    """

    body: Body
    prism: Prism
    window: Window
    unit: float
    leakage: float
    background: float
    comm: MPI.Comm

    def degree(self, more: int = 0, room: float = 1.0) -> int:
        """`DEGREE` + `more`, or the highest from 2 that gives no more than `room` times `UNKNOWNS`."""
        dim, shape = self.prism.dim, self.body.mesh.topology.cell_name()
        cubes = self.body.cell_count / (factorial(dim) if shape in ("triangle", "tetrahedron") else 1)
        return int(np.clip((room * UNKNOWNS[dim] / cubes) ** (1 / dim), 2, DEGREE[dim] + more))

    def diffusion(self, degree: int) -> Diffusion:
        return Diffusion(self.body, degree, self.leakage, self.window, self.comm)


def plan(
    body: BodyLike | None,
    prism: Prism,
    sources: Array,
    points: Array,
    measured: Array,
    times: tuple[float, float],
    medium: tuple[float, float, float | None],
    comm: MPI.Comm,
    scale: float = 1.0,
) -> Plan:
    """Collective. The arguments are in the user's units.

    Args:
        measured: (S, P): which curves matter.
        times: The first and the last time since the pulse that matter.
        medium: The diffusivity, the background and the leakage.
        scale: A factor on the size of the cells, where we make the mesh.
    """
    (diffusivity, background, leakage), dim = medium, prism.dim
    if body is None:
        raise InputError(
            "`leakage` is stated, so the medium is a bounded body. Give it with --body, or `body=`."
        )
    if leakage is None:
        raise InputError(
            "A body needs `leakage`, the κ of D ∂u/∂n + κu = 0 on its surface. State it; 0 insulates."
        )
    nearest = cdist(sources, points)[measured].min()
    first = min(max(nearest**2 / (4 * ARRIVAL * diffusivity), times[0], times[1] / WIDEST), times[1] / 10)
    # A sensor beside its source sees the spread that the pulse has at the first time.
    nearest = max(nearest, np.sqrt(16 * diffusivity * first))

    fibres = np.r_[sources, points]
    span = Prism(np.minimum(prism.lower, fibres.min(0)), np.maximum(prism.upper, fibres.max(0)))
    # At its peak, a long curve's field falls by e over this length.
    decay = np.sqrt(diffusivity / -background) if background < 0 else np.inf
    in_box, across = prism.length / CELLS_IN_BOX[dim], span.length / CELLS_IN_BOX[dim]
    in_span = np.clip(1.5 * decay, across / 2, across)
    at_fibres = min(nearest / CELLS_BETWEEN_FIBRES[dim], in_span / 3)
    sizes = (scale * x for x in (at_fibres, in_box, in_span, GROWTH[dim]))
    found = load_body(body, sources, points, Grading(fibres, prism, span, *sizes), comm)

    unit = diffusivity / prism.length**2
    window, kappa = Window(first * unit, times[1] * unit), leakage * prism.length / diffusivity
    return Plan(found, prism.dimensionless(sources[0]), window, unit, kappa, background / unit, comm)
