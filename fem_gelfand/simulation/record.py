"""Measurements from a known coefficient."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.experiment import SAMPLES, sampling_times, sensor_grid
from fem_gelfand.problem.instrument import Instrument
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.settings import check_choice, check_count
from fem_gelfand.runtime.parallel import library_call
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.field import SETUPS, field
from fem_gelfand.simulation.recording import Recording
from fem_gelfand.simulation.spectral_recording import SpectralRecording

if TYPE_CHECKING:
    from fem_gelfand.fem.body import BodyLike


def simulate(
    coefficient: Coefficient,
    *,
    kind: str = "heat",
    noise: float = 0.0,
    seed: int = 0,
    source: ArrayLike | None = None,
    points: ArrayLike | None = None,
    times: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    pulse_width: float = 0.02,
    setup: str = "exact",
    diffusivity: ArrayLike | None = None,
    background: ArrayLike | None = None,
    speed: ArrayLike | None = None,
    amplitude: float = 1.0,
    instrument: Instrument | None = None,
    body: "BodyLike | None" = None,
    leakage: float | None = None,
    regions: ArrayLike | None = None,
    quiet: bool = False,
    comm: MPI.Comm | None = None,
) -> Measurements:
    """Solve the forward problem, and record it. Collective: every rank gets the record.

    Args:
        kind: "heat" for u_t = DΔu + (b + a)u, or "wave" for U_tt = c²ΔU + aU.
        noise: σ of the factor 1 + σζ on each sample, with ζ uniform on [-1, 1].
        source: (n,), or (S, n) for a survey. By default the coefficient's, or else one prism length below
            `lower` on every axis.
        points: Sensors (P, n) on the prism or outside it: by default the coefficient's, or else a grid of
            20 a side. Those on the face of largest x1 also record the x1-derivative, if the instrument is
            ideal and there is no body.
        times: By default 800 (heat) or 1,600 (wave) steps of 0.005. The heat field is 0 until t = 0.
        frequencies: In place of `times`, for waves or in a body. `noise` is then the relative standard
            deviation of each part of a value, and the instrument's `gains` are complex: one for each
            frequency and source, and in a body for each sensor too.
        pulse_width: For waves, the standard deviation in time of the source's Gaussian pulse.
        setup: "exact" for a point source in free space, which heat solves by finite elements on a ball too
            large to echo. For heat, "mesh" is the same, and "paper" is the paper's mollified source.
        diffusivity, background, leakage: D, b and a body's κ. By default the coefficient's.
        regions: The numbers of a body's physical groups, if D or b has a value for each.
        speed: c around the prism: by default that on the boundary of the coefficient's `speed`, or 1. Or
            cell values of c(x), which replace the coefficient's.
        amplitude: The source's strength.
        instrument: By default an ideal one.
        body: A gmsh geometry or mesh, or a DOLFINx mesh, that bounds the medium.
    """
    instrument = Instrument() if instrument is None else instrument
    given = {"diffusivity": diffusivity, "background": background, "leakage": leakage, "speed": speed}
    given |= {"regions": regions}
    medium: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    _check_options(coefficient, kind, seed, setup, instrument, noise)
    _check_medium(kind, setup, medium | ({} if coefficient.speed is None else {"speed": None}), body)
    if kind == "wave" and np.size(medium.get("speed", ())) != 1:
        coefficient = replace(coefficient, speed=medium.get("speed", coefficient.speed))
        medium["speed"] = coefficient.speed_around()
    if frequencies is not None and kind == "heat" and body is None:
        raise InputError("`frequencies` are simulated for waves or in a body only. Give `times`.")
    if coefficient.d is not None and body is None:
        raise InputError("The coefficient's `d` changes the diffusivity, which needs a `body`. Give one.")
    if kind == "heat":
        keys = "diffusivity", "background", "leakage", "regions"
        medium = {key: getattr(coefficient, key) for key in keys} | medium
        if (body is None) != (medium["leakage"] is None):
            raise InputError("A `body` and its `leakage` go together. Give both, or neither.")
    # A blank record refuses bad numbers before the solve.
    blank = Measurements(
        kind,
        **_layout(coefficient, source, points, _axis(kind, times, frequencies), body, instrument),
        **medium,
        noise=None if instrument.counts else noise,
        pulse_width=pulse_width if kind == "wave" and frequencies is None else None,
        amplitude=amplitude,
        noise_model=instrument.noise_model if frequencies is None else "gaussian",
        response_times=instrument.response_times,
        response=instrument.response,
        gate=instrument.gate,
        period=instrument.period,
    )
    recording = (SpectralRecording if blank.by_frequency else Recording)(instrument, blank, seed)
    with library_call(comm) as comm, (progress := Progress(comm, quiet)).phase(f"simulating {kind} data"):
        solve = partial(field, experiment=blank, setup=setup, body=body, comm=comm, progress=progress)
        if blank.neumann is None:
            means = {"dirichlet": recording.means(partial(solve, coefficient))}
        else:
            both = np.split(solve(coefficient, blank.times), [len(blank.points)], 2)
            means = dict(zip(("dirichlet", "neumann"), both, strict=True))
        if instrument.reference:
            empty = partial(solve, replace(coefficient, a=0 * coefficient.a, speed=None, d=None))
            means["reference"] = recording.means(lambda t: empty(t)[..., : len(blank.points)])
    traces: dict[str, Any] = dict(zip(means, recording.noisy(*means.values()), strict=True))
    traces["dirichlet"][np.isnan(blank.stacked("dirichlet"))] = np.nan
    traces = {key: values if blank.source.ndim == 2 else values[0] for key, values in traces.items()}
    return replace(blank, **traces | recording.stated(), amplitude=1.0 if instrument.counts else amplitude)


def _axis(kind: str, times: ArrayLike | None, frequencies: ArrayLike | None) -> dict[str, Array]:
    if frequencies is None:
        return {"times": checks.times(_first(times, sampling_times(kind)))}
    if times is not None:
        raise InputError("Both `times` and `frequencies` are given. Keep one.")
    return {"frequencies": checks.vector("frequencies", frequencies)}


def _layout(
    coefficient: Coefficient,
    source: ArrayLike | None,
    points: ArrayLike | None,
    axis: dict[str, Array],
    body: "BodyLike | None",
    instrument: Instrument,
) -> dict[str, Any]:
    """The arrays of a blank record."""
    prism = coefficient.prism
    source, points = _first(source, coefficient.source), _first(points, coefficient.points)
    if body is None:
        origin = checks.source(_first(source, prism.lower - prism.length), prism)
        sensors = sensor_grid(prism) if points is None else checks.sensors("points", points, prism)
    elif source is None or points is None:
        raise InputError("In a body there are no default sources or sensors. Give `source` and `points`.")
    else:
        origin = checks.positions(source, prism.dim)
        sensors = checks.sensors("points", points, prism, in_body=True)
    off = np.maximum(abs(sensors[:, 0] - prism.upper[0]), prism.distance(sensors))
    face = sensors[(off <= 1e-9 * prism.length) & (body is None and instrument.is_ideal and "times" in axis)]
    (t,) = axis.values()
    limits.check_record(len(t), len(sensors) + len(face), origin.size // prism.dim)
    limits.check_experiment(origin.size // prism.dim, prism.sides)

    def zeros(places: Array) -> Array:
        return np.zeros((*origin.shape[:-1], len(t), len(places)))

    geometry = {"lower": prism.lower, "upper": prism.upper, "source": origin, "points": sensors}
    return geometry | axis | {"dirichlet": zeros(sensors), "neumann_points": face, "neumann": zeros(face)}


def _check_options(
    coefficient: Coefficient, kind: str, seed: int, setup: str, instrument: Instrument, noise: float
) -> None:
    if not isinstance(coefficient, Coefficient):
        raise InputError(
            f"`simulate` was given a {type(coefficient).__name__}. "
            "Give it a Coefficient, as `letter` and `load_coefficient` return."
        )
    if not isinstance(instrument, Instrument):
        raise InputError(f"`instrument` is a {type(instrument).__name__}. Give an Instrument.")
    check_choice("kind", kind, *SAMPLES)
    check_choice("setup", setup, *SETUPS)
    check_count("seed", seed, 0)
    if not 0 <= checks.number("noise", noise) < 1:
        raise InputError(f"`noise` is {noise:g}. Give a fraction from 0 to below 1: 0.01 for 1%.")
    if instrument.counts and (noise or kind != "heat"):
        raise InputError("`counts` are for heat, and bring their own noise. Leave out `noise`, or `counts`.")


def _check_medium(kind: str, setup: str, medium: dict[str, Any], body: "BodyLike | None") -> None:
    if setup != "exact" and (kind != "heat" or body is not None):
        raise InputError(f'The set-up "{setup}" makes heat data only, and in no body. Leave it out.')
    if kind != "heat" and body is not None:
        raise InputError("A `body` is for heat only: waves travel in an unbounded medium. Leave it out.")
    for key in medium:
        if (key == "speed") != (kind == "wave"):
            raise InputError(f"`{key}` does not apply to {kind} data. Leave it out.")


def _first(*choices: Any) -> Any:
    return next((choice for choice in choices if choice is not None), None)
