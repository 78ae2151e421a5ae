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

START = "The data cannot be fitted as stated: "
SMALL = 0.1
"""A fitted diffusivity within this share of the stated one is reported, but is no cause for a warning.
Nor is an amplitude within a tenth of it."""
CELL, UNSEEN = 0.02, 1e-3
"""Of the prism's length: about a cell, and a twentieth of one."""
LARGEST_LOG = 3.0
"""An unbounded medium's record is cut where |z| outgrows this. Beyond, one eigenfunction drowns all else."""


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
    return InputError(f"There is no heat to fit in these curves: {fact}. See `fem-gelfand inspect`.")


def why_no_slopes(data: Measurements, fit: CurveFit) -> str:
    """Empty if the Neumann data can be used. They need u at their own sensors, and so an ideal recorder."""
    if fit.model.recorder.blurs or data.reference is not None or fit.model.walls is not None:
        return "a response, gates, a reference run or a body"
    if fit.noise.shot or fit.unknowns.stds[[GAIN, DELAY, DISTANCE]].any():
        return "counts, or sensors whose gains, delays or positions are in doubt"
    if (data.prism.distance(data.points) < 1e-6 * data.prism.length).mean() < 0.5:
        return "sensors off the prism"
    return ""


def warnings(
    data: Measurements, fits: list[CurveFit], faults: dict[str, Array], free: bool, rescaled: float
) -> Iterator[str]:
    """For the fits of the reference, if there is one, and of the record.

    Args:
        rescaled: The diffusivity of `data` over the one that the user stated.
    """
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
        yield f"{START}the fit of the instrument did not settle, so do not trust the picture."
    elif not follows(fits):
        size = max(x.size for x in fits)
        yield f"{START}ln(u/u0) reaches {size:.2g}, more than any a explains. Do not trust the picture."
    if data.reference is None or rescaled != 1:
        yield from _miscalibration(data, first, free or fit.noise.shot > 0, rescaled)
    if data.neumann is not None and (why := why_no_slopes(data, fit)) and not _misplacement(first):
        yield f"The Neumann data were left out, since they cannot be used with {why}."


def follows(fits: list[CurveFit]) -> bool:
    """Whether z is moderate. A free z can follow even a slip of units, but only by being large."""
    *references, fit = fits
    return fit.size <= LARGEST_LOG * (3 if fit.settled else 1) and all(
        x.size <= LARGEST_LOG for x in references
    )


def _miscalibration(data: Measurements, fit: CurveFit, free: bool, rescaled: float) -> Iterator[str]:
    stretch, gains = np.exp(fit.x[0, DIFFUSIVITY]), fit.unknowns.shared[fit.faults == "", GAIN]
    factor, error = rescaled * stretch, _misplacement(fit)
    # In a body, a change of the diffusivity moves the arrivals too, and only stage 2 tells the two apart.
    if error and fit.model.walls is None:
        verdict = "do not trust the picture" if error > CELL else "the picture loses some detail"
        yield f"{START}by the arrival times, {_misplaced(data, fit)}. That was corrected, but {verdict}."
    if abs(np.log(factor)) > SMALL:
        size = f"{max(factor, 1 / factor):.3g} times too {'small' if factor > 1 else 'large'}"
        yield (
            f"{START}`diffusivity` is about {size} for the units of length and time. "
            f"The fitted {stretch * data.diffusivity:.4g} was used."
        )
    # A strong z that rises before the first samples passes for a gain, until stage 2 tells them apart.
    elif (
        np.ptp(gains) < SMALL / 10
        and abs(gains.mean()) > SMALL / (1 if fit.size > 1 else 10)
        and not (free or error or fit.unknowns.stds[GAIN])
    ):
        yield (
            f"{START}they are {np.exp(gains.mean()):.4g} times what `amplitude` gives. "
            "The amplitude was fitted, as with --fit-amplitude."
        )


def _misplaced(data: Measurements, fit: CurveFit) -> str:
    """The sources, if moving them explains nine tenths of the variance of the distances; else the sensors."""
    model, sound = fit.model, fit.faults == ""
    errors, rays = fit.x[:, DISTANCE] - fit.base[:, DISTANCE], model.offsets / model.distances[:, None]
    moves, left = {}, 0.0
    for source in np.unique(model.sources[sound]).tolist():
        own = sound & (model.sources == source)
        # A wrong diffusivity stretches every distance alike.
        design = np.c_[-rays[own], model.distances[own]]
        found = np.linalg.lstsq(design, errors[own])[0]
        moves[source], left = found[:-1], left + ((errors[own] - design @ found) ** 2).sum()
    if left > (errors[sound] ** 2).sum() / 10:
        return f"the sensors are about {_misplacement(fit) * data.prism.length:.2g} from their `points`"
    source = max(moves, key=lambda x: float(np.linalg.norm(moves[x])))
    which = "`source`" if len(data.sources) == 1 else f"`source` {source + 1}"
    return f"{which} is about {np.linalg.norm(moves[source]) * data.prism.length:.2g} from its stated place"


def _misplacement(fit: CurveFit) -> float:
    error = rms(fit.unknowns.own[fit.faults == "", DISTANCE])
    return error if error > UNSEEN else 0.0
