"""Wave traces to heat traces: u(t) = (4πt³)^(-1/2) ∫ τ exp(-τ²/4t) U(τ) dτ, for the wave U of an impulse.

That kernel is the integral of p exp(tp² - pτ)/π along a line p = η + iω, so dividing by the pulse's Laplace
transform gives the kernel for any pulse. Only the scattered wave is integrated, because the incident
wave's transform is the heat kernel.
"""

from collections.abc import Iterator

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.wave.curves import latest_heat_time, too_short
from fem_gelfand.traces.wave.record import Record, scattered_record

HEAT_TIMES = 48
LEAST_ERROR = 1e-5
"""The relative error that is granted to the quadrature."""
GROWTH = 10
"""A wave that gains this factor in the last quarter of its record is growing exponentially."""


def wave_to_heat(data: Measurements) -> Measurements:
    """Heat measurements of the same coefficient, at the heat times that the wave record supports.

    The diffusivity is the square of the speed, so heat time has the unit of wave time squared. The speed
    and the amplitude are those that the first arrivals show, and gains, delays and offsets are taken out.
    The errors at different heat times come from the same wave samples. The stated `noise` is the
    level of independent noise that bounds them in every combination of times, and so exceeds the
    error of any one value. Values that are much worse than the rest are NaN.

    Raises:
        InputError: The data are not wave data, or their record is too short or too coarse.
    """
    return heat_data(scattered_record(data), data)


