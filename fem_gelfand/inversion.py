"""The inversion, from measurements to a result."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.errors import InputError
from fem_gelfand.base.limits import check_grids
from fem_gelfand.convexification.stage import Estimate, convexify
from fem_gelfand.inference import stage, trust
from fem_gelfand.inference.gauss_newton import GaussNewton
from fem_gelfand.inference.least_squares import LeastSquares
from fem_gelfand.inference.priors import Bounds, Penalty, prior_name
from fem_gelfand.paper.settings import Printed
from fem_gelfand.parts.parts import Parts
from fem_gelfand.parts.pick import check_record, pick_parts
from fem_gelfand.problem.first_guess import Start, first_guess, start_name
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.problem.settings import Convexification, Refinement, check_bounds, check_choice, check_count
from fem_gelfand.result import Result
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.parallel import library_call
from fem_gelfand.runtime.progress import Progress


def invert(
    data: Measurements,
    *,
    bounds: tuple[float | None, float | None] = (None, None),
    prior: str | Penalty = "tv",
    body: Any = None,
    refine: bool = True,
    scheme: str = "regular",
    start: Start = "coons",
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
        prior: "tv" keeps edges, "smooth" does not; or an object with `value(a)` and `gradient(a)`.
        body: For heat in a bounded body: a gmsh geometry or mesh file, or a DOLFINx mesh.
        refine: Whether to run stage 2.
        scheme: "regular", or "printed" for the paper's scheme as printed, which is never refined.
        start: The first guess of stage 1: "coons", or "random", drawn with `seed`. Or cell values
            of a, or a `Result`: stage 2 then starts from those, and stage 1 is skipped.
        fit_amplitude: Leave the source's strength free, even if the data do not contradict the stated one.
        checkpoint: A file in which to keep finished work; with `resume` the run goes on from it.

    Raises:
        InputError: The data or the settings cannot be used.
        ConvergenceError: A linear solve failed. A minimiser that stops short shows in `Result.converged`.
    """
    check_record(data)
    check_choice("scheme", scheme, "regular", "printed")
    check_count("seed", seed, 0)
    limits = check_bounds(bounds)
    convexification, refinement = convexification or Convexification(), refinement or Refinement()
    check_grids(data.prism.dim, convexification.nodes, refinement.cells, convexification.time_levels)
    named = start_name(start, refine and scheme == "regular" and not refinement.from_zero)
    settings: dict[str, Any] = {
        "bounds": [x if np.isfinite(x) else None for x in limits],
        "prior": prior_name(prior),
        "refine": bool(refine),
        "start": named,
        "seed": int(seed),
        "fit_amplitude": bool(fit_amplitude),
        "convexification": asdict(convexification),
        "refinement": asdict(refinement),
    }
    with library_call(comm) as comm:
        progress = Progress(comm, quiet)
        if scheme == "printed":
            from fem_gelfand.paper.scheme import invert_printed

            if body is not None:
                raise InputError("The printed scheme is for an unbounded medium. Leave out the body.")
            return Result.of(invert_printed(data, printed or Printed(), named, seed, comm, progress))

        with progress.phase("preparing the data"):
            first_time = convexification.first_time
            parts = pick_parts(data, body, refinement.cells, fit_amplitude, first_time, comm, progress)
        store = Checkpoint(checkpoint, data, settings | parts.identity, resume, comm)
        solver = LeastSquares(parts.prior(prior), _within(parts, limits), comm)
        result = _blank(data, parts, {"settings": settings, "ranks": comm.size, "seconds": progress.seconds})
        if (guess := first_guess(start, data.prism, parts.cells)) is not None:
            result = replace(result, a=guess)
        if not (reason := parts.why_no_convexification() if guess is None else "a first guess is given"):
            with progress.phase("stage 1: convexification"):
                estimate = convexify(parts.fits, convexification, named, seed, store, comm, progress)
            result = _convexified(result, estimate, parts)
        elif refine:
            progress.say(f"stage 1 is skipped: {reason}")
            result.summary["convexification"] = {"skipped": reason}
        else:
            raise InputError(f"Stage 1 does not apply: {reason}. Let stage 2 run, which needs no stage 1.")
        if refine:
            with progress.phase("stage 2: refinement"):
                a = np.zeros(parts.cells) if refinement.from_zero else result.a / parts.record.unit
                method = GaussNewton(solver, refinement.weight, parts.shares, comm)
                refined = stage.refine(parts.bands, a, method, refinement.max_steps, store, progress)
                result = _refined(result, refined, parts, limits)
        return Result.of(result)


def _within(parts: Parts, limits: tuple[float, float]) -> Bounds:
    """The bounds without units. Outside a body they hold a at 0."""
    low, high = (x / parts.record.unit for x in limits)
    if parts.body is None:
        return low, high
    return np.where(parts.body.inside, low, 0.0), np.where(parts.body.inside, high, 0.0)


def _blank(data: Measurements, parts: Parts, run: dict[str, Any]) -> Reconstruction:
    places = ((x - data.sources[0]) / data.prism.length for x in (data.sources, data.points))
    run = run | {"unused": parts.record.survey.unused(*places)}
    return Reconstruction(
        tuple(data.prism.centres(parts.cells)),
        np.zeros(parts.cells),
        summary={"scheme": "regular", "kind": data.kind} | parts.record.summary | parts.summary | run,
        warnings=(*data.repairs, *parts.record.warnings, *parts.warnings),
        sources=data.sources,
        points=data.points,
        body=parts.body,
    )


def _convexified(result: Reconstruction, estimate: Estimate, parts: Parts) -> Reconstruction:
    a = estimate.on_cells(parts.cells) * parts.record.unit
    return replace(
        result,
        a=a,
        a_convex=a,
        gradient_norms=tuple(estimate.gradient_norms),
        summary=result.summary | {"convexification": estimate.summary},
        converged=estimate.summary["converged"],
        warnings=result.warnings + estimate.warnings(),
    )


def _refined(
    result: Reconstruction, refined: stage.Refined, parts: Parts, limits: tuple[float, float]
) -> Reconstruction:
    last, inside = refined.iterate, True if parts.body is None else parts.body.inside
    resolved = last.spectrum.resolved(last.size).reshape(parts.cells)
    figures, instrument = trust.fit(refined, resolved), trust.instrument(refined)
    report = {
        "weight": last.weight / last.noise**2,
        "steps": refined.steps,
        "converged": last.settled,
        "cells": list(parts.cells),
    }
    summary: dict[str, Any] = result.summary | {
        "refinement": report,
        "fit": figures,
        "instrument": instrument,
    }
    summary["amplitude"] *= trust.amplitude_factor(refined)
    warnings = trust.warnings(
        refined, figures, trust.pinned_share(last.a, _within(parts, limits)), parts.medium
    )
    warnings += parts.doubts(last.a)
    if not last.settled:
        warnings.append(f"Stage 2 had not settled after {refined.steps} steps.")
    return replace(
        result,
        a=np.where(inside, (last.a * parts.record.unit).clip(*limits), 0.0),
        resolution=trust.resolution(resolved, parts.record.survey.prism) * result.prism.length,
        summary=summary,
        converged=result.converged and last.settled,
        warnings=(*result.warnings, *warnings),
    )
