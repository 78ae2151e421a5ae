"""What the fit of a heat record found, in the user's units and in plain sentences."""

from collections.abc import Iterator

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.heat.curve_fit import CurveFit
from fem_gelfand.traces.heat.curve_model import DELAY, DIFFUSIVITY, DISTANCE, GAIN
from fem_gelfand.traces.noise import contradiction, per_deviation
from fem_gelfand.traces.period import unstated_period
from fem_gelfand.traces.screening import left_out

GEOMETRY = "the source's position, the sensors' positions, `diffusivity` or the zero of time is wrong"
START = "The data cannot be fitted as stated: "
SMALL = 0.1
"""A fitted diffusivity within this share of the stated one is reported, but is no cause for a warning.
Nor is an amplitude within a tenth of it."""
UNSEEN = 1e-3
"""Of the prism's length: a sensor that is misplaced by less stays within a twentieth of a cell."""


def stated_noise(data: Measurements, scale: float) -> dict[str, float]:
    """The parts of `Noise` that the user gave, for values in units of `scale`."""
    stated = {}
    if data.noise_model == "counts":
        stated["shot"] = 1 / scale
    elif data.noise is not None:
        stated["relative"] = data.noise / per_deviation(data)
    if data.noise_floor is not None:
        stated["floor"] = data.noise_floor / scale
    return stated


def noise_summary(data: Measurements, fit: CurveFit) -> dict[str, float]:
    """`noise` and `noise_floor` as the file would state them, and the size of one count, if any."""
    noise = fit.noise
    figures = {"noise": noise.relative * per_deviation(data), "noise_floor": noise.floor * fit.scale}
    return figures | ({"count": noise.shot * fit.scale} if noise.shot else {})


def refusal(fact: str) -> InputError:
    return InputError(f"{START}{fact}. Likely causes: {GEOMETRY}. Check them and their units; see `inspect`.")


def refuse_misplaced(fit: CurveFit) -> None:
    """An error as large as the geometry itself is a slip of units, and no fit should hide it."""
    factor, error = float(np.exp(fit.x[0, DIFFUSIVITY])), _misplacement(fit)
    if not 0.5 < factor < 2:
        raise refusal(f"the arrival times suggest {factor:.3g} times the stated diffusivity")
    if error > 0.5:
        raise refusal(f"the arrival times misplace the sensors by {100 * error:.3g}% of the prism's size")


def why_no_slopes(data: Measurements, fit: CurveFit) -> str:
    """Empty if the Neumann data can be used. They need u at their own sensors, and so an ideal recorder."""
    if fit.model.recorder.blurs or data.reference is not None or fit.model.walls is not None:
        return "a response, gates, a reference run or a body"
    if fit.noise.shot or fit.unknowns.stds[[GAIN, DELAY, DISTANCE]].any():
        return "counts, or sensors whose gains, delays or positions are in doubt"
    if (data.prism.distance(data.points) < 1e-6 * data.prism.length).mean() < 0.5:
        return "sensors off the prism"
    return ""


def warnings(data: Measurements, fits: list[CurveFit], faults: dict[str, Array], free: bool) -> Iterator[str]:
    """For the fits of the reference, if there is one, and of the record."""
    first, fit = fits[0], fits[-1]
    spikes = int(sum(x.bins.spikes[x.faults == ""].sum() for x in fits))
    yield from left_out(faults, sum(x.held for x in fits), spikes)
    yield from unstated_period(data)
    if fit.counted and data.noise_model != "counts":
        yield (
            f"The noise is that of counts, of {fit.noise.shot * fit.scale:.3g} each, and was treated so. "
            "For a photon counter, set `noise_model` to 'counts'."
        )
    elif fit.overruled != 1:
        yield contradiction(fit.overruled)
    if not all(x.settled for x in fits):
        yield (
            f"{START}the fit of the instrument did not settle, so do not trust the picture. "
            f"Likely causes: the signal is too weak; {GEOMETRY}."
        )
    if data.reference is None:
        yield from _miscalibration(first, free or fit.noise.shot > 0)
    if data.neumann is not None and (why := why_no_slopes(data, fit)) and not _misplacement(first):
        yield f"The Neumann data were left out, since they cannot be used with {why}."


def _miscalibration(fit: CurveFit, free: bool) -> Iterator[str]:
    factor, gains = np.exp(fit.x[0, DIFFUSIVITY]), fit.unknowns.shared[fit.faults == "", GAIN]
    if error := _misplacement(fit):
        verdict = "do not trust the picture" if error > 0.02 else "the picture loses some detail"
        yield (
            f"{START}the arrival times misplace the sensors by {100 * error:.3g}% of the prism's size. "
            f"Likely causes: {GEOMETRY}. The traces were corrected for it, but {verdict}."
        )
    elif abs(np.log(factor)) > SMALL:
        yield f"{START}they fit {factor:.3g} times the diffusivity. Likely causes: `diffusivity` is wrong."
    elif np.ptp(gains) < SMALL / 10 < abs(gains.mean()) and not free and not fit.unknowns.stds[GAIN]:
        yield (
            f"{START}they are {np.exp(gains.mean()):.4g} times what the source gives. Likely causes: "
            "`amplitude` or the sensors' gain is wrong. The amplitude was fitted, as with --fit-amplitude."
        )


def _misplacement(fit: CurveFit) -> float:
    error = rms(fit.unknowns.own[fit.faults == "", DISTANCE])
    return error if error > UNSEEN else 0.0
