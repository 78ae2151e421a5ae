"""Gains that no single curve shows: where counts hide a curve's start, z can take up its gain."""

import numpy as np
from scipy.special import ndtri

from fem_gelfand.base.arrays import Array
from fem_gelfand.traces.curves import spread
from fem_gelfand.traces.heat.curve_model import GAIN, CurveModel
from fem_gelfand.traces.noise_law import MEDIAN_OF_NORMAL

RISK = 0.05
"""The chance of taking a smooth z for gains, at worst. It is high, since stage 2 weighs them again."""


def gain_scatter(model: CurveModel, own: Array, signal: Array, sound: Array) -> tuple[float, float]:
    """The standard deviation of ln gain that the `sound` curves show against their neighbours, or 0;
    and the log-likelihood ratio in its favour, by the sign test.

    A curve's bulge is its level less the mean of its neighbours'. Neighbours bulge alike where z curves,
    and against each other where each has a gain of its own.
    """
    best, count = int(np.median(signal[sound], 0).argmax()), 2 * model.offsets.shape[1] - 2
    age = model.recorder.since_source()[best].clip(0)
    levels, parts = own[:, GAIN] + model.z(own, np.full((1, 1), age))[:, 0], []
    sources = np.unique(model.sources[sound])
    for same in (sound[model.sources[sound] == source] for source in sources):
        if len(same) > 2 * count:
            some = same[spread(len(same), 1 + 200 // len(sources))]
            near = _nearest(model.offsets, some, same, count)
            next_near = _nearest(model.offsets, near[:, 0], same, count)
            parts.append(
                [levels[some] - levels[near].mean(1), levels[near[:, 0]] - levels[next_near].mean(1)]
            )
    if not parts:
        return 0.0, 0.0
    bulge, beside = np.hstack(parts)
    scatter = float(np.median(abs(bulge))) / MEDIAN_OF_NORMAL / np.sqrt(1 + 1 / count)
    score = float(-np.sign(bulge * beside).sum() / np.sqrt(len(bulge)))
    shows = score > -ndtri(RISK) and scatter * np.median(signal[sound, best]) > 3
    return (scatter, score**2 / 2) if shows else (0.0, 0.0)


def _nearest(points: Array, some: Array, among: Array, count: int) -> Array:
    """(some, count), nearest first, without the point itself."""
    squares = sum(np.subtract.outer(x[some], x[among]) ** 2 for x in points.T)
    near = np.argpartition(squares, count, axis=1)[:, : count + 1]
    return among[np.take_along_axis(near, np.take_along_axis(squares, near, 1).argsort(1), 1)[:, 1:]]
