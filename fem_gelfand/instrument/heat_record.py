"""From heat measurements to their traces."""

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import InputError
from fem_gelfand.instrument.calibration import Calibration, calibrate, outliers, size_of
from fem_gelfand.instrument.empty import log_heat
from fem_gelfand.instrument.noise import noise_levels
from fem_gelfand.instrument.roughness import TINY
from fem_gelfand.instrument.surface import Surface
from fem_gelfand.instrument.traces import Record, Traces, surface_fit
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.time_modes import TimeModes

LEAST_NOISE = 1e-6
"""Noise-free data get this standard deviation in z, so that weights are finite."""
LARGEST_LOG = 3.0
"""The record is cut where |z| outgrows this. Beyond, one eigenfunction drowns all else."""
FEWEST_TIMES = 4
FEWEST_SENSORS = 4
GEOMETRY = "the source's position, the sensors' positions, `diffusivity` or the zero of time is wrong"


def heat_traces(
    data: Measurements,
    fit_amplitude: bool = False,
    first_time: float = 0.0,
    faulty: tuple[Array, ...] | None = None,
) -> Traces:
    """Prepare heat data, without the samples before `first_time`.

    Args:
        faulty: Marks the Dirichlet and the Neumann sensors to leave out.
    """
    length = data.prism.length
    prism = data.prism.dimensionless(data.source)
    sigma, floor, neumann_floor = noise_levels(data)
    variance = sigma**2 / 3 + LEAST_NOISE**2
    live = _live(data.dirichlet, faulty[0] if faulty else False)
    rows = np.flatnonzero((data.times > 0) & (data.times >= first_time))
    u, points = data.dirichlet[np.ix_(rows, live)], data.points[live] - data.source
    times, distances = data.times[rows] * data.diffusivity / length**2, np.linalg.norm(points, axis=1)
    log_u0 = log_heat(data, data.times[rows, None], distances)

    # Clear of the floor, the logarithm is usable; the mean of ln(1 + σζ) is -σ²/6.
    clear = u > max(5 * floor, TINY)
    _check_enough(clear, len(data.points))
    z = np.where(clear, np.log(np.where(clear, u, 1)) - log_u0 + sigma**2 / 6, 0)
    weights = clear / (variance + (floor / np.where(clear, u, 1)) ** 2)
    modes = _modes(prism, times[-1])
    glitches = outliers(modes, times, z, weights)
    u[glitches], clear[glitches], weights[glitches] = np.nan, False, 0
    found = calibrate(modes, times, z, weights, fit_amplitude)
    if (count := _moderate(z - found.offset - found.drift / times[:, None], clear)) < len(times):
        rows, times, u, log_u0 = rows[:count], times[:count], u[:count], log_u0[:count]
        z, weights, clear, modes = z[:count], weights[:count], clear[:count], _modes(prism, times[-1])
        found = calibrate(modes, times, z, weights, fit_amplitude)
    warnings = _miscalibration(found, distances / length, fit_amplitude)
    correction = found.offset + found.drift / times[:, None]
    z, log_u0 = z - correction * clear, log_u0 + correction

    size = size_of(z, weights)
    if floor > 0:
        # Near the floor the logarithm is biased or undefined: linearise it about a smooth fit.
        for _ in range(3):
            fit = modes(times) @ modes.fit(times, z, weights, size).T
            inverse = np.exp(np.minimum(-log_u0 - fit, np.log(1e3 / floor)))
            seen = np.isfinite(u) & (floor * inverse < 100) & (u > -10 * floor)
            weights = seen / (variance + (floor * inverse) ** 2)
            z = np.where(seen & ~(clear & (floor * inverse < 0.01)), fit + u * inverse - 1, z)
    dirichlet = Record(points / length, z, weights)

    neumann = Record(np.zeros((0, prism.dim)), z[:, :0], weights[:, :0])
    coupling = reference = neumann.values
    # With the geometry in doubt, u at the Neumann sensors is unknown.
    if data.neumann is not None and data.neumann_points is not None and not found.drift.any():
        live = _live(data.neumann, faulty[1] if faulty else False)
        points, surface = data.neumann_points[live] - data.source, Surface(prism, prism.counts(12, least=3))
        on_surface = surface_fit(surface, modes, times, dirichlet, size)
        reference = modes(times) @ (surface.interpolation(points / length) @ on_surface).T
        log_u = (
            log_heat(data, data.times[rows, None], np.linalg.norm(points, axis=1)) + found.offset + reference
        )
        slopes = data.neumann[np.ix_(rows, live)] * length
        neumann, coupling = _neumann(
            points / length, slopes, log_u, modes, times, variance, neumann_floor * length, size
        )
    if glitches.any():
        warnings.append(f"{glitches.sum()} samples lie far off their traces and were left out.")
    free = fit_amplitude or found.offset != 0
    return Traces(
        prism, times, modes, dirichlet, neumann, coupling, reference, size, found.offset, sigma, floor,
        found.drift_variance, free, tuple(warnings),
    )  # fmt: skip


