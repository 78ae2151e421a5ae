"""How far the samples of a wave record can be trusted: their noise, and those that are broken."""

from dataclasses import replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import normal_limit
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.noise import contradiction, per_deviation
from fem_gelfand.traces.noise_law import MEDIAN_OF_NORMAL, Noise, column_medians, fit_noise
from fem_gelfand.traces.screening import ceilings, stuck
from fem_gelfand.traces.wave.curves import Curves

ORDER = 6
"""Of the differences that remove the signal, and leave the noise."""
WINDOWS, IN_ALL = 64, 8000
"""Differences of each curve, and of all together: they give its noise to 15%, and the record's to 1%."""
ROUND_OFF = 1e-7
"""Of its peak: a computed wave may have this much before its arrival, and no instrument has so little."""
BLOCK = 0.1
"""A time over which sums keep the frequencies that matter most."""
LEAST_NOISE = 1e-3
"""Less relative roughness than this may be the signal's own."""


def with_noise(data: Measurements, curves: Curves) -> tuple[Curves, Noise, list[str]]:
    """The curves with their noise, the law of the Dirichlet data in the user's units, and warnings.

    What the user states stands, unless the roughness of the curves contradicts it.
    """
    (errors, levels), peaks = _roughness(curves), curves.peaks()
    noise, floor, warnings = np.zeros_like(curves.noise), np.zeros_like(curves.floor), []
    laws: list[Noise] = []
    for own in (~curves.slopes, curves.slopes):
        relative, least = _law(*(x[..., own] * curves.units[own] for x in (errors, levels, peaks)))
        if data.noise is not None:
            stated = data.noise / per_deviation(data)
            ratio = relative / max(stated, 1e-300)
            # A filter before the recorder smooths the noise, so only a percentage is taken for too much.
            wrong = ratio > 1.25 and relative > LEAST_NOISE or 1 / 150 < ratio < 1 / 70
            if wrong and np.median(np.diff(curves.times)) <= curves.width:
                warnings.append(contradiction(min(ratio, 1e3)))
            else:
                relative = stated
        if data.noise_floor is not None and not laws:
            least = data.noise_floor if least < 2 * data.noise_floor else least
        laws.append(Noise(relative, 0.0, least))
        noise[own], floor[own] = relative, least / curves.units[own]

    # A curve that is twice as rough as the law allows gets a floor of its own.
    allowed = np.hypot(noise.clip(LEAST_NOISE) * levels, np.maximum(floor, 1e-4 * peaks))
    rough = column_medians(abs(errors) / (allowed + 1e-300)) > 2 * MEDIAN_OF_NORMAL
    floor = np.where(rough, np.hypot(floor, column_medians(abs(errors)) / MEDIAN_OF_NORMAL), floor)
    return replace(curves, noise=noise, floor=floor), laws[0], warnings[:1]


def _law(errors: Array, levels: Array, peaks: Array) -> tuple[float, float]:
    """The relative noise and the floor behind the differences of some curves."""
    peak = float(np.median(peaks)) if peaks.size else 0.0
    used = np.flatnonzero((abs(errors) > 1e-14 * levels) & (levels > ROUND_OFF * peak))
    if len(used) < 30 or not peak:
        return 0.0, 0.0
    used = np.random.default_rng(0).permutation(used)[:IN_ALL]
    law = fit_noise(errors.flat[used] / peak, levels.flat[used] / peak, shot=False)
    return law.relative, law.floor * peak * (law.floor > 10 * ROUND_OFF)


