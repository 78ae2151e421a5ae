"""The noise of a heat record, from the residuals of its fit and from what the user states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.traces.curves import Curves, spread
from fem_gelfand.traces.heat.curve_model import DARK, CurveModel
from fem_gelfand.traces.noise_law import LEAST, MEDIAN_OF_NORMAL, TAIL, Noise, column_medians, fit_noise

AGREE = (0.5, 1.25)
"""A stated deviation stands if the record's is within these factors. Too small a one does the more harm."""
FEWEST = 15
"""Samples, which give a deviation to a fifth."""


def differences(
    model: CurveModel, curves: Curves, x: Array, sound: Array, unsure: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """Some differences of successive residuals, in which a smooth misfit cancels; their levels; residuals.

    Args:
        unsure: From curves and their signal to the samples whose residuals tell of the fit, and not of noise.
    """
    count, parts = curves.values.shape[1], []
    # Every sample at the start, where a small floor shows; then evenly spread.
    rows = np.union1d(np.arange(min(count - 1, 12)), spread(count - 1, 70))
    pair = np.stack([rows, rows + 1])
    for some in model.chunks(sound[spread(len(sound), 80)], binned=False):
        signal = model.signal(some, x)
        mean = (signal + x[some, DARK, None] * model.recorder.exposure)[:, pair]
        error, mean = curves.values[some][:, pair] - mean, mean.clip(LEAST, LEAST**-0.5)
        error[(mean > 0.8 * curves.ceilings[some, None, None]) | unsure(some, signal)[:, pair]] = np.nan
        share = mean / np.hypot(mean[:, :1], mean[:, 1:])
        difference = error[:, 0] * share[:, 1] - error[:, 1] * share[:, 0]
        parts.append((difference, 2**0.5 * mean[:, 0] * share[:, 1], error[:, 0]))
    errors, levels, plain = map(np.concatenate, zip(*parts, strict=True))
    # Sensors that record nothing but noise would pass for a floor under all the others.
    shares = np.nan_to_num(column_medians(abs(errors / levels).T))
    kept = np.isfinite(errors) & (shares <= max(0.2, 5 * np.quantile(shares, 0.25)))[:, None]
    # Counts below a few are far from normal, and rounding hides what is below the last digit.
    kept &= (levels > 5 * curves.quantum) | (curves.lowest < -5 * curves.quantum)
    return errors[kept], levels[kept], plain[kept]


def reconcile(
    errors: Array, levels: Array, plain: Array, stated: dict[str, float], curves: Curves, resolved: float
) -> tuple[Noise, float]:
    """The law to use, and the factor by which the record contradicts the `stated` parts of it, or 1.

    Args:
        errors, levels, plain: From `differences`.
        resolved: A relative deviation below this is the misfit of the modes, and no noise.
    """
    quantum = curves.quantum
    if len(levels) < FEWEST:
        # With next to no sample above 5 steps of the recorder, the steps are counts.
        return Noise(**stated) if stated else Noise(shot=quantum) if quantum > 1e-3 else Noise(0.01), 1.0
    found = fit_noise(errors, levels)
    if curves.lowest == 0 and found.shot > 3 * quantum:
        # Counts that reach 0 come in steps of one count. This is a floor whose negative half was cut off.
        found = fit_noise(errors, levels, shot=False)
    if FEWEST <= (whole := levels > curves.unbiased_above(found)).sum() < len(levels):
        errors, levels, plain = errors[whole], levels[whole], plain[whole]
        found = fit_noise(errors, levels, shot=False)
    if (relative := found.against(Noise(1.0), levels)) < resolved:
        return Noise(**stated) if stated else Noise(relative), 1.0
    chance = TAIL / np.sqrt(len(levels))
    if curves.lowest >= 0 and abs(found.against(Noise(shot=quantum), levels) - 1) < chance + 0.05:
        found = Noise(shot=quantum)
    merged = replace(found, **stated)
    ratio = found.against(merged, levels)
    # Differences miss noise that is smooth in time, but the plain residuals show it.
    whole = np.median(abs(plain) / np.sqrt(merged.variance(levels) + LEAST**2)) / MEDIAN_OF_NORMAL
    if ratio > AGREE[1] + chance or max(ratio, whole) < AGREE[0]:
        return found, ratio
    return merged, 1.0
