"""fem-gelfand invert"""

import math
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import fem_gelfand as fg
from fem_gelfand.base.errors import InputError
from fem_gelfand.cli import body, settings
from fem_gelfand.cli.parser import count
from fem_gelfand.cli.session import Session
from fem_gelfand.io.folder import VECTORS, claimed
from fem_gelfand.optics import light_speed
from fem_gelfand.problem.result import features_in_words, fit_in_words, regions_in_words
from fem_gelfand.runtime.installation import MissingDependencyError, SetupError

CHECKPOINT = "checkpoint.npz"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help="a .npz, .csv or .mat measurement file")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the result")
    add("--min", type=float, metavar="A", help="a lower bound on a in stage 2, in the data's units")
    add("--max", type=float, metavar="A", help="an upper bound on a")
    add("--prior", choices=("tv", "smooth"), help="of stage 2: tv, the default, keeps edges")
    add(
        "--images",
        nargs="+",
        metavar="NAME",
        help="the fields to fit: a, speed (waves), diffusivity (a body)",
    )
    body.add_flags(add)
    add("--refractive-index", type=float, metavar="N", help="of a body: write and draw μa and μs′ too")
    add(
        "--light-speed",
        type=float,
        metavar="C",
        help="in a vacuum; by default in the units that `leakage` shows",
    )
    add("--no-refine", action="store_true", help="stop after stage 1")
    add(
        "--scheme", choices=("regular", "printed"), default="regular", help="printed: the paper's, as printed"
    )
    add("--start", choices=("coons", "random"), default="coons", help="the first guess of stage 1")
    add("--seed", type=count, default=0, metavar="N", help="the seed of the random start")
    add("--fit-amplitude", action="store_true", help="fit the source's strength, which is not known")
    add("--no-screening", action="store_true", help="keep the curves and samples that look broken")
    add("--vector", choices=VECTORS, help="also write the picture in this format")
    add("--resume", action="store_true", help="go on from the checkpoint in DIR")
    add("-q", "--quiet", action="store_true", help="print warnings and errors only")
    groups: dict[str, Any] = {
        "stage 1: convexification": fg.Convexification,
        "stage 2: refinement": fg.Refinement,
    }
    with suppress(MissingDependencyError):
        groups["--scheme printed"] = fg.Printed
    settings.add_flags(parser, groups)
    parser.epilog = "PETSc's options, such as -tao_monitor, may follow."


def run(arguments: Namespace, session: Session) -> int:
    from fem_gelfand.runtime.parallel import on_root  # noqa: I001  (says how to get a missing solver)
    from fem_gelfand.result import early_drawing, save_result
    from mpi4py import MPI

    chosen, folder = _settings(arguments), arguments.output
    bounds = _bounds(arguments)
    data = on_root(MPI.COMM_WORLD, lambda: fg.load(arguments.data))
    _check_apart(arguments.data, folder)
    if (index := arguments.refractive_index) is not None:
        light_speed(index, data.leakage, arguments.light_speed)
    elif arguments.light_speed is not None:
        raise InputError("--light-speed serves --refractive-index. Give that too.")
    regular = arguments.scheme == "regular"
    if bounds != (None, None) and (arguments.no_refine or not regular):
        session.warn("--min and --max bind stage 2, which will not run.")
    session.after_stop = "Add --resume to the same command to go on." if regular else ""
    with ExitStack() as stack:
        on_root(MPI.COMM_WORLD, lambda: stack.enter_context(claimed(folder)))
        draw = (
            stack.enter_context(early_drawing(data.prism.dim, MPI.COMM_WORLD.size)) if session.root else None
        )
        result = _invert(data, bounds, arguments, chosen)
        result = result if index is None else result.in_optics(index, arguments.light_speed)
        save_result(result, folder, draw=draw, vector=arguments.vector)
    if not arguments.quiet:
        session.say("\n".join(_report(result, folder, arguments.fit_amplitude)))
    for text in result.warnings:
        session.warn(text)
    if not result.converged:
        raise fg.ConvergenceError(
            f"The solve did not converge. Its last iterate is saved in {folder}; do not rely on it. "
            "Check the data with `fem-gelfand inspect`, or raise --max-iterations or --max-steps."
        )
    return 0


