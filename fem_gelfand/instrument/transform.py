"""Wave traces to heat traces: u(t) = (4πt³)^(-1/2) ∫ τ exp(-τ²/4t) U(τ) dτ.

A Gaussian pulse of width s turns the left side into u(t + s²/2). Only the scattered wave is
integrated, because the incident wave's transform is the heat kernel.
"""

from dataclasses import replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.instrument.wave_record import (
    Record,
    Scattered,
    latest_heat_time,
    scattered_record,
    too_short,
)
from fem_gelfand.problem.measurements import Measurements

HEAT_TIMES = 48
LEAST_ERROR = 1e-5
"""The relative error that is granted to the quadrature."""


def wave_to_heat(data: Measurements) -> Measurements:
    """Heat measurements of the same coefficient, at the heat times that the wave record supports.

    The diffusivity is the square of the speed, so heat time has the unit of wave time squared.
    The errors at different heat times come from the same wave samples. The stated `noise` is the
    level of independent noise that bounds them in every combination of times, and so exceeds the
    error of any one value. Values that are much worse than the rest are NaN.

    Raises:
        InputError: The data are not wave data, or their record is too short or too coarse.
    """
    return heat_data(scattered_record(data), data)


def heat_data(record: Record, data: Measurements) -> Measurements:
    """`wave_to_heat`, from the scattered record of the data."""
    t = _supported_times(record, data)
    values, errors = zip(*(_transform(record, group, t) for group in record.groups), strict=True)
    limit = 4 * max(float(np.median(errors[0][:, record.groups[0].alive], axis=1).max()), LEAST_ERROR)
    usable = [error <= limit for error in errors]
    usable[0] &= values[0] > 0
    level = np.sqrt(_largest_variance(record, t, usable[0]) + HEAT_TIMES * LEAST_ERROR**2)
    if level > 0.5:
        raise InputError(
            "The wave record is too noisy or has too many gaps: its transform to heat data is uncertain "
            f"by {level / np.sqrt(HEAT_TIMES):.0%}. Check `amplitude` and `speed`, or average more records."
        )

    length = data.prism.length
    unit = data.amplitude / length**data.prism.dim
    neumann = None
    if len(values) == 2 and usable[1].any():
        neumann = np.where(usable[1], values[1] * unit / length, np.nan)
    return replace(
        data,
        kind="heat",
        times=(t + record.width**2 / 2) * (length / data.speed) ** 2,
        dirichlet=np.where(usable[0], values[0] * unit, np.nan),
        neumann_points=None if neumann is None else data.neumann_points,
        neumann=neumann,
        noise=float(np.sqrt(3) * level),
        noise_floor=0.0,
        pulse_width=None,
        diffusivity=data.speed**2,
        speed=1.0,
    )


def _supported_times(record: Record, data: Measurements) -> Array:
    """From where the kernel is resolved to where the missing end of the record starts to count."""
    group = record.groups[0]
    if not group.alive.any():
        raise too_short(data)
    r = np.linalg.norm(group.points, axis=1).max()
    # At the front the kernel falls by a factor e in 2t/r: that must span a pulse and two samples.
    first = max(r * record.width / 2, r * record.step, 0.02)
    # The kernel must have fallen well below its value at the last arrival when the record ends.
    last = min((record.end**2 - r**2) / 16, latest_heat_time(r))
    if last < max(3 * first, 0.15):
        if record.step > record.width and last >= max(1.5 * r * record.width, 0.15):
            raise InputError(
                "The wave record is too coarse for its length: it has one sample in "
                f"{record.step / record.width:.2g} pulse widths. Sample more often, or record for longer."
            )
        raise too_short(data)
    t = np.geomspace(first, last, 200)
    weights, u0 = _kernel(record, t) ** 2, _heat_kernel(record, group, t)[:, group.alive]
    beyond = record.times > record.end + record.step / 2
    variance = group.variance[:, group.alive]
    with np.errstate(divide="ignore", invalid="ignore"):
        noise, truncation = (
            np.quantile(np.sqrt(weights[:, part] @ variance[part]) / u0, 0.75, axis=1)
            for part in (~beyond, beyond)
        )
    error = np.hypot(noise, truncation)
    good = (truncation <= np.maximum(noise, 5 * LEAST_ERROR)) & (error <= 4 * max(np.nanmin(error), 1e-4))
    start = min(t[good][0], last / 3) if good.any() else first
    stop = min(max(t[good][-1] if good.any() else 0, 3 * start, 0.15), last)
    return np.geomspace(start, stop, HEAT_TIMES)


def _kernel(record: Record, t: Array) -> Array:
    """(heat times, wave times), with the quadrature weight."""
    tau, t = record.times, t[:, None]
    return record.step * tau * np.exp(-(tau**2) / (4 * t)) / np.sqrt(4 * np.pi * t**3)


def _heat_kernel(record: Record, group: Scattered, t: Array) -> Array:
    shifted = t[:, None] + record.width**2 / 2
    dim = group.points.shape[1]
    return np.exp(-(group.points**2).sum(1) / (4 * shifted)) / (4 * np.pi * shifted) ** (dim / 2)


def _transform(record: Record, group: Scattered, t: Array) -> tuple[Array, Array]:
    """The heat traces and their relative errors, each (heat times, sensors)."""
    kernel, u0 = _kernel(record, t), _heat_kernel(record, group, t)
    if group.slope:
        u0 = -u0 * group.points[:, 0] / (2 * t[:, None] + record.width**2)
    values = u0 + kernel @ group.values
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.sqrt(kernel**2 @ group.variance) / np.abs(values if group.slope else u0)
    return values, np.where(group.alive & np.isfinite(errors), errors, np.inf)


def _largest_variance(record: Record, t: Array, usable: Array) -> float:
    """The largest eigenvalue of the covariance of ln u over the heat times: its mean over sensors."""
    group = record.groups[0]
    kernel, u0 = _kernel(record, t), _heat_kernel(record, group, t)
    sensors = np.flatnonzero(usable.any(0))
    largest = []
    for p in sensors[:: 1 + len(sensors) // 200]:
        factor = kernel[usable[:, p]] / u0[usable[:, p], p, None] * np.sqrt(group.variance[:, p])
        largest.append(np.linalg.eigvalsh(factor @ factor.T)[-1])
    return float(np.mean(largest)) if largest else np.inf
