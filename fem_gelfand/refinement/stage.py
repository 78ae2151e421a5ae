"""Stage 2: from the result of stage 1 to the refined one, in the user's units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_gelfand.instrument.preparation import Prepared
from fem_gelfand.problem.result import Result
from fem_gelfand.problem.settings import Refinement
from fem_gelfand.refinement import trust
from fem_gelfand.refinement.gauss_newton import gauss_newton
from fem_gelfand.refinement.heat import HeatMisfit
from fem_gelfand.refinement.misfit import Misfit
from fem_gelfand.refinement.total_variation import TotalVariation
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.progress import Progress


def refine(
    result: Result,
    prepared: Prepared,
    bounds: tuple[float, float],
    settings: Refinement,
    checkpoint: Checkpoint,
    comm: MPI.Comm,
    progress: Progress,
) -> Result:
    kind = result.summary["kind"]
    prism, unit, cells = prepared.traces.prism, prepared.unit, result.a.shape
    misfits: Sequence[Misfit]
    if prepared.waves is not None:
        from fem_gelfand.refinement.wave import wave_misfits

        misfits = wave_misfits(prepared.waves, prism, cells, comm, progress)
    else:
        misfits = [
            HeatMisfit(
                prepared.traces, cells, prepared.traces.free_amplitude, comm, progress, checkpoint.state
            )
        ]
    limits = (bounds[0] / unit, bounds[1] / unit)
    # Where the data determine hundreds of modes, more of them concern cells that the prior holds at zero.
    share = 2.0 if kind == "heat" and prism.dim == 2 else 1.0
    prior = TotalVariation(prism.sides, cells, limits, comm)
    start = np.zeros(cells) if settings.from_zero else result.a / unit
    try:
        refined, steps = gauss_newton(misfits, start, prior, settings, share, checkpoint, progress)
    finally:
        for misfit in misfits:
            misfit.destroy()

    report = {
        "weight": refined.weight / refined.noise**2,
        "steps": steps,
        "converged": refined.settled,
        "cells": list(cells),
    }
    summary: dict[str, Any] = result.summary | {"refinement": report, "fit": trust.fit(refined)}
    if isinstance(misfits[-1], HeatMisfit):
        summary["amplitude"] *= float(np.exp(misfits[-1].offset))
    warnings = [*result.warnings, *trust.misfit_warnings(refined, limits, kind)]
    if not refined.settled:
        warnings.append(f"Stage 2 had not settled after {steps} steps.")
    return replace(
        result,
        a=(refined.a * unit).clip(*bounds),
        resolution=trust.resolution(refined, prism) * prepared.length,
        summary=summary,
        converged=result.converged and refined.settled,
        warnings=tuple(warnings),
    )
