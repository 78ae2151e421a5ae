"""Heat measurements as the inversion uses them: z = ln(u/u0), without units, with weights."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.empty import log_heat
from fem_gelfand.problem.errors import InputError
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.noise import noise_levels
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.roughness import TINY
from fem_gelfand.problem.surface import Surface
from fem_gelfand.problem.time_modes import TimeModes

LEAST_NOISE = 1e-6
"""Noise-free data get this standard deviation in z, so that weights are finite."""
LARGEST_LOG = 3.0
"""The record is cut where |z| outgrows this. Beyond, one eigenfunction drowns all else."""
FEWEST_TIMES = 4
FEWEST_SENSORS = 4


@dataclass(frozen=True, eq=False)
class Record:
    """Samples (times, sensors) at `points`, with one over their variance; 0 marks a gap."""

    points: Array
    values: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Traces:
    """The source is at the origin, the unit of length is the prism's, and the diffusivity is 1.

    Attributes:
        dirichlet: Samples of z.
        neumann: Samples of t z_x1 + coupling (z - reference), possibly of no sensor. This is the
            measured u_x1 over a smooth estimate u0 exp(reference) of u, to first order in its error,
            so that its noise is independent of the Dirichlet data's.
        size: The largest root mean square of z over the sensors.
        log_amplitude: The logarithm of the factor that the stated amplitude was corrected by.
        noise, floor: The noise of the Dirichlet data, as stated or estimated, in the user's units.
    """

    prism: Prism
    times: Array
    modes: TimeModes
    dirichlet: Record
    neumann: Record
    coupling: Array
    reference: Array
    size: float
    log_amplitude: float
    noise: float
    floor: float

    def smooth(self) -> Array:
        """The fit of the Dirichlet samples by the time modes, (times, sensors)."""
        record = self.dirichlet
        return self.modes(self.times) @ self.modes.fit(self.times, record.values, record.weights, self.size).T

    def signal_to_noise(self) -> float:
        """The norm of z, in units of the noise of one number that the whole record determines."""
        return max(float(np.sqrt((self.dirichlet.weights * self.smooth() ** 2).sum())), 1.0)

    def fit_variance(self, times: Array) -> Array:
        """The variance of the fit at `times`, for the mean over all sensors."""
        precision = self.modes.precision(self.times, self.dirichlet.weights, self.size)
        covariance = np.linalg.inv(precision).mean(0) / len(precision)
        return np.einsum("ti,ij,tj->t", self.modes(times), covariance, self.modes(times))

    def rate(self) -> float:
        """How fast ln(u/u0) changes at the end of the record."""
        spread = np.sqrt((self.smooth() ** 2).mean(1))
        half = np.searchsorted(self.times, self.times[-1] / 2).clip(0, len(self.times) - 2)
        return float(abs(spread[-1] - spread[half]) / (self.times[-1] - self.times[half]))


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
    prism = Prism((data.lower - data.source) / length, (data.upper - data.source) / length)
    sigma, floor, neumann_floor = noise_levels(data)
    variance = sigma**2 / 3 + LEAST_NOISE**2
    live = _live(data.dirichlet, faulty[0] if faulty else False)
    if len(live) < FEWEST_SENSORS:
        raise InputError(
            f"Only {len(live)} of {len(data.points)} sensors are usable, and the inversion needs "
            f"{FEWEST_SENSORS}. `fem-gelfand inspect` says what is wrong with the others."
        )
    rows = np.flatnonzero((data.times > 0) & (data.times >= first_time))
    u, points = data.dirichlet[np.ix_(rows, live)], data.points[live] - data.source
    log_u0 = log_heat(data, data.times[rows, None], np.linalg.norm(points, axis=1))

    # Clear of the floor, the logarithm is usable; the mean of ln(1 + σζ) is -σ²/6.
    clear = u > max(5 * floor, TINY)
    z = np.where(clear, np.log(np.where(clear, u, 1)) - log_u0 + sigma**2 / 6, 0)
    shift, count = _usable(z, clear, fit_amplitude)
    rows, u, log_u0, clear, z = rows[:count], u[:count], log_u0[:count], clear[:count], z[:count]
    times = data.times[rows] * data.diffusivity / length**2
    # Rays from a distant source cross the prism quickly, and diffuse sideways later.
    reach = float(np.linalg.norm(prism.lower + prism.upper)) / 2
    modes = TimeModes(times[-1], min(0.02 * max(reach / 2.3, 0.5), times[-1] / 2))
    weights = clear / (variance + (floor / np.where(clear, u, 1)) ** 2)
    if fit_amplitude:
        shift += _offset(modes, times, z - shift, weights)
    z, log_u0 = z - shift * clear, log_u0 + shift

    def size_of(z: Array) -> float:
        mean = (weights * z**2).sum(1) / np.maximum(weights.sum(1), TINY)
        return max(float(np.sqrt(mean[weights.sum(1) >= 0.1 * weights.sum(1).max()].max())), LEAST_NOISE)

    size = size_of(z)
    if floor > 0:
        # Near the floor the logarithm is biased or undefined: linearise it about a smooth fit.
        for _ in range(3):
            fit = modes(times) @ modes.fit(times, z, weights, size).T
            inverse = np.exp(np.minimum(-log_u0 - fit, np.log(1e3 / floor)))
            seen = np.isfinite(u) & (floor * inverse < 100)
            weights = seen / (variance + (floor * inverse) ** 2)
            z = np.where(seen & ~(clear & (floor * inverse < 0.01)), fit + u * inverse - 1, z)
    dirichlet = Record(points / length, z, weights)

    neumann = Record(np.zeros((0, prism.dim)), z[:, :0], weights[:, :0])
    coupling = reference = neumann.values
    if data.neumann is not None and data.neumann_points is not None:
        live = _live(data.neumann, faulty[1] if faulty else False)
        points = data.neumann_points[live] - data.source
        surface = Surface(prism, prism.counts(12, least=3))
        on_surface = surface_fit(surface, modes, times, dirichlet, size)
        reference = modes(times) @ (surface.interpolation(points / length) @ on_surface).T
        log_u = log_heat(data, data.times[rows, None], np.linalg.norm(points, axis=1)) + shift + reference
        scale = length * times[:, None] * np.exp(np.minimum(-log_u, -np.log(max(neumann_floor / 1e4, TINY))))
        seen = np.isfinite(g := data.neumann[np.ix_(rows, live)]) & (
            log_u > np.log(neumann_floor / 1e3 + TINY)
        )
        seen &= (g != 0) | (neumann_floor > 0)
        empty = -points[:, 0] / length / 2
        values = np.where(seen, np.where(seen, g, 0) * scale - empty, 0)
        coupling = np.broadcast_to(empty, values.shape)
        for _ in range(2):
            # Where the flux changes sign its estimate is unsure, so it earns no unbounded weight.
            spread = variance * (coupling**2 + 0.05**2) + (neumann_floor * scale) ** 2
            weights = seen / spread
            coupling = empty + modes(times) @ modes.fit(times, values, weights, 3 * size).T
        neumann = Record(points / length, values, weights)
    return Traces(prism, times, modes, dirichlet, neumann, coupling, reference, size, shift, sigma, floor)


def surface_fit(surface: Surface, modes: TimeModes, times: Array, record: Record, size: float) -> Array:
    """(boundary nodes, modes): a record's coefficients, smoothed along the boundary."""
    coefficients = modes.fit(times, record.values, record.weights, size)
    return surface.smooth(record.points, coefficients, modes.precision(times, record.weights, size))


