"""Stage 1: minimise the functional from the start that is asked for."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification import start as starts
from fem_gelfand.convexification.descent import descend
from fem_gelfand.convexification.objective import Objective
from fem_gelfand.fem.line import kronecker
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.progress import Progress

COARSE_NODES = {2: 20, 3: 9}
"""A far start first converges on no finer a box. Finer ones have false minima, with spikes a cell wide."""
STOPPED_SHORT = "Stage 1 stopped short of its minimum."


@dataclass(frozen=True, eq=False)
class Estimate:
    """The answer of stage 1, on the nodes of a uniform grid, the same on every rank."""

    a: Array
    gradient_norms: list[float]
    summary: dict[str, Any]

    def warnings(self) -> tuple[str, ...]:
        if self.summary.get("false_minimum"):
            return ("Stage 1 ended in a false minimum. Try another seed, or the Coons start.",)
        return () if self.summary["converged"] else (STOPPED_SHORT,)

    def on_cells(self, cells: Sequence[int]) -> Array:
        return on_cells(self.a, cells)


def on_cells(a: Array, cells: Sequence[int]) -> Array:
    """From the nodes of a uniform grid to the centres of another."""
    hats = [
        np.maximum(1 - abs((np.arange(n)[:, None] + 0.5) / n * (nodes - 1) - np.arange(nodes)), 0)
        for n, nodes in zip(cells, a.shape, strict=True)
    ]
    return kronecker(hats, a)


def convexify(
    sources: Sequence[TraceFits],
    prism: Prism,
    settings: Convexification,
    start: str,
    seed: int,
    checkpoint: Checkpoint,
    comm: MPI.Comm,
    progress: Progress,
) -> Estimate:
    """Run stage 1, unless the checkpoint holds its answer. `prism` is in the data's units. Collective."""
    if "convex_a" not in checkpoint.state:
        with temporaries() as keep:
            norms, is_far = list[float](), start != "coons"
            objective = keep(Objective(sources, prism, settings, comm, by_sources=not is_far))
            if is_far and objective.domain == "box" and settings.nodes > COARSE_NODES[prism.dim]:
                coarse = keep(
                    Objective(sources, prism, replace(settings, nodes=COARSE_NODES[prism.dim]), comm)
                )
                x = keep(coarse.engine.vector(starts.far(coarse, seed)))
                norms = descend(coarse, x, settings, True, progress)[0]
                values, is_far = starts.prolonged(coarse, x, objective), False
            else:
                values = starts.far(objective, seed) if is_far else objective.engine.start
            x = keep(objective.engine.vector(values))
            more, converged = descend(objective, x, settings, is_far, progress)
            norms += more
            summary = objective.summary(x) | {"iterations": len(norms) - 1, "converged": converged}
            if converged and start != "coons" and _is_false_minimum(objective, x, settings, progress):
                summary |= {"false_minimum": True, "converged": False}
            a = objective.coefficient(x)
            checkpoint.update(convex_a=a, convex_norms=norms, convex_summary=json.dumps(summary))
    state = checkpoint.state
    return Estimate(
        state["convex_a"], state["convex_norms"].tolist(), json.loads(str(state["convex_summary"]))
    )


def _is_false_minimum(
    objective: Objective, x: PETSc.Vec, settings: Convexification, progress: Progress
) -> bool:
    """Whether the default start leads to a lower J than `x` has."""
    engine = objective.engine
    with temporaries() as keep:
        near, gradient = keep(engine.vector(engine.start)), keep(x.duplicate())
        descend(objective, near, settings, False, progress)
        return engine(x, gradient) > 1.01 * engine(near, gradient) + 1e-20
