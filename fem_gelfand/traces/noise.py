"""A record's noise in the words of its file."""

from dataclasses import replace
from typing import Any

from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.roughness import estimate_noise


def per_deviation(data: Measurements) -> float:
    """`noise` for a relative standard deviation of 1: uniform noise is stated by its half-width."""
    return 3**0.5 if data.noise_model == "uniform" else 1.0


def contradiction(ratio: float) -> str:
    """The warning for a record that scatters `ratio` times as much as it states."""
    cause = "understated" if ratio > 1 else "given in percent" if 1 / 150 < ratio < 1 / 70 else "overstated"
    amount = f"{ratio:.2g} times as much as" if ratio < 1e6 else "far more than"
    return (
        f"The samples scatter {amount} stated, so their own level was used. "
        f"Likely causes: the noise is {cause}."
    )


def with_noise(data: Measurements) -> Measurements:
    """The record with any unstated `noise` or `noise_floor` taken from its first source's roughness."""
    sigma, floor = estimate_noise(data.shot(0))
    estimates: dict[str, Any] = {"noise": sigma / 3**0.5 * per_deviation(data), "noise_floor": floor}
    return replace(data, **{key: x for key, x in estimates.items() if getattr(data, key) is None})