def _roughness(curves: Curves) -> tuple[Array, Array]:
    """Differences of unit norm, and the level of the samples behind them: (windows, curves), or NaN."""
    known = np.isfinite(curves.values)
    counts, columns = known.sum(0), np.arange(known.shape[1])
    k = np.arange(max(WINDOWS, IN_ALL // len(counts)))[:, None]
    starts = (k * np.maximum((counts - ORDER) / len(k), 1)).astype(int)
    rows = (starts + np.arange(ORDER + 1)[:, None, None]).clip(max=len(known) - 1)
    if not known.all():
        rows = np.argsort(~known, axis=0, kind="stable")[rows, columns]
    whole = starts + ORDER < counts
    t = np.where(whole, curves.times[rows], np.arange(ORDER + 1)[:, None, None])
    t = (t - t[0]) / (t[-1] - t[0])
    weights = 1 / np.prod([t - np.roll(t, shift, axis=0) for shift in range(1, ORDER + 1)], 0)
    weights /= np.linalg.norm(weights, axis=0)
    values = np.where(whole, curves.values[rows, columns], np.nan)
    errors = (weights * values).sum(0)
    # The level must not hold the error itself, or a floor would pass for relative noise.
    return errors, np.hypot.reduce(weights * (values - weights * errors))


def with_slow_floor(curves: Curves, until: Array) -> Curves:
    """With the floor that the curves show before a time of each one's own, if that is clearly higher.

    Noise that has been through a filter is smooth, and shows only in the levels of whole blocks.
    """
    count = max(round(BLOCK / np.median(np.diff(curves.times))), 1)
    rows = slice(np.searchsorted(curves.times, until.max()) // count * count)
    quiet = np.where(curves.times[rows, None] < until, curves.values[rows], np.nan)
    blocks = quiet.reshape(-1, count, len(until)).swapaxes(0, 1).reshape(count, -1)
    levels = np.where(2 * np.isfinite(blocks).sum(0) > count, column_medians(blocks), np.nan)
    steps, floor = abs(np.diff(levels.reshape(-1, len(until)), axis=0)) * np.sqrt(count / 2), curves.floor
    for own in (~curves.slopes, curves.slopes):
        seen = steps[:, own] * curves.units[own]
        if len(seen := seen[np.isfinite(seen)]) >= WINDOWS:
            slow = np.median(seen) / MEDIAN_OF_NORMAL / curves.units
            floor = np.where(own & (slow > 2 * floor), slow, floor)
    return replace(curves, floor=floor)


def held(values: Array) -> Array:
    """Which samples (M, curves) lie on a rail of the recorder, or are stuck at another value."""
    # Without noise a curve rests at its first value until the wave arrives, and that is no rail.
    start = values[np.isfinite(values).argmax(0), np.arange(values.shape[1])]
    moving = np.where(values == start, np.nan, values).T
    # It is still at rest between two early spikes.
    resting = np.cumsum(values == start, 0) > 0.9 * np.cumsum(np.isfinite(values), 0)
    railed = (values == ceilings(moving)) | (values == -ceilings(-moving))
    return railed | stuck(values.T, zeros=True).T & ~(resting & (values == start))


def spikes(curves: Curves, rest: Array, variance: Array) -> Array:
    """Which samples (M, curves) of the scattered wave stand off their neighbours by more than noise could."""
    # What a gain or a delay that is a little wrong leaves of the direct wave's front is no spike.
    direct = curves.values - rest
    sharp = np.nan_to_num(np.diff(direct, 2, 0, direct[:1], direct[-1:]))
    least = (0.03 * sharp) ** 2 + (1e-4 * curves.direct.peaks) ** 2
    variance, limit = variance + least, normal_limit(rest.size)
    # Only a sample that fails the test against one of its neighbours, or has a gap for it, can be a spike.
    jumps = ~(np.diff(rest, axis=0) ** 2 <= limit**2 / 2 * np.minimum(variance[1:], variance[:-1]))
    suspect = np.pad(jumps, ((1, 0), (0, 0)), "edge") | np.pad(jumps, ((0, 1), (0, 0)), "edge")
    rows, columns = np.nonzero(suspect & np.isfinite(rest))
    near = np.pad(np.arange(len(rest)), 6, "reflect")[rows + np.arange(13)[:, None]]
    deviation = np.sqrt(np.fmax(column_medians(variance[near[3:10], columns]), least[rows, columns]))
    found = np.zeros(rest.shape, bool)
    for _ in range(3):  # One spike may hide another.
        around = np.where(found[near, columns], np.nan, rest[near, columns])
        # The trace's own steps count as noise, so that coarse sampling or understated noise makes no spikes.
        steps = np.sort(abs(np.diff(around, axis=0)), 0)
        step = 1.5 * steps[np.isfinite(steps).sum(0) // 3, np.arange(len(rows))]
        # The median of seven has a quarter of a sample's variance.
        far = abs(around[6] - column_medians(around[3:10])) > limit * np.sqrt(5 / 4) * np.fmax(
            deviation, step
        )
        found[rows[far], columns[far]] = True
    return found
