"""Checks on what a user states about the instrument: its noise, its response and its gates."""

from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks

NOISE_MODELS = ("uniform", "gaussian", "counts")


def noise(level: Any, floor: Any, repairs: list[str]) -> dict[str, float | None]:
    """`noise` as a fraction, and `noise_floor`. A level that can only be a percentage is read as one."""
    if level is not None:
        level = checks.number("noise", level)
        if not 0 <= level < 100:
            raise InputError(f"`noise` is {level:g}. Give a fraction from 0 to below 1: 0.01 for 1%.")
        if level >= 1:
            repairs.append(
                f"`noise` is {level:g}, which cannot be a fraction. It is read as {level:g} percent. "
                f"Give {level / 100:g} for that."
            )
            level /= 100
    if floor is not None and (floor := checks.number("noise_floor", floor)) < 0:
        raise InputError("`noise_floor` is negative. Give a standard deviation, or leave it out.")
    return {"noise": level, "noise_floor": floor}


def check_counts(key: str, values: Array | None) -> None:
    """Some may be negative, where a dark level was subtracted."""
    if values is not None and np.nansum(values.clip(max=0)) < -2 * np.nansum(values.clip(0)):
        raise InputError(
            f"`{key}` has mostly negative counts, but `noise_model` is 'counts'. Check its sign."
        )


def gate(value: Any, samples: int) -> float | Array | None:
    """One width, or one for each sample."""
    if value is None:
        return None
    widths = checks.vector("gate", value)
    if len(widths) not in (1, samples):
        raise InputError(
            f"`gate` has {len(widths)} widths. Give one, or one for each of the {samples} times."
        )
    if widths.min() <= 0:
        raise InputError(f"`gate` holds {widths.min():g}, which is not positive. Give each gate's width.")
    return widths if len(widths) > 1 else float(widths[0])


def period(value: Any, times: Array) -> float | None:
    """The time after which the pulses repeat."""
    if value is None:
        return None
    if (found := checks.positive("period", value)) < np.ptp(times) * (1 - 1e-6):  # Single precision passes.
        raise InputError(
            f"`period` is {found:g}, shorter than the record, whose `times` run from {times[0]:g} to "
            f"{times[-1]:g}. Give the time between two pulses in the unit of `times`, or keep one period."
        )
    return found


def response(clock: Any, values: Any, times: Array, measured: Array, gated: bool) -> dict[str, Array | None]:
    """`response_times`, (K,), and `response`: (K,), (S, K), or (S or 1, K, P) if the sensors' differ.

    `measured`, (S, P), marks the pairs that need a response. That of another may be NaN, and becomes 0.
    """
    if clock is None and values is None:
        return {"response_times": None, "response": None}
    if values is not None and not (values := checks.real("response", values)).any():
        raise InputError(
            "`response` is empty or all zero. Give the source's course in time, or leave it out."
        )
    if clock is None or values is None:
        raise InputError("Only one of `response` and `response_times` is given. Give both, or neither.")
    clock = checks.increasing("response_times", clock)
    values = _response_axes(values, len(clock), *measured.shape)
    needed = np.ones((len(np.atleast_2d(values)), 1), bool)
    if values.ndim == 3:
        needed = measured if len(values) > 1 else measured.any(0, keepdims=True)
        values = np.where(np.isnan(values) & ~needed[:, None], 0.0, values)
    courses = checks.finite("response", values).reshape(len(needed), len(clock), -1)
    if (empty := np.argwhere(needed & ~courses.any(1))).size:
        whose = f"sensor {empty[0, 1] + 1} of " * (values.ndim == 3) + f"source {empty[0, 0] + 1}"
        raise InputError(f"`response` is empty for {whose}. Give its course in time.")
    peaks = clock[np.abs(courses).argmax(1)][needed if needed.any() else ~needed]
    # In the next larger unit of time, its steps are a thousandth of the record's and it fits into one.
    step = np.diff(times).min() if len(times) > 1 and not gated else 0
    brief = np.ptp(clock) < step and np.diff(clock).min() < 2e-3 * step
    if np.abs(peaks).max() >= times[-1] or brief:
        raise InputError(
            f"`response` is not on the record's clock: `response_times` run from {clock[0]:g} to "
            f"{clock[-1]:g} with the peak at {peaks[0]:g}, and `times` from {times[0]:g} to {times[-1]:g}. "
            "Give both in one unit, from one origin."
        )
    return {"response_times": clock, "response": values}


def _response_axes(values: Array, samples: int, sources: int, sensors: int) -> Array:
    """Without the sensors' axis where they share a response, and likewise without the sources'."""
    shape = values.shape
    if samples > 1:
        if values.squeeze().shape == (samples,):
            return values.ravel()
        if shape in ((sources, samples), (sources, samples, 1)):
            return values.reshape(sources, samples)
        if shape in ((sources, samples, sensors), (1, samples, sensors)):
            return values
        if shape == (samples, sensors) and sensors != sources:
            return values[None]
    remedy = "Give two values or more, as (times,), (sources, times) or (sources, times, sensors)."
    if shape == (samples, sources):
        remedy = "Transpose it." + " If its columns are the sensors', put an axis of length 1 first." * (
            sensors == sources
        )
    raise InputError(
        f"`response` has shape {shape}, but there are {samples} `response_times`, {sources} sources and "
        f"{sensors} sensors. {remedy}"
    )
