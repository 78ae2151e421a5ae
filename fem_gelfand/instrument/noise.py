"""How far a record can be trusted: its noise, and its faulty sensors."""

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.faults import sensor_faults
from fem_gelfand.instrument.roughness import estimate_noise
from fem_gelfand.problem.measurements import Measurements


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


def noise_levels(data: Measurements) -> tuple[float, float, float]:
    """σ, the floor of `dirichlet` and the floor of `neumann`: as stated, or else estimated.

    A floor is exactly 0 unless the data show one.
    """
    sigma, floor = data.noise, data.noise_floor
    if sigma is None:
        sigma, found = estimate_noise(data, sound=sensor_faults(data) == "")
        floor = found if floor is None else floor
    elif floor is None:
        # Faulty sensors hardly move the floor, and finding them takes longer than the estimate.
        floor = estimate_noise(data)[1]
    return sigma, floor, estimate_noise(data, neumann=True)[1]


def suspect_sensors(data: Measurements) -> tuple[Array, Array]:
    """Masks (P,) and (Q,) of the sensors that are dead or clearly wrong. Q is 0 without Neumann data."""
    return sensor_faults(data) != "", sensor_faults(data, neumann=True) != ""
