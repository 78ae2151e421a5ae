"""The samples of a wave record, curve by curve.

Everything here is dimensionless: the speed is 1, the unit of length is the prism's `length`, and each
source has the strength 1, all as stated.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.survey import Survey
from fem_gelfand.traces.wave.pulse import DirectWave, Pulse, pulses_of

WIDEST = 0.6


@dataclass(frozen=True)
class Options:
    """How to read a record.

    Attributes:
        fit_amplitude: Whether the stated amplitude counts for nothing.
        first_time: Earlier samples are left out.
        screen: Whether to leave out the curves and samples that look broken.
        refracting: Whether the speed may vary in the prism, so that waves that cross it are early or late.
    """

    fit_amplitude: bool = False
    first_time: float = 0.0
    screen: bool = True
    refracting: bool = False


@dataclass(frozen=True, eq=False)
class Curves:
    """M samples of each curve of `survey`.

    Attributes:
        gates: (M, 1), or None for samples of an instant.
        values: (M, curves), with NaN in gaps.
        reference: The same of the reference run, if there is one.
        units: (curves,): the user's value of a 1.
        pulses: One for each source.
        noise, floor: (curves,): standard deviations, relative to a sample and absolute.
    """

    survey: Survey
    times: Array
    gates: Array | None
    values: Array
    reference: Array | None
    units: Array
    pulses: list[Pulse]
    direct: DirectWave
    noise: Array
    floor: Array
    options: Options

    @property
    def width(self) -> float:
        return min(pulse.width for pulse in self.pulses)

    @property
    def slopes(self) -> Array:
        """(curves,): whether each is of an x1-derivative."""
        return self.survey.slopes[self.survey.pairs[:, 1]]

    def of(self, curves: Array) -> "Curves":
        """Some of the curves, without the reference run."""
        survey = replace(self.survey, pairs=self.survey.pairs[curves])
        direct = DirectWave(survey, self.pulses, self.times[-1])
        units, noise, floor = self.units[curves], self.noise[curves], self.floor[curves]
        runs = self.values[:, curves], None
        return Curves(
            survey, self.times, self.gates, *runs, units, self.pulses, direct, noise, floor, self.options
        )

    def widened(self, factor: float) -> "Curves":
        """With pulses that are so many times as wide. Sources that share one go on sharing it."""
        wider = {pulse: pulse.stretched(factor) for pulse in set(self.pulses)}
        pulses = [wider[pulse] for pulse in self.pulses]
        return replace(self, pulses=pulses, direct=DirectWave(self.survey, pulses, self.times[-1]))

    def arrivals(self, moment: str) -> Array:
        """(curves,): when the pulse's `first`, `peak` or `end` reaches each sensor."""
        times = np.array([getattr(pulse, moment) for pulse in self.pulses])
        return self.direct.distances + times[self.survey.pairs[:, 0]]

    def onsets(self) -> Array:
        """(curves,): until then each sensor is at rest."""
        lead = (self.direct.distances - self.survey.earliest()).clip(0)
        return self.arrivals("first") - self.options.refracting * lead

    def peaks(self) -> Array:
        """(curves,): their largest sizes. A strong a makes waves grow without end, which does not count."""
        sizes = np.nan_to_num(abs(self.values))
        if np.median(sizes.argmax(0)) < 0.9 * len(sizes):
            return sizes.max(0)
        return (sizes * (self.times[:, None] < self.arrivals("end") + 0.5)).max(0)


def wave_curves(data: Measurements, pairs: Array, options: Options) -> Curves:
    """The curves of some (source, sensor) `pairs`, as yet without noise. Neumann sensors count last."""
    length, origin, rate = data.prism.length, data.sources[0], data.speed / data.prism.length
    face = data.points[:0] if data.neumann_points is None else data.neumann_points
    points = (np.r_[data.points, face] - origin) / length
    slopes = np.arange(len(points)) >= len(data.points)
    survey = Survey(data.prism.dimensionless(origin), (data.sources - origin) / length, points, slopes, pairs)

    pulses, times = pulses_of(data, rate), data.times * rate
    if (width := max(pulse.width for pulse in pulses)) > WIDEST:
        raise InputError(
            f"The pulse is too wide: in one `pulse_width` a wave travels {width:.3g} times the prism's size, "
            f"and {WIDEST} is the most that shows a. Check `pulse_width` and `speed`, or use a shorter pulse."
        )
    distances = np.linalg.norm(survey.offsets(), axis=1)
    farthest, peak = distances.max(), max(pulse.peak for pulse in pulses)
    # Later samples weigh less than exp(-16) in the transform at its latest time.
    latest = peak + np.sqrt(farthest**2 + 64 * latest_heat_time(farthest))
    rows = np.flatnonzero((times <= latest) & (data.times >= (options.first_time or -np.inf)))
    if np.count_nonzero(times > peak + np.quantile(distances, 0.9)) < 2:
        raise too_short(data)
    if np.count_nonzero(times[rows] > peak + np.median(distances)) < 2:
        raise InputError(
            f"The wave record has no samples from t = {max(options.first_time, 0):.3g} to "
            f"{latest / rate:.3g}, while the prism still answers. Check `speed`, `times` and the first time."
        )

    (source, sensor), slope = pairs.T, slopes[pairs[:, 1]]
    scales = np.array([pulse.scale for pulse in pulses])
    units = data.amplitude * scales[source] * length ** (1.0 - data.prism.dim - slope) / data.speed

    def samples(*keys: str) -> Array:
        values = np.full((len(rows), len(pairs)), np.nan)
        for key, own, first in zip(keys, (~slope, slope), (0, len(data.points)), strict=False):
            values[:, own] = data.stacked(key)[:, rows[0] : rows[-1] + 1][
                source[own], :, sensor[own] - first
            ].T
        return values / units

    gates = None if data.gate is None else np.broadcast_to(data.gate, times.shape)[rows, None] * rate
    runs = samples("dirichlet", "neumann"), None if data.reference is None else samples("reference")
    direct, zeros = DirectWave(survey, pulses, times[rows[-1]]), np.zeros(len(pairs))
    return Curves(survey, times[rows], gates, *runs, units, pulses, direct, zeros, zeros, options)


def latest_heat_time(farthest: float) -> float:
    """Beyond this the heat traces tell nothing new, with the farthest sensor at that distance."""
    return max(4.0, 2 * farthest)


def too_short(data: Measurements) -> InputError:
    """The refusal of a record that ends before the prism has answered."""
    arrival = np.linalg.norm(data.points - data.sources[:, None], axis=-1).max() / data.speed
    enough = arrival + 2 * data.prism.length / data.speed + max(x.last for x in pulses_of(data, 1.0))
    return InputError(
        f"The wave record is too short: it ends at t = {data.times[-1]:.3g}, and the pulse reaches the "
        f"farthest sensor at t = {arrival:.3g}. Record until t = {enough:.3g} or later, and check `speed`."
    )
