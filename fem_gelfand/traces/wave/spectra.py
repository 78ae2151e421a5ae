"""A wave record by frequency, without units, and with its phase in our convention."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.base.significance import DECISIVE
from fem_gelfand.problem.incident import green
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.traces.screening import left_out

MISTAKES = np.outer(10.0 ** np.arange(-15, 16), [1, 2 * np.pi, 1 / (2 * np.pi)]).ravel()
"""Factors by which a frequency in another unit is wrong."""
WAVELENGTHS = 0.01, 100.0
"""A prism is never fewer or more wavelengths across."""
INDEPENDENT = 4
"""An antenna's pattern is smooth, so a source's sensors count as no more independent phases than this."""
CLEARER = 0.8
"""Another reading of the frequencies must leave less than this share of what the stated one leaves."""


@dataclass(frozen=True, eq=False)
class Spectra:
    """Arrays are (F, S, P), complex, in units of the stated amplitude, and NaN where nothing was measured.

    Attributes:
        omegas: (F,): in radians a dimensionless unit of time.
        frequencies: (F,): the same as the user states them.
        direct: U0.
        noise: The stated relative standard deviation of each part, or 0.
        unit: The user's a for a dimensionless a of 1.
    """

    survey: Survey
    omegas: Array
    frequencies: Array
    values: Array
    reference: Array | None
    direct: Array
    noise: float
    unit: float
    warnings: tuple[str, ...]
    summary: dict[str, Any]

    @property
    def wavelengths(self) -> float:
        """How many of the shortest span the prism's length."""
        return float(self.omegas[-1] / (2 * np.pi))

    def fits(self) -> list[TraceFits]:
        return []


def read_spectra(data: Measurements, band: tuple[float, float] = (0, np.inf), screen: bool = True) -> Spectra:
    """The frequencies of `data` within a `band`; with `screen`, less their spikes."""
    length, origin, dim = data.prism.length, data.sources[0], data.prism.dim
    scale = data.amplitude * length ** (2 - dim) / data.speed**2
    runs = np.stack(
        [data.stacked(key) for key in ("dirichlet", "reference")[: 1 + (data.reference is not None)]]
    )
    # No wave is exactly 0: that is how a program marks what it did not measure.
    measured = (abs(runs) > 0).all(0).swapaxes(0, 1)
    if not measured.any():
        raise InputError("No pair has a value other than 0 or NaN, in `dirichlet` and in any `reference`.")
    kept = measured.any((1, 2)) & (band[0] <= data.axis) & (data.axis <= band[1])
    if not kept.any():
        raise InputError(
            f"No frequency lies in the band from {band[0]:g} to {band[1]:g}. The record has "
            f"{data.axis[0]:g} to {data.axis[-1]:g}."
        )
    runs = np.where(measured, runs.swapaxes(1, 2) / scale, np.nan)[:, kept]
    places = (data.sources - origin) / length, (data.points - origin) / length
    pairs = np.argwhere(measured[kept].any(0))
    survey = Survey(data.prism.dimensionless(origin), *places, np.zeros(len(data.points), bool), pairs)
    distances = np.linalg.norm(survey.sources[:, None] - survey.points, axis=2)
    distances = np.where(measured.any(0), distances, distances.max())
    omegas = 2 * np.pi * data.axis[kept] * length / data.speed
    spikes = screen & _spikes(abs(runs) * distances ** ((dim - 1) / 2), survey.points).any(0)
    runs[:, spikes] = np.nan
    warnings = list(left_out({}, spikes=int(spikes.sum())))

    factor = _likeliest_factor(runs[-1], dim, omegas, distances)
    _check_unit(abs(factor), omegas[-1] / (2 * np.pi), dim)
    if factor < 0:
        runs = runs.conj()
        warnings.append(
            "The phase rises with the distance from a source, as under the time factor exp(-iωt). The phase "
            "convention here is ∫u exp(-2πift) dt, in which it falls, so the values were conjugated."
        )
    direct = np.stack([green(dim, 1j * omega, distances) for omega in omegas])
    return Spectra(
        survey,
        omegas,
        data.axis[kept],
        runs[0],
        runs[1] if len(runs) > 1 else None,
        direct,
        data.noise or 0.0,
        (data.speed / length) ** 2,
        tuple(warnings),
        {"amplitude": data.amplitude, "speed": data.speed, "noise": data.noise, "noise_floor": None},
    )


def _spikes(sizes: Array, points: Array) -> Array:
    """Marks the `sizes` (..., S, P) above twice the sum of their neighbours' and a typical source's peak.

    A wave may be focused on one sensor, but then other sources' waves are focused too.
    """
    counts = np.isfinite(sizes).sum(-1, keepdims=True)
    sizes = sizes / np.take_along_axis(np.sort(sizes), counts // 2, -1)  # Each source has its own gain.
    peaks = np.sort(np.fmax.reduce(sizes, -1))[..., None]
    typical = np.take_along_axis(peaks, (np.isfinite(peaks).sum(-2, keepdims=True) - 1) // 2, -2)
    nearest = KDTree(points).query(points, range(2, 2 * points.shape[1] + 1))[1].clip(max=len(points) - 1)
    return sizes > 2 * (np.fmax.reduce(sizes[..., nearest], -1) + typical)


def _likeliest_factor(values: Array, dim: int, omegas: Array, distances: Array) -> float:
    """The factor on the frequencies, 1 or a mistake of either sign, at which the phases follow U0's."""
    known = np.isfinite(values)
    values, counts = np.where(known, values, 0), (known.sum(2) - 1).clip(0, INDEPENDENT)
    if not counts.any():
        return 1.0
    across = MISTAKES * omegas[-1] / (2 * np.pi)
    incoherence = {}
    for factor in [1.0, *MISTAKES[(WAVELENGTHS[0] < across) & (across < WAVELENGTHS[1])].tolist()]:
        direct = np.nan_to_num([green(dim, 1j * factor * omega, distances) for omega in omegas])
        for sign, wave in ((1, direct.conj()), (-1, direct)):
            coherence = abs((values * wave).sum(2)) / (abs(values * wave).sum(2) + 1e-300)
            incoherence[sign * factor] = np.average(1 - coherence**2, weights=counts) + 1e-9
    best = min(incoherence, key=incoherence.__getitem__)
    ratio = incoherence[best] / incoherence[1.0]
    return best if ratio < CLEARER and -counts.sum() * np.log(ratio) > DECISIVE else 1.0


def _check_unit(factor: float, wavelengths: float, dim: int) -> None:
    remedy = "Give `frequencies` in cycles to the unit of time of `speed`, and all lengths in one unit."
    if factor != 1:
        size = f"{max(factor, 1 / factor):.4g} times too {'low' if factor > 1 else 'high'}"
        raise InputError(f"The phases show that `frequencies` are {size} for this `speed`. {remedy}")
    most = limits.CELLS[dim] / 4  # Four cells to a wavelength.
    if not WAVELENGTHS[0] < wavelengths <= most:
        raise InputError(
            f"At the highest frequency the prism is {wavelengths:.3g} wavelengths across, and from "
            f"{WAVELENGTHS[0]:g} to {most:g} can be imaged. {remedy}"
        )
