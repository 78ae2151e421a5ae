"""The sources' course in time, Gaussian or measured, and the direct wave that it sends to the sensors."""

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.incident import REACH, pulse_wave
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.survey import Survey
from fem_gelfand.traces.piecewise import Piecewise

FAINTEST = 1e-8
"""Of its peak: below this a pulse has not begun."""


class Pulse:
    """One source's pulse in dimensionless time, scaled so that the peak of its spectrum is 1.

    Attributes:
        scale: The integral over dimensionless time by which the given values were divided.
        first, last: The times outside which it counts as zero.
        peak, end: The time of its largest value, and the last at which it has 1% of that.
        width: That of a Gaussian with the same root mean square frequency.
    """

    def __init__(self, times: Array, values: Array, measured: bool = True) -> None:
        self.measured, self._given = measured, (times, values)
        # A measured pulse has noise, which its quieter end shows: √70 times as much in a fourth difference.
        ends = np.array_split(np.diff(values, 4), 10) if len(values) > 40 else [np.zeros(1)]
        noise = min(np.std(ends[0]), np.std(ends[-1])) / np.sqrt(70)
        loud = np.flatnonzero(
            abs(values) > np.clip(5 * noise / abs(values).max(), FAINTEST, 0.1) * abs(values).max()
        )
        kept = slice(max(loud[0] - 1, 0), loud[-1] + 2)
        times, values = times[kept], values[kept]
        self.first, self.last = float(times[0]), float(times[-1])
        self._course = Piecewise(times, values[:, None], 9)
        self._times, self._step = np.linspace(self.first, self.last, 2 * len(times) - 1, retstep=True)
        self._values = self._course(self._times[:, None])[:, 0]
        self.scale = float(abs(np.fft.rfft(self._values, 16 * len(self._times))).max() * self._step)
        sizes = abs(self._values)
        self.peak = float(self._times[sizes.argmax()])
        self.end = float(self._times[sizes > 0.01 * sizes.max()][-1])
        slopes = self._course(self._times[:, None], 1)[:, 0]
        self.width = min(
            float(np.sqrt((sizes @ sizes) / (2 * slopes @ slopes + 1e-300))), self.last - self.first
        )

    def __call__(self, times: Array, derivative: int = 0) -> Array:
        return self._course(times[..., None], derivative)[..., 0] * (times <= self.last) / self.scale

    def stretched(self, factor: float) -> "Pulse":
        """The same pulse, so many times as long."""
        times, values = self._given
        return Pulse(times * factor, values / factor, self.measured)

    def transform(self, damping: Array, frequencies: Array) -> Array:
        """(dampings, frequencies): the Laplace transform at p = η + iω, with time counted from `first`."""
        tau = self._times - self.first
        damped = np.exp(-np.outer(damping, tau)) * self._values * (self._step / self.scale)
        return damped @ np.exp(-1j * np.outer(tau, frequencies))


def gaussian(width: float) -> Pulse:
    x = np.linspace(-REACH, REACH, 113)
    return Pulse(width * x, np.exp(-(x**2) / 2) / (np.sqrt(2 * np.pi) * width), measured=False)


def pulses_of(data: Measurements, rate: float) -> list[Pulse]:
    """Each source's, where `rate` turns the record's times into dimensionless ones."""
    if data.response is None or data.response_times is None:
        assert data.pulse_width is not None
        return [gaussian(data.pulse_width * rate)] * len(data.sources)
    found = [Pulse(data.response_times * rate, row / rate) for row in np.atleast_2d(data.response)]
    return found * (len(data.sources) // len(found))


class DirectWave:
    """U0 of each curve, or its x1-derivative, as a function of the lag: the time since the ray arrived.

    Args:
        longest: The greatest lag that will be asked for.
    """

    def __init__(self, survey: Survey, pulses: list[Pulse], longest: float) -> None:
        first, last = min(x.first for x in pulses), max(x.last for x in pulses)
        step, dim = min(x.width for x in pulses) / 12, survey.prism.dim
        # Once the pulse is over, the wave changes ever more slowly.
        count = np.log(max(longest - last, 100 * step) / (30 * step) + 1) * 30
        lags = np.r_[
            np.arange(first - 2 * step, last, step),
            last + 30 * step * np.expm1(np.arange(0.5, count + 2) / 30),
        ]
        offsets, slopes = survey.offsets(), survey.slopes[survey.pairs[:, 1]]
        self.distances = r = np.linalg.norm(offsets, axis=1)
        table = np.zeros((len(lags), len(r)))
        for source, pulse in enumerate(pulses):
            for slope in (False, True):
                if len(own := np.flatnonzero((survey.pairs[:, 0] == source) & (slopes == slope))):
                    support = pulse.first, pulse.last
                    table[:, own] = pulse_wave(dim, r[own], lags[:, None], pulse, support, pulse.width, slope)
        self.peaks = abs(table).max(0)
        self.cosines = np.where(slopes, offsets[:, 0] / r, 1)
        self._course = Piecewise(lags, table * self.cosines, 3)

    def __call__(self, lags: Array, gates: Array | None = None, order: int = 0) -> Array:
        """At `lags` (..., curves): the derivative of that order, or with -1 the integral.

        Args:
            gates: The widths over which to take the mean.
        """
        if gates is None:
            return self._course(lags, order)
        return (self._course(lags + gates / 2, order - 1) - self._course(lags - gates / 2, order - 1)) / gates
