"""Stage 1: choose the weights, and minimise the functional."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.convexification import start as starts
from fem_gelfand.convexification.boundary import loosened, survey_data
from fem_gelfand.convexification.coverage import bridging_variance, obstacle, surrounded
from fem_gelfand.convexification.descent import SAFE_ALPHA, descend
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.mismatch import amplification
from fem_gelfand.fem.line import kronecker
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.progress import Progress

NOISE_WEIGHT = 3.0
"""α/ν over the relative variance of the data. It was chosen on the letters, where 2 to 4 score alike."""
LEAST_ALPHA = {2: 2e-9, 3: 2e-8}
"""For noise-free data, by dimension: the discretisation has an error of its own."""
COARSE_NODES = {2: 20, 3: 9}
"""A far start is brought home on no finer a grid. Finer ones have false minima, with spikes a cell wide."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The answer of stage 1, on the nodes of a uniform grid, the same on every rank."""

    a: Array
    gradient_norms: list[float]
    summary: dict[str, Any]

    def warnings(self) -> tuple[str, ...]:
        if self.summary.get("false_minimum"):
            return ("Stage 1 ended in a false minimum. Try another seed, or the Coons start.",)
        return () if self.summary["converged"] else ("Stage 1 stopped short of its minimum.",)

    def on_cells(self, cells: Sequence[int]) -> Array:
        """Interpolated at the centres of another uniform grid."""
        hats = [
            np.maximum(1 - abs((np.arange(n)[:, None] + 0.5) / n * (nodes - 1) - np.arange(nodes)), 0)
            for n, nodes in zip(cells, self.a.shape, strict=True)
        ]
        return kronecker(hats, self.a)


def convexify(
    sources: Sequence[TraceFits],
    settings: Convexification,
    start: str,
    seed: int,
    checkpoint: Checkpoint,
    comm: MPI.Comm,
    progress: Progress,
) -> Estimate:
    """Run stage 1, unless the checkpoint holds its answer. Collective.

    Raises:
        InputError: If `coverage.obstacle` finds one.
    """
    if "convex_a" not in checkpoint.state:
        functional, chosen = build_functional(sources, settings, comm)
        norms: list[float] = []
        is_far = start != "coons"
        if is_far and settings.nodes > (nodes := COARSE_NODES[sources[0].prism.dim]):
            coarse = replace(settings, nodes=nodes)
            values, norms = _from_afar(functional, sources, coarse, seed, progress)
            is_far = False
        else:
            values = starts.far(functional, seed) if is_far else starts.coons(functional)
        with temporaries() as keep:
            x = keep(keep(functional).vector(values))
            more, converged = descend(functional, x, settings, is_far, progress)
            norms += more
            if converged and start != "coons" and _is_false_minimum(functional, x, settings, progress):
                chosen["false_minimum"], converged = True, False
            report = json.dumps(chosen | {"iterations": len(norms) - 1, "converged": converged})
            checkpoint.update(convex_a=functional.coefficient(x), convex_norms=norms, convex_summary=report)
    state = checkpoint.state
    return Estimate(
        state["convex_a"], state["convex_norms"].tolist(), json.loads(str(state["convex_summary"]))
    )


def _from_afar(
    fine: Functional, sources: Sequence[TraceFits], settings: Convexification, seed: int, progress: Progress
) -> tuple[Array, list[float]]:
    """A start for `fine`: the minimiser on a coarse grid, from a far start. Also its gradient norms."""
    with temporaries() as keep:
        coarse = keep(build_functional(sources, settings, fine.comm)[0])
        x = keep(coarse.vector(starts.far(coarse, seed)))
        norms = descend(coarse, x, settings, True, progress)[0]
        return starts.prolonged(coarse, x.array_r, fine), norms


def _is_false_minimum(
    functional: Functional, x: PETSc.Vec, settings: Convexification, progress: Progress
) -> bool:
    """Whether the Coons start leads to a lower J than `x` has."""
    with temporaries() as keep:
        near, gradient = keep(functional.vector(starts.coons(functional))), keep(x.duplicate())
        descend(functional, near, settings, False, progress)
        return functional(x, gradient) > 1.01 * functional(near, gradient) + 1e-20


def build_functional(
    sources: Sequence[TraceFits], settings: Convexification, comm: MPI.Comm
) -> tuple[Functional, dict[str, Any]]:
    """The functional of the sources that are `surrounded`, and the values chosen for the open settings."""
    if not (used := [loosened(traces) for traces in surrounded(sources)]):
        raise InputError(f"Stage 1 does not apply: {obstacle(sources)}.")
    prism, modes, nu = used[0].prism, used[0].modes, settings.neumann_weight
    levels = Levels(settings.time_levels, modes.duration, 4 * modes.onset)
    shares, noise = _weigh(used, levels)
    alpha = settings.alpha or min(nu * noise, SAFE_ALPHA)
    cells = prism.counts(settings.nodes - 1, least=3)
    boundaries = survey_data(used, cells, levels.times, settings.flux, comm)
    functional = Functional(boundaries, shares, levels, settings.carleman_exponent, alpha, nu, comm)
    return functional, {
        "alpha": float(alpha),
        "strictness": functional.strictness,
        "neumann_weight": float(nu),
        "time_levels": len(levels.times),
        "nodes": [count + 1 for count in cells],
        "sources": len(used),
    }


def _weigh(sources: Sequence[TraceFits], levels: Levels) -> tuple[Array, float]:
    """The shares (sources, levels) of the mismatch, by their precision; and the α/ν for the noise they leave.

    α balances that noise against |∇a|², whose size only the signal's can tell.
    """
    signal, t, count = np.mean([traces.size**2 for traces in sources]), levels.times, len(levels.times)
    noise = (
        NOISE_WEIGHT
        * np.array([traces.variance(t) * amplification(traces.prism, t) for traces in sources])
        / signal
    )
    least = np.array([[LEAST_ALPHA[traces.prism.dim] + bridging_variance(traces)] for traces in sources])
    shares = 1 / (noise + least / (count * levels.weights))
    shares /= shares.sum()
    # The sources average their noise, but not the errors of the grid and between the sensors.
    return shares, float((count * shares**2 * noise + shares * least).sum())
