"""The noise of a record without any fit, from the roughness of its traces.

A sample is g(1 + σζ) + floor·η. A fourth difference over five successive samples removes the signal and
leaves noise of variance s²·level² + floor², where s = σ/√3; s and the floor are fitted to many such windows.
For heat the difference is taken of g/u0 in ln t, so that it works where g grows by decades a sample.
"""

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.curves import spread
from fem_gelfand.traces.empty import log_heat
from fem_gelfand.traces.noise_law import LEAST, MEDIAN_OF_NORMAL, column_medians, fit_noise

ORDER = 4
TINY, HUGE = 1e-290, 1e100
# Of its peak: a computed wave has this much before its arrival, and no instrument so little.
ROUND_OFF = 1e-9
SINGLE_QUANTUM = 2.0**-149


@np.errstate(all="ignore")
def estimate_noise(
    data: Measurements, neumann: bool = False, sound: Array | bool = True
) -> tuple[float, float]:
    """σ and the floor of the `sound` sensors of one array, whatever the record states."""
    values = data.neumann if neumann else data.dirichlet
    if values is None:
        return 0.0, 0.0
    live = np.flatnonzero((np.fmax.reduce(values) > np.fmin.reduce(values)) & sound)
    sensors = live[spread(len(live), 128)]
    rough, level = roughness(data, neumann, sensors, windows=160)
    # Sensors that record nothing but noise would pass for a floor under all the others.
    share = column_medians(rough / level)
    if np.isnan(share).all():
        return 0.0, 0.0
    kept = share <= max(0.2, 5 * np.nanquantile(share, 0.25))
    used = np.isfinite(rough) & kept
    unit = np.nanmax(level[used])
    used &= level > LEAST * unit
    rough, level = rough[used], level[used]
    noise, sizes = fit_noise(rough / unit, level / unit, shot=False), np.abs(values[:, sensors[kept]])
    s, floor = noise.relative, noise.floor * float(unit)
    if data.kind == "wave" and floor < ROUND_OFF * np.nanmax(sizes):
        floor = 0.0
    elif floor and not _is_floor(floor, sizes[sizes > TINY], rough, level):
        s, floor = float(np.median(rough / level)) / MEDIAN_OF_NORMAL, 0.0
    if (sizes[sizes > 0] < 1e-40).any() and np.array_equal(sizes, sizes.astype("f4"), equal_nan=True):
        floor = max(floor, SINGLE_QUANTUM / 12**0.5)  # Stored in single precision, which ends here.
    return min(float(np.sqrt(3) * s), 0.99), floor


@np.errstate(all="ignore")
def roughness(data: Measurements, neumann: bool, sensors: Array, windows: int) -> tuple[Array, Array]:
    """The size of a unit-norm difference, and the signal's level, in some windows of each of `sensors`.

    Both have shape (windows, sensors), with NaN where a sensor has fewer. Windows reach across gaps.
    """
    values, points = (data.neumann, data.neumann_points) if neumann else (data.dirichlet, data.points)
    assert values is not None and points is not None
    heat = data.kind == "heat"
    first = np.searchsorted(data.times, 0, "right") if heat else 0
    times, values = data.times[first:], values[first:, sensors]
    # Zeros are underflow or clipping, and tell nothing of the noise.
    valid = (np.abs(values) > TINY) & (np.abs(values) < HUGE)
    counts = valid.sum(0)
    order = min(ORDER, int(counts.max(initial=0)) - 1)
    if order < 2:
        return np.full((1, len(sensors)), np.nan), np.full((1, len(sensors)), np.nan)
    # Every window at the start, where a small floor shows; then evenly spread.
    k = np.arange(min(windows, int(counts.max()) - order))[:, None]
    stride = np.maximum((counts - order - windows // 8) / (windows - windows // 8), 1)
    starts = np.where(k < windows // 8, k, windows // 8 + (k - windows // 8) * stride).astype(int)
    places = np.minimum(starts + np.arange(order + 1)[:, None, None], len(times) - 1)
    columns = np.arange(len(sensors))
    rows = np.argsort(~valid, axis=0, kind="stable")[places, columns]
    t, g = times[rows], values[rows, columns]
    log_shape = np.zeros_like(t)
    if heat:
        log_shape = log_heat(data, t, np.linalg.norm(points[sensors] - data.source, axis=1))
        t = np.log(t)
        log_shape -= neumann * t
    t = (t - t[0]) / (t[-1] - t[0])
    weights = np.exp(log_shape.min(0) - log_shape)
    for shift in range(1, order + 1):
        weights /= t - np.roll(t, shift, axis=0)
    weights /= np.linalg.norm(weights, axis=0)
    shape = np.exp(log_shape - log_shape.max(0))
    signal = np.abs((shape * g).sum(0) / (shape**2).sum(0))
    level = np.maximum(signal * np.hypot.reduce(weights * shape, axis=0), TINY)
    rough = np.maximum(np.abs((weights * g).sum(0)), 1e-16 * level)
    level = np.maximum(level, 1e-100 * rough)
    whole = starts + order < counts
    return np.where(whole, rough, np.nan), np.where(whole, level, np.nan)


def _is_floor(floor: float, sizes: Array, rough: Array, level: Array) -> bool:
    """Whether samples come down to `floor`, are noise there, and lie far below it no more than by chance."""
    far_below, near, low = (sizes < 0.01 * floor).sum(), (sizes < 3 * floor).sum(), level < 3 * floor
    noisy = np.median(rough[low]) > 0.1 * floor if low.sum() >= 5 else floor > 1e-6 * sizes.max()
    return bool(sizes.min() < 100 * floor and noisy and far_below <= 1 + 0.1 * near)
