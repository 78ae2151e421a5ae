"""The inversion, from measurements to a result."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.errors import InputError
from fem_gelfand.base.limits import check_grids
from fem_gelfand.convexification.stage import Estimate, convexify
from fem_gelfand.convexification.weight import described
from fem_gelfand.inference.admm import Admm
from fem_gelfand.inference.footprint import check_memory
from fem_gelfand.inference.gauss_newton import GaussNewton
from fem_gelfand.inference.priors import Penalty, prior_name
from fem_gelfand.inference.stage import Stage2
from fem_gelfand.paper.settings import Printed
from fem_gelfand.parts.parts import Parts
from fem_gelfand.parts.pick import check_images, check_record, pick_parts
from fem_gelfand.problem.first_guess import Start, first_guess, start_name
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.problem.settings import Convexification, Refinement, check_bounds, check_choice, check_count
from fem_gelfand.report import with_errors, with_estimate
from fem_gelfand.result import Result
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.memory import GIGABYTE
from fem_gelfand.runtime.parallel import library_call
from fem_gelfand.runtime.progress import Progress


def invert(
    data: Measurements,
    *,
    bounds: tuple[float | None, float | None] = (None, None),
    prior: str | Penalty = "tv",
    images: Sequence[str] | None = None,
    body: Any = None,
    refine: bool = True,
    scheme: str = "regular",
    start: Start = "coons",
    seed: int = 0,
    fit_amplitude: bool = False,
    screen: bool = True,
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
        images: The fields to fit: "a"; for waves "speed" too, and in a body "diffusivity".
        body: For heat in a bounded body: a gmsh geometry or mesh file, or a DOLFINx mesh.
        refine: Whether to run stage 2.
        scheme: "regular", or "printed" for the paper's scheme as printed, which is never refined.
        start: The first guess of stage 1: "coons", or "random", drawn with `seed`. Or cell values
            of a, or a `Result`: stage 2 then starts from those, and stage 1 is skipped.
        fit_amplitude: Leave the source's strength free, even if the data do not contradict the stated one.
        screen: Whether to leave out the curves and samples that look broken.
        checkpoint: A file in which to keep finished work; with `resume` the run goes on from it.

    Raises:
        InputError: The data or the settings cannot be used.
        ConvergenceError: A linear solve failed. A minimiser that stops short shows in `Result.converged`.
    """
    check_record(data)
    check_choice("scheme", scheme, "regular", "printed")
    check_count("seed", seed, 0)
    limits, images = check_bounds(bounds), check_images(images, data, body)
    if images and "a" not in images and np.isfinite(limits).any():
        warnings.warn("The bounds are those of a, which is not imaged. They are ignored.", stacklevel=2)
    convexification, refinement = convexification or Convexification(), refinement or Refinement()
    check_grids(data.prism.dim, convexification.nodes, refinement.cells, convexification.time_levels)
    named = start_name(start, refine and scheme == "regular" and not refinement.from_zero)
    settings: dict[str, Any] = {
        "bounds": [x if np.isfinite(x) else None for x in limits],
        "prior": prior_name(prior),
        "images": images and list(images),
        "refine": bool(refine),
        "start": named,
        "seed": int(seed),
        "fit_amplitude": bool(fit_amplitude),
        "convexification": described(convexification, data.prism),
        "refinement": asdict(refinement),
    } | ({} if screen else {"screen": False})
    with library_call(comm) as comm:
        progress = Progress(comm, quiet)
        if scheme == "printed":
            from fem_gelfand.paper.scheme import invert_printed

            if body is not None:
                raise InputError("The printed scheme is for an unbounded medium. Leave out the body.")
            return Result.of(invert_printed(data, printed or Printed(), named, seed, comm, progress))

        with progress.phase("preparing the data"):
            first_time = convexification.first_time
            parts = pick_parts(
                data,
                body,
                refinement.cells,
                fit_amplitude,
                first_time,
                comm,
                progress,
                images,
                screen,
                all_at_once=refinement.all_at_once,
            )
        if refine:
            need = check_memory(
                len(parts.images), parts.cells, parts.nodes, data.dirichlet.shape, parts.need, comm
            )
            progress.say(f"stage 2 will need about {need.of(1, comm.size) / GIGABYTE:.1f} GB a rank")
        store = Checkpoint(checkpoint, data, settings | parts.identity, resume, comm)
        subproblem = Admm(parts.priors(prior), parts.bounds(limits))
        result = _blank(data, parts, {"settings": settings, "ranks": comm.size, "seconds": progress.seconds})
        guess = first_guess(start, data.prism, parts.cells, parts.images[0].name)
        if not (reason := "a first guess is given" if guess else parts.why_no_convexification(refine)):
            with progress.phase("stage 1: convexification"):
                estimate = convexify(
                    parts.fits, data.prism, convexification, named, seed, store, comm, progress
                )
            result = _convexified(result, estimate, parts)
        elif refine:
            progress.say(f"stage 1 is skipped: {reason}")
            result.summary["convexification"] = {"skipped": reason}
        else:
            raise InputError(f"Stage 1 does not apply: {reason}. Let stage 2 run, which needs no stage 1.")
        if refine:
            with progress.phase("stage 2: refinement"):
                method = GaussNewton(subproblem, refinement.weight)
                stage = Stage2(method, refinement.max_steps, store, comm, progress)
                found = stage(
                    parts.bands,
                    parts.parameters(
                        {} if refinement.from_zero else guess or parts.first_guess() or {"a": result.a}
                    ),
                )
                result = with_estimate(result, found, parts, subproblem)
            with progress.phase("error bars"):
                result = parts.finish(with_errors(result, found.last, parts, subproblem))
        return Result.of(result)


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
