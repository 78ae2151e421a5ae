"""The samples of a wave record, curve by curve, and the samples that are broken.

Everything here is dimensionless: the speed is 1, the unit of length is the prism's `length`, and each
source has the strength 1, all as stated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.roughness import column_medians
from fem_gelfand.instrument.wave_pulse import DirectWave, Pulse
from fem_gelfand.problem.survey import Survey

FALSE_ALARMS = 1e-3
"""The chance that one test finds a fault in a sound record."""


@dataclass(frozen=True, eq=False)
class Curves:
    """M samples of each curve of `survey`.

    Attributes:
        gates: (M, 1), or None for samples of an instant.
        values: (M, curves), with NaN in gaps.
        noise, floor: (curves,): standard deviations, relative to a sample and absolute.
        pulses: One for each source.
    """

    survey: Survey
    times: Array
    gates: Array | None
    values: Array
    noise: Array
    floor: Array
    pulses: list[Pulse]
    direct: DirectWave

    @property
    def width(self) -> float:
        return min(pulse.width for pulse in self.pulses)

    def arrivals(self, moment: str) -> Array:
        """(curves,): when the pulse's `first`, `peak` or `end` reaches each sensor."""
        times = np.array([getattr(pulse, moment) for pulse in self.pulses])
        return self.direct.distances + times[self.survey.pairs[:, 0]]


def saturated(values: Array) -> Array:
    """Which samples (M, curves) lie on a rail: a curve's extreme that it holds for three samples on end."""
    found = np.zeros(values.shape, bool)
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    # A curve also rests at its level before the arrival, where it starts.
    start = values[np.isfinite(values).argmax(0), np.arange(values.shape[1])]
    for extreme in (high, low):
        on = (values == extreme) & (abs(extreme - start) > 0.01 * (high - low))
        rails = extreme[(on[2:] & on[1:-1] & on[:-2]).any(0)]
        found |= on & np.isin(extreme, rails)
    return found


def spikes(curves: Curves, rest: Array, variance: Array) -> Array:
    """Which samples (M, curves) of the scattered wave stand off their neighbours by more than noise could."""
    # What a gain or a delay that is a little wrong leaves of the direct wave's front is no spike.
    direct = curves.values - rest
    sharp = np.nan_to_num(np.diff(direct, 2, 0, direct[:1], direct[-1:]))
    least = (0.03 * sharp) ** 2 + (1e-4 * curves.direct.peaks) ** 2
    variance = variance + least
    limit = -ndtri(FALSE_ALARMS / (2 * rest.size))
    # Only a sample that fails the test against one of its neighbours, or has a gap for it, can be a spike.
    jumps = ~(np.diff(rest, axis=0) ** 2 <= limit**2 / 2 * np.minimum(variance[1:], variance[:-1]))
    suspect = np.pad(jumps, ((1, 0), (0, 0)), "edge") | np.pad(jumps, ((0, 1), (0, 0)), "edge")
    rows, columns = np.nonzero(suspect & np.isfinite(rest))
    near = np.pad(np.arange(len(rest)), 6, "reflect")[rows + np.arange(13)[:, None]]
    around = rest[near, columns]
    departure = abs(around[6] - column_medians(around[4:9]))
    # The trace's own steps count as noise, so that coarse sampling or understated noise makes no spikes.
    steps = column_medians(abs(np.diff(around, axis=0)))
    spread = np.fmax(np.sqrt(np.fmax(column_medians(variance[near[4:9], columns]), least[rows, columns])), steps)
    found = np.zeros(rest.shape, bool)
    # The median of five has a third of a sample's variance.
    found[rows, columns] = departure > limit * np.sqrt(4 / 3) * spread
    return found
