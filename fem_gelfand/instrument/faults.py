"""Sensors that are dead or clearly wrong, judged by their own traces and by their neighbours'."""

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.empty import empty_response
from fem_gelfand.instrument.roughness import MEDIAN_OF_NORMAL, TINY, column_medians, estimate_noise, roughness
from fem_gelfand.problem.measurements import Measurements

BANDS = 7
LEAST_GAIN_ERROR = 0.03


@np.errstate(all="ignore")
def sensor_faults(data: Measurements, neumann: bool = False) -> Array:
    """A few words on what is wrong with each sensor of one array, or "" for a sound one."""
    values, points = (data.neumann, data.neumann_points) if neumann else (data.dirichlet, data.points)
    if values is None or points is None:
        return np.array([], str)
    faults = np.full(len(points), "", object)

    def mark(mask: Array, fault: str) -> None:
        faults[mask & (faults == "")] = fault

    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    mark(np.isnan(low), "no samples")
    mark((low == 0) & (high == 0), "all zero")
    mark((low == high) & (np.isfinite(values).sum(0) > 1), "stuck")
    if (faults != "").all():
        return faults

    sigma, floor = estimate_noise(data, neumann)
    s = max(sigma / np.sqrt(3), 1e-4)
    rough, level = roughness(data, neumann, np.arange(len(points)), windows=48)
    # Most of a 3-D wave is a faint tail, whose ripples do not make the sensor useless.
    faint = np.maximum(floor, 1e-4 * (high - low) * (data.kind == "wave"))
    excess = column_medians(rough / np.hypot(max(s, 0.01) * level, faint)) / MEDIAN_OF_NORMAL
    mark(excess > 8, "mostly noise")

    # Some hundred samples tell as much as all of them: the early ones, and an even spread.
    count = len(data.times)
    rows = np.unique(np.r_[np.geomspace(1, count, 100) - 1, np.linspace(0, count - 1, 300)].astype(int))
    rows = np.arange(count) if data.kind == "wave" and count < 4000 else rows
    g, empty = values[rows], empty_response(data, data.times[rows], points, slope=neumann)
    x = points - data.source
    # Beside the source the slope of the empty response vanishes, and says nothing of the true one.
    judged = (faults == "") & ((np.abs(x[:, 0]) > 0.3 * np.linalg.norm(x, axis=1)) | (not neumann))
    peak = np.abs(empty).max(0)
    gains = column_medians(np.where(np.abs(empty) > 0.2 * peak, np.abs(g / empty), np.nan))
    if not (judged := judged & np.isfinite(gains)).any():
        return faults
    gain = np.median(gains[judged])
    strong = (np.abs(empty) > 1e-3 * peak) & (gain * np.abs(empty) > 30 * floor)
    repeats = ((g == values[rows - 1]) & strong).sum(0) / np.maximum(strong.sum(0), 10)
    mark(judged & (repeats > 0.1 + 3 * np.median(repeats[judged])), "stuck for a while")

    before = np.maximum.accumulate(np.abs(empty)) < 1e-6 * peak
    early = column_medians(np.where(before, np.abs(g), np.nan))
    offset = early > np.maximum(10 * floor, 0.1 * gains * peak)
    if offset[judged].mean() < 0.5:
        mark(judged & offset, "reads before the signal arrives")

    judged &= faults == ""
    ratio, error = _band_ratios(data, data.times[rows], x, g, gain * empty, s, floor)
    mark(judged & _silent(ratio, error, judged), "no signal")
    judged &= faults == ""
    wrong = np.zeros(len(points), bool)
    wrong[judged] = _off_by_a_factor(points[judged] / data.prism.length, ratio[:, judged], error[:, judged])
    mark(wrong, "out of scale with its neighbours")
    if neumann and (judged := np.flatnonzero(judged & ~wrong)).size:
        some = judged[:: 1 + len(judged) // 20]
        factor = _against_dirichlet(data, rows, points[some], g[:, some], empty[:, some], floor / gain)
        if factor < 0.5 or factor > 2:
            mark(faults == "", f"{factor:.3g} times the x1-derivative that `dirichlet` implies")
    return faults


def _band_ratios(
    data: Measurements, times: Array, x: Array, g: Array, empty: Array, s: float, floor: float
) -> tuple[Array, Array]:
    """The weighted mean of g/empty in bands of time, (BANDS, P), and its standard error."""
    if data.kind == "heat":
        age = np.broadcast_to(times[:, None], g.shape)
        edges = np.geomspace(times[times > 0][0], times[-1], BANDS + 1)
        usable = np.abs(empty) > TINY
    else:
        assert data.pulse_width is not None
        age = (times[:, None] - np.linalg.norm(x, axis=1) / data.speed) / data.pulse_width
        edges = np.r_[-1, 0, np.geomspace(1.5, 100, BANDS - 1)]
        usable = np.abs(empty) > 0.05 * np.abs(empty).max(0)
    usable &= np.isfinite(g) & (age >= edges[0]) & (age <= edges[-1])
    index = (np.digitize(age, edges[1:-1]) * len(x) + np.arange(len(x)))[usable]
    g, empty = g[usable], empty[usable]
    size = np.hypot(s * empty, floor)
    weight, total = (
        np.bincount(index, terms, BANDS * len(x)).reshape(BANDS, -1)
        for terms in ((empty / size) ** 2, (empty / size) * (g / size))
    )
    ratio = total / weight
    return ratio, np.maximum(np.abs(ratio), 1) / np.sqrt(weight)


def _against_dirichlet(
    data: Measurements, rows: Array, points: Array, g: Array, empty: Array, floor: float
) -> float:
    """The scale of Neumann traces over that of the nearest Dirichlet ones, as the signal arrives; else NaN.

    A flux -D ∂u/∂x1, or a derivative along the inward normal, shows here.
    """
    peak, reached = np.abs(empty).max(0), np.maximum.accumulate(np.abs(empty))
    least = np.maximum((1e-6 if data.kind == "heat" else 0.05) * peak, 10 * floor)
    arriving = (reached > least) & (reached < np.minimum(100 * least, 0.7 * peak))
    nearest = np.linalg.norm(points[:, None] - data.points, axis=-1).argmin(1)
    field = data.dirichlet[np.ix_(rows, nearest)] / empty_response(
        data, data.times[rows], data.points[nearest]
    )
    factors = column_medians(np.where(arriving, g / empty / field, np.nan))
    factors = factors[np.isfinite(factors)]
    if not len(factors):
        return np.nan
    # Dirichlet traces that are lost in noise give factors that do not agree.
    factor = float(np.median(factors))
    return factor if np.median(np.abs(factors / factor - 1)) < 0.2 else np.nan


def _silent(ratio: Array, error: Array, judged: Array) -> Array:
    """Sensors that stay at zero in every band, where most sensors' ratio would stand far above the noise."""
    usual = np.abs(column_medians(np.where(judged & (error < 0.2), ratio, np.nan).T))[:, None]
    heard = np.abs(ratio) > np.fmax(5 * error, 0.01 * usual)
    return (usual > 20 * error).any(0) & ~heard.any(0)


def _off_by_a_factor(points: Array, ratio: Array, error: Array) -> Array:
    """Sensors that differ from their neighbours by one factor in their first three telling bands.

    What a coefficient does to a trace starts from nothing and grows with time; a fault does not.
    `points` are in units of the prism's length.
    """
    if len(points) < 6:
        return np.zeros(len(points), bool)
    near = _neighbours(points, min(len(points) - 1, 8 if points.shape[1] == 2 else 12))
    around = np.moveaxis(ratio[:, near], 2, 0).reshape(near.shape[1], -1)
    expected = column_medians(around)
    scatter = column_medians(np.abs(around - expected)).reshape(ratio.shape)
    expected = expected.reshape(ratio.shape)
    departure = ratio / expected - 1
    doubt = (5 * error + 4 * scatter) / np.abs(expected)
    telling = (doubt < 0.7) & (error < 0.1 * np.maximum(np.abs(expected), np.abs(ratio)))
    telling &= np.cumsum(telling, axis=0) <= 3
    typical = column_medians(np.where(telling, departure, np.nan))
    steady = np.abs(departure - typical) < 0.25 * np.abs(typical) + 3 * error / np.abs(expected)
    # Once the early band is lost in noise, sound sensors that stand far apart can differ steadily.
    spacing = np.linalg.norm(points[near[:, 0]] - points, axis=1)
    leeway = np.where(telling[0], 0, 3 * np.maximum(spacing - 0.06, 0))
    clear = np.abs(departure) > LEAST_GAIN_ERROR + doubt + leeway
    return (telling.sum(0) >= 2) & (steady | ~telling).all(0) & (clear & telling).any(0)


def _neighbours(points: Array, count: int) -> Array:
    """The indices (P, count) of each point's nearest others."""
    if len(points) > 3000:
        from scipy.spatial import KDTree  # Slow to import, and only worth it for many points.

        return KDTree(points).query(points, count + 1)[1][:, 1:]
    squares = sum(np.subtract.outer(x, x) ** 2 for x in (points - points.mean(0)).T.astype(np.float32))
    near = np.argpartition(squares, count, axis=1)[:, : count + 1]
    return np.take_along_axis(near, np.take_along_axis(squares, near, 1).argsort(1), 1)[:, 1:]