def _live(values: Array, faulty: Array | bool) -> Array:
    return np.flatnonzero(np.isfinite(values).any(0) & np.logical_not(faulty))


def _usable(z: Array, clear: Array, fit_amplitude: bool) -> tuple[float, int]:
    """A first estimate of the unknown offset of z, and how many of the first times to keep."""
    heard = np.flatnonzero(clear.any(1))
    if len(heard) < FEWEST_TIMES:
        raise InputError(
            f"Only {len(heard)} times have a positive sample above the noise floor, and the inversion needs "
            f"{FEWEST_TIMES}. Check the sign of `dirichlet`, `noise_floor` and the first time, or record "
            "for longer."
        )
    shift = float(np.median(z[heard[0], clear[heard[0]]])) if fit_amplitude else 0.0
    mean = (abs(z - shift) * clear).sum(1)[heard] / clear.sum(1)[heard]
    # The last moderate time, and not the first large one: a misplaced source inflates the early z.
    moderate = np.flatnonzero(mean <= LARGEST_LOG)
    last = max(int(moderate.max(initial=0)), min(3 * FEWEST_TIMES, len(heard)) - 1)
    return shift, len(z) if last == len(heard) - 1 else int(heard[last]) + 1


def _offset(modes: TimeModes, times: Array, z: Array, weights: Array) -> float:
    """The constant, common to all traces, that best lets the rest of each vanish at t = 0."""
    size = max(float(np.sqrt((weights * z**2).sum() / weights.sum())), 0.01)
    rest = 1 - modes(times) @ modes.fit(times, np.ones_like(z), weights, size).T
    return float((weights * rest * z).sum() / (weights * rest).sum())
