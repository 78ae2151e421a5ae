"""An estimate of the memory that a body's model takes, once its mesh is known."""

from fem_gelfand.fem.cholesky import SHARED_FROM
from fem_gelfand.forward.body import ROW_BYTES
from fem_gelfand.forward.body_plan import Plan
from fem_gelfand.runtime.memory import LIBRARIES, Need, require

CELL = 1300
"""Bytes: of the mesh, the matrices and the images' projection."""
FILL = {2: (16, 1.1), 3: (10, 4 / 3)}
"""By dimension: the Cholesky factor of n unknowns has about c nᵖ entries."""
CONTOUR, POINTS = 24, {2: 6, 3: 14}
"""About how many points s a record in time takes; and by dimension, the points of a cell that rows read."""


def check_memory(plan: Plan) -> Need:
    """Refuse a body that a machine cannot hold. Collective."""
    dim, layout, count = plan.prism.dim, plan.layout, plan.body.cell_count
    fibres = int(layout.measured.any(0).sum() + layout.measured.any(1).sum())
    points = CONTOUR if layout.frequencies is None else len(layout.frequencies)

    def need(cells: int) -> Need:
        cubes, degree = plan.cubes * cells / count, plan.degree(room=count / cells)
        unknowns = cubes * degree**dim
        factor = 8 * FILL[dim][0] * unknowns ** FILL[dim][1]
        fields = fibres * unknowns * 8 * (plan.window.steps + 3 * points)
        rows = 8 * fibres * points * (1 + dim) * POINTS[dim] * cells
        own = LIBRARIES + CELL * cells + rows * (rows < ROW_BYTES)
        return Need(own + factor, fields) if unknowns < SHARED_FROM else Need(own, fields + factor)

    fewer = (int(float(f"{count * 0.8**i:.2g}")) for i in range(1, 30) if count * 0.8**i > 100)
    return require(need, count, fewer, "give a mesh of {:,} cells", plan.comm) + Need(-LIBRARIES, 0)
