"""Heat measurements as the inversion uses them: z = ln(u/u0), without units, with weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.surface import Surface
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.time_modes import TimeModes
from fem_gelfand.problem.trace_fits import Fits, TraceFits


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
        drift_variance: (Dirichlet sensors,): of the c in a term c/t that may remain in each trace.
        free_amplitude: Whether that factor was fitted, and so is not exact.
        warnings: What was wrong with the record, in plain sentences.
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
    drift_variance: Array
    free_amplitude: bool
    warnings: tuple[str, ...]

    @cached_property
    def smooth(self) -> Array:
        """The fit of the Dirichlet samples by the time modes, (times, sensors)."""
        record = self.dirichlet
        return self.modes(self.times) @ self.modes.fit(self.times, record.values, record.weights, self.size).T

    def signal_to_noise(self) -> float:
        """The norm of z, in units of the noise of one number that the whole record determines."""
        return max(float(np.sqrt((self.dirichlet.weights * self.smooth**2).sum())), 1.0)

    def fits(self) -> TraceFits:
        dirichlet, neumann = (
            Fits(
                record.points,
                self.modes.fit(self.times, record.values, record.weights, size),
                self.modes.precision(self.times, record.weights, size),
            )
            for record, size in ((self.dirichlet, self.size), (self.neumann, 3 * self.size))
        )
        return TraceFits(self.prism, self.modes, dirichlet, neumann, self.size, self.rate())

    def rate(self) -> float:
        """How fast ln(u/u0) changes at the end of the record."""
        spread = np.sqrt((self.smooth**2).mean(1))
        half = np.searchsorted(self.times, self.times[-1] / 2).clip(0, len(self.times) - 2)
        return float(abs(spread[-1] - spread[half]) / (self.times[-1] - self.times[half]))


def surface_fit(surface: Surface, modes: TimeModes, times: Array, record: Record, size: float) -> Array:
    """(boundary nodes, modes): a record's coefficients, smoothed along the boundary."""
    coefficients = modes.fit(times, record.values, record.weights, size)
    return surface.smooth(record.points, coefficients, modes.precision(times, record.weights, size))