def _neumann(
    points: Array,
    slopes: Array,
    log_u: Array,
    modes: TimeModes,
    times: Array,
    variance: float,
    floor: float,
    size: float,
) -> tuple[Record, Array]:
    """The record and the coupling of `Traces`, from u_x1 and the estimate of ln u."""
    seen = np.isfinite(slopes) & (log_u > np.log(floor / 1e3 + TINY)) & ((slopes != 0) | (floor > 0))
    scale, empty = times[:, None] * np.exp(-np.where(seen, log_u, 0)), -points[:, 0] / 2
    with np.errstate(over="ignore"):
        values = np.where(seen, np.where(seen, slopes, 0) * scale - empty, 0).clip(-1e6, 1e6)
    coupling = np.broadcast_to(empty, values.shape)
    for _ in range(2):
        # Where the flux changes sign its estimate is unsure, so it earns no unbounded weight.
        weights = seen / (variance * (coupling**2 + 0.05**2) + (floor * scale) ** 2)
        weights[outliers(modes, times, values, weights)] = 0
        coupling = empty + modes(times) @ modes.fit(times, values, weights, 3 * size).T
    return Record(points, values, weights), coupling


def _modes(prism: Prism, duration: float) -> TimeModes:
    # Rays from a distant source cross the prism quickly, and diffuse sideways later.
    reach = float(np.linalg.norm(prism.lower + prism.upper)) / 2
    return TimeModes(duration, min(0.02 * max(reach / 2.3, 0.5), duration / 2))


def _live(values: Array, faulty: Array | bool) -> Array:
    return np.flatnonzero(np.isfinite(values).any(0) & np.logical_not(faulty))


def _check_enough(clear: Array, sensors: int) -> None:
    if clear.shape[1] < FEWEST_SENSORS:
        raise InputError(
            f"Only {clear.shape[1]} of {sensors} sensors are usable, and the inversion needs "
            f"{FEWEST_SENSORS}. `fem-gelfand inspect` says what is wrong with the others."
        )
    if (heard := clear.any(1).sum()) < FEWEST_TIMES:
        raise InputError(
            f"Only {heard} times have a positive sample above the noise floor, and the inversion needs "
            f"{FEWEST_TIMES}. Check the sign of `dirichlet`, `noise_floor` and the first time, or record "
            "for longer."
        )


def _moderate(z: Array, clear: Array) -> int:
    """How many of the first times to keep."""
    heard = np.flatnonzero(clear.any(1))
    mean = (abs(z) * clear).sum(1)[heard] / clear.sum(1)[heard]
    last = max(int(np.flatnonzero(mean <= LARGEST_LOG).max(initial=0)), min(3 * FEWEST_TIMES, len(heard)) - 1)
    return len(z) if last == len(heard) - 1 else int(heard[last]) + 1


def _miscalibration(found: Calibration, distances: Array, fit_amplitude: bool) -> list[str]:
    """Warnings of a geometry or an amplitude that the early samples contradict."""
    error = rms(np.sqrt(np.maximum(distances**2 - 4 * found.drift, 0)) - distances)
    start = "The data cannot be fitted as stated: "
    if found.drift.any():
        fact = f"{start}the arrival times misplace the sensors by {100 * error:.3g}% of the prism's size."
        if error > 0.5:
            raise InputError(f"{fact} Likely causes: {GEOMETRY}. Check them and their units; see `inspect`.")
        verdict = "do not trust the picture" if error > 0.02 else "the picture loses some detail"
        return [f"{fact} Likely causes: {GEOMETRY}. The traces were corrected for it, but {verdict}."]
    if found.offset and not fit_amplitude:
        return [
            f"{start}they are {np.exp(found.offset):.4g} times what the source gives. Likely causes: "
            "`amplitude` or the sensors' gain is wrong. The amplitude was fitted, as with --fit-amplitude."
        ]
    return []
