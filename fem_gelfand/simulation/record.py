"""Measurements from a known coefficient."""

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.experiment import SAMPLES, sampling_times, sensor_grid
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.settings import check_choice, check_count
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.heat import ball_traces
from fem_gelfand.simulation.mollified import mollified_traces
from fem_gelfand.simulation.wave import wave_traces


def simulate(
    coefficient: Coefficient,
    *,
    kind: str = "heat",
    noise: float = 0.0,
    seed: int = 0,
    source: ArrayLike | None = None,
    points: ArrayLike | None = None,
    times: ArrayLike | None = None,
    pulse_width: float = 0.02,
    setup: str = "exact",
    quiet: bool = False,
    comm: MPI.Comm | None = None,
) -> Measurements:
    """Solve the forward problem, with unit diffusivity or speed. Collective: every rank gets the record.

    Args:
        kind: "heat" for u_t = Δu + au, or "wave" for U_tt = ΔU + aU.
        noise: σ of the factor 1 + σζ on each sample, with ζ uniform on [-1, 1].
        source: By default the coefficient's, or else one prism length below `lower` on every axis.
        points: Sensors (P, n) on the boundary: by default the coefficient's, or else a grid of 20 a side.
            Those on the face of largest x1 also record the x1-derivative.
        times: By default 800 (heat) or 1,600 (wave) steps of 0.005. The heat field is 0 until t = 0.
        pulse_width: For waves, the standard deviation in time of the source's Gaussian pulse.
        setup: "exact" for a point source in free space; "paper" for the paper's mollified source in a
            bounded ball (heat only).
    """
    comm = comm or MPI.COMM_WORLD
    _check_options(coefficient, kind, seed, setup)
    prism = coefficient.prism
    origin = checks.source(_first(source, coefficient.source, prism.lower - prism.length), prism)
    points = coefficient.points if points is None else points
    sensors = sensor_grid(prism) if points is None else checks.sensors("points", points, prism)
    t = checks.times(_first(times, sampling_times(kind)))
    face = sensors[np.abs(sensors[:, 0] - prism.upper[0]) <= 1e-9 * prism.length]
    limits.check_record(len(t), len(sensors) + len(face))
    width = pulse_width if kind == "wave" else None

    def record(dirichlet: Array, neumann: Array) -> Measurements:
        geometry = prism.lower, prism.upper, origin, sensors, t
        return Measurements(kind, *geometry, dirichlet, face, neumann, noise, pulse_width=width)

    # A blank record refuses a bad noise level or pulse before the solve.
    dirichlet, neumann = np.zeros((len(t), len(sensors))), np.zeros((len(t), len(face)))
    blank = record(dirichlet, neumann)
    progress = Progress(comm, quiet)
    with progress.phase(f"simulating {kind} data"):
        if blank.pulse_width is not None:
            traces = wave_traces(coefficient, origin, sensors, face, t, blank.pulse_width, comm, progress)
            dirichlet, neumann = traces
        else:
            solve = mollified_traces if setup == "paper" else ball_traces
            lit = t > 0
            dirichlet[lit], neumann[lit] = solve(coefficient, origin, sensors, face, t[lit], comm, progress)
    rng = np.random.default_rng(seed)
    return record(*(g * (1 + noise * rng.uniform(-1, 1, g.shape)) for g in (dirichlet, neumann)))


def _check_options(coefficient: Coefficient, kind: str, seed: int, setup: str) -> None:
    if not isinstance(coefficient, Coefficient):
        raise InputError(
            f"`simulate` was given a {type(coefficient).__name__}. "
            "Give it a Coefficient, as `letter` and `load_coefficient` return."
        )
    check_choice("kind", kind, *SAMPLES)
    check_choice("setup", setup, "exact", "paper")
    check_count("seed", seed, 0)
    if setup == "paper" and kind != "heat":
        raise InputError("The paper's set-up makes heat data only. Leave it out for waves.")


def _first(*choices: ArrayLike | None) -> ArrayLike:
    return next(choice for choice in choices if choice is not None)
