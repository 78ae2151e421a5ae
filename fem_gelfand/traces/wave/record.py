"""A wave record less the instrument and the direct wave, on evenly spaced times, with each value's variance.

Everything here is dimensionless, by the fitted speed and strengths.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.survey import Survey
from fem_gelfand.traces.noise_law import Noise
from fem_gelfand.traces.screening import flat_faults, left_out
from fem_gelfand.traces.wave.arrivals import FASTEST, SIGNIFICANT, Calibration, calibrate
from fem_gelfand.traces.wave.curves import Curves, Options, wave_curves
from fem_gelfand.traces.wave.noise import BLOCK, held, spikes, with_noise
from fem_gelfand.traces.wave.pulse import Pulse
from fem_gelfand.traces.wave.resampling import evenly
from fem_gelfand.traces.wave.width import width_factor

SMALL = 0.1
"""A fitted amplitude, speed or width within this share of the stated one is reported, but with no warning."""
LARGEST_SLIP = 0.02
"""Of the prism's length. Arrivals that stray further from a shared clock put the geometry in doubt."""


@dataclass(frozen=True, eq=False)
class Record:
    """The sound curves. `times` run on past the record's `end`.

    Attributes:
        onsets: (curves,): until then each sensor is at rest.
        values: (T, curves): the scattered wave.
        variance: (T, curves): errors independent from time to time that bound the noise and the guesses
            made in gaps. It is 0 before the onset.
        direct, slope: (T, curves): the direct wave and its derivative by time.
        excess: (T, curves): what a reference run holds beside the direct wave, if that was taken out.
        gate: The median width of a gate.
        calibration: What was taken out, with one entry for each of these curves.
        units: (curves,): the user's value of a 1, as stated.
        length, speed: In the user's units; the speed is the fitted one.
        noise: Of the Dirichlet data, in the user's units.
        faults: For `dirichlet` and `neumann`, (S, P): a few words on each curve that is left out, or "".
    """

    survey: Survey
    times: Array
    end: float
    onsets: Array
    values: Array
    variance: Array
    direct: Array
    slope: Array
    excess: Array | None
    pulses: list[Pulse]
    gate: float
    calibration: Calibration
    units: Array
    length: float
    speed: float
    noise: Noise
    faults: dict[str, Array]
    warnings: tuple[str, ...]

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])

    @property
    def width(self) -> float:
        return min(pulse.width for pulse in self.pulses)

    def filter(self, source: int, damping: Array, frequencies: Array) -> Array:
        """`Pulse.transform` of what the source and the gates do to the wave of an impulse."""
        half = np.add.outer(damping, 1j * frequencies) * self.gate / 2
        return self.pulses[source].transform(damping, frequencies) * np.sinc(1j * half / np.pi)


def scattered_record(data: Measurements, options: Options | None = None) -> Record:
    """The record without its faults."""
    if data.kind != "wave":
        raise InputError(f"These are {data.kind} data, and wave data are needed. Invert them as they are.")
    count, options = len(data.points), options or Options()
    faults = np.concatenate([flat_faults(data.stacked(key)) for key in ("dirichlet", "neumann")], 1)
    by_key = {"dirichlet": faults[:, :count], "neumann": faults[:, count:]}
    _check_usable(by_key["dirichlet"])
    stated = wave_curves(data, np.argwhere(faults == ""), options)
    stated.values[repeated := options.screen & held(stated.values)] = np.nan
    stated, noise, warnings = with_noise(data, stated)
    stated, found = _calibrated(stated, options.fit_amplitude or data.response is not None)
    _check_arrivals(stated, found)

    curves, rest, variance, direct, slope = _separate(stated, found)
    rest[glitches := options.screen & spikes(curves, rest, variance)] = np.nan
    samples = [rest, variance, direct, slope]
    if reference := _reference_excess(stated):
        samples = [rest - reference[0], variance + reference[1], direct, slope, reference[0]]

    delays = found.delays.values * found.speed
    ended = ~(np.isfinite(samples[0]) & (curves.times[:, None] > curves.arrivals("peak") + delays)).any(0)
    noisy = stated.floor > np.maximum(3 * np.median(stated.floor), stated.peaks() / 10)
    noisy, unheard = options.screen & noisy, options.screen & found.unheard
    words = "nothing after the first arrival", "mostly noise", "no first arrival, or one of the wrong sign"
    faults[tuple(stated.survey.pairs.T)] = np.select([ended, noisy, unheard], words, "")
    _check_usable(by_key["dirichlet"])
    alive = ~(ended | noisy | unheard)
    warnings += left_out(by_key, int(repeated[:, alive].sum()), int(glitches[:, alive].sum()))
    warnings += _findings(found)

    grid, end, (values, variance, *others) = evenly(curves, np.stack(samples), delays, alive)
    direct, slope, *excess = (x.astype(np.float32) for x in others)
    return Record(
        replace(curves.survey, pairs=curves.survey.pairs[alive]),
        grid,
        end,
        curves.onsets()[alive],
        values.copy(),
        variance.copy(),
        direct,
        slope,
        excess[0] if excess else None,
        curves.pulses,
        0.0 if curves.gates is None else float(np.median(curves.gates)),
        found.of(alive),
        stated.units[alive],
        data.prism.length,
        data.speed * found.speed,
        noise,
        by_key,
        tuple(warnings),
    )