def _invert(
    data: "fg.Measurements",
    bounds: tuple[float | None, float | None],
    arguments: Namespace,
    chosen: dict[str, Any],
) -> "fg.Result":
    checkpoint = arguments.output / CHECKPOINT
    try:
        return fg.invert(
            data,
            bounds=bounds,
            prior=arguments.prior or "tv",
            images=arguments.images and ",".join(arguments.images).split(","),
            body=body.given(arguments),
            refine=not arguments.no_refine,
            scheme=arguments.scheme,
            start=arguments.start,
            seed=arguments.seed,
            fit_amplitude=arguments.fit_amplitude,
            screen=not arguments.no_screening,
            checkpoint=checkpoint,
            resume=arguments.resume,
            quiet=arguments.quiet,
            **chosen,
        )
    except InputError as error:
        if isinstance(error, SetupError) or str(error).startswith((str(checkpoint), str(arguments.body))):
            raise
        raise InputError(f"{arguments.data}: {error}") from error


def _settings(arguments: Namespace) -> dict[str, Any]:
    """The settings of the stages that will run. A flag of any other is refused."""
    classes = {"convexification": fg.Convexification, "refinement": fg.Refinement, "printed": fg.Printed}
    given = {name: settings.given(arguments, kind) for name, kind in classes.items()}
    if arguments.prior and (arguments.no_refine or arguments.scheme == "printed"):
        raise InputError("--prior is for stage 2, which will not run. Leave it out.")
    if arguments.scheme == "printed":
        running, reason = ["printed"], "does not apply to --scheme printed"
        given["run"] = {
            name: True for name in ("fit_amplitude", "no_screening", "resume") if getattr(arguments, name)
        }
    else:
        running = ["convexification"] if arguments.no_refine else ["convexification", "refinement"]
        reason = "applies to --scheme printed only"
    for group, values in given.items():
        for name in values:
            if not any(name in given[stage] for stage in running):
                if group == "refinement" and arguments.no_refine:
                    reason = "is for stage 2, which --no-refine leaves out"
                raise InputError(f"{settings.flag(name)} {reason}. Leave it out.")
    return {stage: classes[stage](**given[stage]) for stage in running}


def _bounds(arguments: Namespace) -> tuple[float | None, float | None]:
    low = -math.inf if arguments.min is None else arguments.min
    high = math.inf if arguments.max is None else arguments.max
    if not low < high:
        raise InputError(f"--min {low:g} is not below --max {high:g}. Give bounds that leave room for a.")
    return (low if low > -math.inf else None), (high if high < math.inf else None)


def _check_apart(data: Path, folder: Path) -> None:
    if data.resolve() in [(folder / name).resolve() for name in ("result.npz", CHECKPOINT)]:
        raise InputError(f"{data}: The output would replace this file. Rename it, or choose another folder.")


def _report(result: "fg.Result", folder: Path, fitted_amplitude: bool) -> list[str]:
    lines = fit_in_words(result) + features_in_words(result) + regions_in_words(result)
    if fitted_amplitude and result.summary.get("amplitude") is not None:
        lines.append(f"Fitted amplitude: {result.summary['amplitude']:.6g}.")
    cells = " x ".join(map(str, result.a.shape))
    for name in result.summary.get("images", ["a"]) + ["absorption", "reduced_scattering"] * (
        result.absorption is not None
    ):
        image = getattr(result, name)
        lines.append(f"{name} runs from {image.min():.4g} to {image.max():.4g} on {cells} cells.")
    picture = folder / "result.png"
    return [*lines, f"Saved in {folder}." + (f" The picture is {picture}." if picture.exists() else "")]