def heat_data(record: Record, data: Measurements) -> Measurements:
    """`wave_to_heat`, from the scattered record of the data."""
    survey, t = record.survey, _supported_times(record, data)
    slopes, u0 = survey.slopes[survey.pairs[:, 1]], _heat_kernel(record, t)
    values = u0 * np.where(slopes, -survey.offsets()[:, 0] / (2 * t[:, None]), 1)
    errors, kernels = np.empty_like(values), list(_kernels(record, t))
    for own, kernel in kernels:
        values[:, own] += kernel @ record.values[:, own]
        errors[:, own] = np.sqrt(kernel**2 @ record.variance[:, own])
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.nan_to_num(errors / abs(np.where(slopes, values, u0)), nan=np.inf, posinf=np.inf)
    usable = errors <= 4 * max(float(np.median(errors[:, ~slopes], axis=1).max()), LEAST_ERROR)
    usable &= slopes | (values > 0)

    # The largest eigenvalue of the covariance of ln u over the heat times, in the mean over some curves.
    chosen = np.flatnonzero(usable.any(0) & ~slopes)
    chosen, largest = chosen[:: 1 + len(chosen) // 100], []
    for own, kernel in kernels:
        for c in chosen[(chosen >= own.start) & (chosen < own.stop)]:
            factor = kernel[usable[:, c]] / u0[usable[:, c], c, None] * np.sqrt(record.variance[:, c])
            largest.append(np.linalg.eigvalsh(factor @ factor.T)[-1])
    least = np.hypot(LEAST_ERROR, record.calibration.gains.error)
    level = np.sqrt((np.mean(largest) if largest else np.inf) + HEAT_TIMES * least**2)
    if not level <= 0.5:
        _check_growth(record)
        raise InputError(
            "The wave record is too noisy or has too many gaps: its transform to heat data is uncertain "
            f"by {level / np.sqrt(HEAT_TIMES):.0%}. Check `amplitude` and `speed`, or average more records."
        )

    length, count = record.length, len(data.points)
    amplitude = data.amplitude * record.calibration.strength
    traces = np.full((len(survey.sources), len(t), len(survey.points)), np.nan)
    values *= amplitude / length ** (survey.prism.dim + slopes)
    traces[survey.pairs[:, 0], :, survey.pairs[:, 1]] = np.where(usable, values, np.nan).T
    traces = traces.reshape(*data.source.shape[:-1], len(t), -1)
    face, flux = (data.neumann_points, traces[..., count:]) if usable[:, slopes].any() else (None, None)
    return Measurements(
        "heat", data.lower, data.upper, data.source, data.points, t * (length / record.speed) ** 2,
        traces[..., :count], face, flux, noise=float(np.sqrt(3) * level), noise_floor=0.0,
        diffusivity=record.speed**2, amplitude=amplitude,
    )  # fmt: skip


def _check_growth(record: Record) -> None:
    """Noise is stationary and a scattered wave decays. Only a mode that a makes unstable goes on growing."""
    quarters = np.array_split(record.values[record.times <= record.end], 4)
    before, last = (np.sqrt(np.mean(x**2)) for x in quarters[2:])
    if last > max(GROWTH * before, 1):  # The incident wave is of order 1.
        raise InputError(
            "The contrast is too strong: a large positive a makes the wave grow exponentially, to "
            f"{last:.0e} times the incident one, and its end swamps the transform."
        )


def _supported_times(record: Record, data: Measurements) -> Array:
    """From where the kernel is resolved to where the missing end of the record starts to count."""
    survey, width = record.survey, record.width
    plain = ~survey.slopes[survey.pairs[:, 1]]
    distances = np.linalg.norm(survey.offsets(), axis=1)[plain]
    r, end = distances.max(), record.end - max(pulse.peak for pulse in record.pulses)
    # At the front the kernel falls by a factor e in 2t/r: that must span a pulse and two samples.
    # Between the sensors it must not fall out of the reach of one line of integration.
    first = max(r * width / 2, r * record.step, np.ptp(distances) ** 2 / 320, 0.02)
    # The kernel must have fallen well below its value at the last arrival when the record ends.
    last = min((end**2 - r**2) / 16, latest_heat_time(r))
    if last < max(3 * first, 0.15):
        if record.step > width and last >= max(1.5 * r * width, 0.15):
            raise InputError(
                "The wave record is too coarse for its length: it has one sample in "
                f"{record.step / width:.2g} pulse widths. Sample more often, or record for longer."
            )
        raise too_short(data)
    # A Gaussian pulse has already smoothed the wave as much as the heat time s²/2 does.
    t, shift = np.geomspace(first, last, 200), width**2 / 2
    beyond, errors = record.times > record.end + record.step / 2, np.empty((2, len(t), len(plain)))
    for own, kernel in _kernels(record, t + shift):
        errors[..., own] = [np.sqrt(kernel[:, x] ** 2 @ record.variance[x, own]) for x in (~beyond, beyond)]
    with np.errstate(divide="ignore", invalid="ignore"):
        noise, truncation = np.quantile((errors / _heat_kernel(record, t + shift))[..., plain], 0.75, axis=-1)
    error = np.hypot(noise, truncation)
    good = (truncation <= np.maximum(noise, 5 * LEAST_ERROR)) & (error <= 4 * max(np.nanmin(error), 1e-4))
    start = min(t[good][0], last / 3) if good.any() else first
    stop = min(max(t[good][-1] if good.any() else 0, 3 * start, 0.15), last)
    return np.geomspace(start, stop, HEAT_TIMES) + shift


def _kernels(record: Record, t: Array) -> Iterator[tuple[slice, Array]]:
    """Each source's curves, and their kernel (heat times, wave times) with the quadrature weight."""
    tau, distances = record.times - record.times[0], np.linalg.norm(record.survey.offsets(), axis=1)
    for source in np.unique(record.survey.pairs[:, 0]):
        own = record.survey.curves_of(source)
        # The line passes the saddle point of the middle arrival. The period leaves copies below exp(-30).
        middle = (distances[own].min() + distances[own].max()) / 2
        damping = np.maximum(middle / (2 * t), 0.5)
        period = max(2 * tau[-1], 2 * middle + 2 * t[-1] + np.sqrt(120 * t[-1]), 30)
        count = 2 ** int(np.ceil(np.log2(period / record.step)))
        spacing = 2 * np.pi / (count * record.step)
        omega = np.arange(0, min(np.sqrt(40 / (t[0] - record.width**2 / 2)), np.pi / record.step), spacing)
        p = np.add.outer(damping, 1j * omega)
        spectrum = p * np.exp(t[:, None] * p**2 - p * (record.times[0] - record.pulses[source].first))
        kernel = np.fft.hfft(spectrum / record.filter(source, damping, omega), count)[:, : len(tau)]
        yield own, kernel * np.exp(-np.outer(damping, tau)) * (record.step * spacing / np.pi)


def _heat_kernel(record: Record, t: Array) -> Array:
    offsets = record.survey.offsets()
    return np.exp(-(offsets**2).sum(1) / (4 * t[:, None])) / (4 * np.pi * t[:, None]) ** (
        offsets.shape[1] / 2
    )