def _calibrated(stated: Curves, free_strength: bool) -> tuple[Curves, Calibration]:
    """`calibrate`, with the pulse as wide as the first arrivals show it."""
    curves, found = calibrate(stated, free_strength)
    if (factor := width_factor(stated, found.quality)) != 1:
        curves, found = calibrate(stated.widened(factor), free_strength)
    return curves, replace(found, width=factor)


def _check_arrivals(curves: Curves, found: Calibration) -> None:
    negative = not curves.pulses[0].measured and found.strengths.min() < 0
    if negative and found.quality.explained:
        raise InputError(
            "The first arrivals are negative, but the pulse is positive. Check `speed` and the sign of the "
            "traces, or give the pulse as `response`."
        )
    end = (curves.times[-1] - found.delay) * found.speed
    if negative or found.speed == FASTEST or end <= np.median(curves.arrivals("peak")):
        raise InputError(
            "The first arrivals cannot be found. Noise or spikes may hide them; `speed`, `pulse_width`, "
            "`times` or the positions may be far off; or the pulse has another shape, to give as `response`."
        )


def _check_usable(faults: Array) -> None:
    if (faults != "").all():
        words, counts = np.unique(faults, return_counts=True)
        raise InputError(f"No sensor has a usable trace. The commonest fault is: {words[counts.argmax()]}.")


def _findings(found: Calibration) -> Iterator[str]:
    if (slip := rms(found.delays.values)) > LARGEST_SLIP:
        yield (
            f"The arrival times misplace the sensors by {slip:.1%} of the prism's size. That was taken for "
            "delays of the curves. If a source or the sensors lie elsewhere, do not trust the picture."
        )
    if abs(np.log(found.speed)) > SMALL:
        yield f"The waves are {found.speed:.4g} times as fast as `speed` says. It was fitted."
    if abs(np.log(found.width)) > SMALL:
        yield f"The pulse is {found.width:.4g} times as wide as `pulse_width` says. It was fitted."
    if not found.free and abs(np.log(found.strength)) > SMALL:
        yield f"The waves are {found.strength:.4g} times as strong as `amplitude` says. It was fitted."


def _separate(curves: Curves, found: Calibration) -> tuple[Curves, Array, Array, Array, Array]:
    """The curves without the instrument; the scattered wave, its variance, the direct wave and its slope."""
    factors = found.speed / (found.strengths[curves.survey.pairs[:, 0]] * np.exp(found.gains.values))
    values = (curves.values - found.offsets.values) * factors
    # The relative noise may have come before the offset or after it.
    variance = (curves.noise * np.maximum(abs(values), abs(curves.values * factors))) ** 2
    variance += (curves.floor * factors) ** 2
    curves = replace(curves, times=(curves.times - found.delay) * found.speed, values=values)
    if found.speed != 1:
        gates = None if curves.gates is None else curves.gates * found.speed
        curves = replace(curves, gates=gates).widened(found.speed)
    lags = curves.times[:, None] - found.delays.values * found.speed - curves.direct.distances
    wave, slope = (curves.direct(lags, curves.gates, order) for order in (0, 1))
    return curves, values - wave, variance, wave, slope


def _reference_excess(curves: Curves) -> tuple[Array, Array] | None:
    """What a reference run holds beside the direct wave, and its variance, if that is worth its noise."""
    if curves.reference is None:
        return None
    screen = curves.options.screen
    curves = replace(curves, values=np.where(screen & held(curves.reference), np.nan, curves.reference))
    curves, found = calibrate(curves, True)
    curves, rest, variance, *_ = _separate(curves, found)
    rest[screen & (spikes(curves, rest, variance) | found.unheard)] = np.nan
    # Sums show a slow error that single samples hide in their noise.
    starts = np.unique(np.floor(curves.times / BLOCK), return_index=True)[1]
    sums, variances = (np.add.reduceat(np.where(np.isnan(rest), 0, x), starts) for x in (rest, variance))
    least = (1e-4 * curves.direct.peaks) ** 2
    squares = (sums**2 / (variances + least))[np.maximum(variances, sums**2) > least]
    if squares.sum() <= 2 * squares.size + SIGNIFICANT * np.sqrt(2 * squares.size):
        return None
    used = np.isfinite(rest).any(0)
    return np.where(used, rest, 0), np.where(used, variance, 0)
