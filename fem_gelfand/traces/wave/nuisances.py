"""What the first arrivals leave of the instrument's unknowns, for stage 2 to fit beside a."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.observations import Nuisance
from fem_gelfand.traces.wave.pulse import DirectWave, gaussian
from fem_gelfand.traces.wave.record import Record

LINEAR = 0.3
"""The data are about linear in a gain of this size, or in a delay of this share of the pulse's width.

That width itself may be wrong by a third as much.
"""
MOST_BUMPS = 40


def wave_terms(
    record: Record, top: float, mean: sparse.csr_array, source: Array, tested: Callable[[Array], Array]
) -> tuple[Nuisance, ...]:
    """The families of unknowns. The record itself stands in for the wave that they change.

    Args:
        mean: From the record's curves to the band's.
        source: Of each of the band's curves.
        tested: From samples (T, the record's curves) to the band's numbers.
    """
    found, step, shared = record.calibration, record.step, np.zeros(len(source), int)
    second, stated = record.length / record.speed, record.length / record.speed * found.speed
    unit = float(np.median(record.units * abs(found.strengths[record.survey.pairs[:, 0]])))
    firsts, peaks = np.array([(x.first, x.peak) for x in record.pulses])[record.survey.pairs[:, 0]].T
    ages = record.times[:, None] - firsts - np.linalg.norm(record.survey.offsets(), axis=1)
    slope = record.slope + np.gradient(record.values, step, axis=0)
    gain, delay = tested(record.direct) + tested(record.values), -tested(slope) / second
    speed = tested((record.times[:, None] - peaks) * slope) - gain
    # Of the direct wave alone, or this would also mimic the finest detail of a.
    wider = tested(np.gradient(record.slope, step, axis=0)) * record.width**2

    def common(name: str, direction: Array, centre: float, most: float, cause: str) -> Nuisance:
        """What the first arrivals have shown is free."""
        return Nuisance(name, direction, shared, centre, np.inf if centre else 0.0, most, cause)

    def own(name: str, direction: Array, values: Array, error: float, most: float, cause: str) -> Nuisance:
        # A receiver's error is the mean of its sensors'.
        return Nuisance(
            name, direction, None, mean @ values, error * np.sqrt(np.divide(*mean.shape)), most, cause
        )

    heard, groups = np.unique(source, return_inverse=True)
    strengths, lag = np.log(abs(found.strengths[heard])), LINEAR * record.width
    gains, delays, offsets = found.gains, found.delays, found.offsets
    terms = [
        Nuisance("log_amplitude", gain, groups, strengths, np.inf if found.free or strengths.any() else 0.0),
        common("delay", delay, found.delay * stated, lag * second, "the zero of time is wrong by {}"),
        common("log_speed", speed, np.log(found.speed), lag / 2, "`speed` is wrong by the share {}"),
        common(
            "log_pulse_width",
            wider,
            np.log(found.width),
            LINEAR / 3,
            "the pulse's width is wrong by the share {}",
        ),
        own("log_gains", gain, gains.values, gains.error, LINEAR, "the curves' gains differ by the share {}"),
        own(
            "delays",
            delay,
            delays.values * stated,
            delays.error * stated,
            lag * second,
            "clocks differ by {}",
        ),
        own(
            "darks",
            tested(record.times[:, None] > record.onsets) / unit,
            offsets.values * record.units,
            offsets.error * unit,
            np.inf,
            "",
        ),
    ]
    if record.pulses[0].measured:
        groups = groups * (record.pulses[0] is not record.pulses[-1])
        cause = "`response` is not the source's pulse: its spectrum errs by about {} of its peak"
        terms.append(
            Nuisance("pulse_error", _bumps(record, top, ages, tested), groups, most=LINEAR, cause=cause)
        )
    return tuple(terms)


def _bumps(record: Record, top: float, ages: Array, tested: Callable[[Array], Array]) -> Array:
    """(curves, m, k): the direct waves of a row of bumps, which spans every error of a pulse in the band."""
    gap = max(int(np.pi / top / record.step), 1)
    bump = [gaussian(gap * record.step / 2)] * len(record.pulses)
    count = min(int(max(x.last - x.first for x in record.pulses) / (gap * record.step)) + 2, MOST_BUMPS)
    first = np.pad(DirectWave(record.survey, bump, record.times[-1])(ages), ((count * gap, 0), (0, 0)))
    return np.stack([tested(first[(count - k) * gap :][: len(ages)] * (ages > 0)) for k in range(count)], -1)
