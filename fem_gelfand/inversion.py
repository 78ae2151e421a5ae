"""The inversion, from measurements to a result."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from fem_gelfand.base.errors import InputError
from fem_gelfand.base.limits import check_grids
from fem_gelfand.convexification.stage import convexify
from fem_gelfand.instrument.preparation import prepare
from fem_gelfand.paper.settings import Printed
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.result import Result
from fem_gelfand.problem.settings import Convexification, Refinement, check_bounds, check_choice, check_count
from fem_gelfand.refinement.stage import refine as refine_stage
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.parallel import on_root
from fem_gelfand.runtime.progress import Progress

CELLS = {2: 40, 3: 20}


def invert(
    data: Measurements,
    *,
    bounds: tuple[float | None, float | None] = (None, None),
    refine: bool = True,
    scheme: str = "regular",
    start: str = "coons",
    seed: int = 0,
    fit_amplitude: bool = False,
    convexification: Convexification | None = None,
    refinement: Refinement | None = None,
    printed: Printed | None = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    quiet: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Recover a(x) by convexification, and refine it against the data. Call it on every rank of `comm`.

    Args:
        bounds: The least and the greatest a, in the data's units, or None. They bind stage 2 alone.
        refine: Whether to run stage 2.
        scheme: "regular", or "printed" for the paper's scheme as printed, which is never refined.
        start: The first guess of stage 1: "coons", or "random", drawn with `seed`.
        fit_amplitude: Whether the source's strength is unknown.
        checkpoint: A file in which to keep finished work; with `resume` the run goes on from it.

    Raises:
        InputError: The data or the settings cannot be used.
        ConvergenceError: A linear solve failed. A minimiser that stops short shows in `Result.converged`.
    """
    comm = comm or MPI.COMM_WORLD
    progress = Progress(comm, quiet)
    if not isinstance(data, Measurements):
        raise InputError(f"`data` is a {type(data).__name__}. Give Measurements, from `load` or `simulate`.")
    check_choice("scheme", scheme, "regular", "printed")
    check_choice("start", start, "coons", "random")
    check_count("seed", seed, 0)
    limits = check_bounds(bounds)
    convexification, refinement = convexification or Convexification(), refinement or Refinement()
    check_grids(data.prism.dim, convexification.nodes, refinement.cells, convexification.time_levels)
    settings: dict[str, Any] = {
        "bounds": [x if np.isfinite(x) else None for x in limits],
        "refine": bool(refine),
        "start": start,
        "seed": int(seed),
        "fit_amplitude": bool(fit_amplitude),
        "convexification": asdict(convexification),
        "refinement": asdict(refinement),
    }
    # The ranks are the parallelism; threads beside them only contend for the cores.
    with threadpool_limits(1):
        if scheme == "printed":
            from fem_gelfand.paper.scheme import invert_printed

            return invert_printed(data, printed or Printed(), start, seed, comm, progress)

        store = Checkpoint(checkpoint, data, settings, resume, comm)
        with progress.phase("preparing the data"):
            prepared = on_root(comm, lambda: prepare(data, fit_amplitude, convexification.first_time))
        with progress.phase("stage 1: convexification"):
            estimate = convexify(
                [prepared.traces.fits()], convexification, start, seed, store, comm, progress
            )
        cells = data.prism.counts(refinement.cells or CELLS[data.prism.dim], least=4)
        a_convex = estimate.on_cells(cells) * prepared.unit
        summary = {"scheme": scheme, "kind": data.kind, "settings": settings, "ranks": comm.size}
        summary |= prepared.summary() | {"convexification": estimate.summary, "seconds": progress.seconds}
        converged, warnings = estimate.summary["converged"], prepared.warnings + estimate.warnings()
        axes, norms = tuple(data.prism.centres(cells)), tuple(estimate.gradient_norms)
        result = Result(axes, a_convex, a_convex, None, norms, summary, converged, warnings)
        if refine:
            with progress.phase("stage 2: refinement"):
                result = refine_stage(result, prepared, limits, refinement, store, comm, progress)
        return result
