"""The printed scheme from measurements to a result."""

from dataclasses import asdict

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.errors import InputError
from fem_gelfand.paper.boundary import above_floor, printed_system
from fem_gelfand.paper.functional import Functional
from fem_gelfand.paper.settings import Printed
from fem_gelfand.paper.solve import solve
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.wave.transform import wave_to_heat

EXPECTATION = (
    "This is the paper's scheme as printed, kept for comparison. In our tests it does not recover a: with "
    "the paper's parameters it returns values of order 10,000 even for an empty prism, because its time "
    "grid cannot follow ∂t ln u near ε (docs/paper.md). It is not refined, and uses no bounds and no "
    "fitted amplitude. Use the regular scheme for a reconstruction."
)


def invert_printed(
    data: Measurements, settings: Printed, start: str, seed: int, comm: MPI.Comm, progress: Progress
) -> Reconstruction:
    """Minimise the printed functional and apply the recovery formula. Collective.

    Args:
        start: "coons" is the paper's; "random" adds a smooth function, drawn with `seed`, to it.
    """
    repairs, data = data.repairs, _as_in_the_paper(data)
    with progress.phase("printed scheme"):
        heat = wave_to_heat(data) if data.kind == "wave" else data
        system = printed_system(above_floor(heat), settings)
        with Functional(system, settings, comm) as functional:
            functional.assign(system.start(seed if start == "random" else None))
            run = solve(functional, settings, progress)
            v = functional.solution()
        a = system.grid.cell_means(system.coefficient(v)) * heat.diffusivity / heat.prism.length**2

    end, iterations, norm = float(system.levels.times[-1]), len(run.values) - 1, run.gradient_norms[-1]
    warnings = [EXPECTATION, *repairs]
    if end < settings.final_time and not np.isclose(end, settings.final_time):
        warnings.append(f"The record is short, so T is {end:.3g} and not {settings.final_time:g}.")
    if not run.stopped:
        warnings.append(
            f"The minimiser did not converge: after {iterations} iterations the gradient norm is "
            f"{norm:.3g}, and the stopping rule asks for {settings.tolerance:g}."
        )
    summary = {
        "scheme": "printed",
        "printed": asdict(settings)
        | {"final_time": end, "iterations": iterations, "functional": run.values[-1], "gradient_norm": norm},
        "seconds": dict(progress.seconds),
    }
    axes = tuple(data.prism.centres(a.shape))
    verdict = tuple(run.gradient_norms), summary, run.stopped, tuple(warnings)
    return Reconstruction(axes, a, a, None, *verdict, data.sources, data.points)


def _as_in_the_paper(data: Measurements) -> Measurements:
    """The plain record of one source, or a refusal of what the paper's experiment does not have."""
    foreign = {
        f"{len(data.sources)} sources": len(data.sources) > 1,
        "a body's `leakage`": data.in_body,
        "sensors off the prism": data.has_sensors_outside,
        "counts": data.noise_model == "counts",
    } | {f"a `{key}`": getattr(data, key) is not None for key in ("response", "gate", "reference")}
    if found := [name for name, present in foreign.items() if present]:
        raise InputError(
            "The printed scheme takes one source, sensors on the prism and an ideal recorder, but this "
            f"record has {' and '.join(found)}. Use the regular scheme."
        )
    return data.shot(0)
