"""The features of an image that stand out of its uncertainty: where they are, how large and how strong."""

from typing import Any

import numpy as np
from scipy import ndimage

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.problem.uncertainty import LEVEL, Errors, quantile

FALSE_FEATURES = 0.05
"""The chance that any of an image's candidates is listed although its integral is 0."""
MOST, FAINTEST = 10, 0.1
"""Of candidates; and of a candidate's peak, as a share of the image's."""


def features(contrast: Array, errors: Errors, prism: Prism) -> list[dict[str, Any]]:
    """Of an image less its background, the strongest first.

    A candidate is the connected region above half of a peak. Its moments are taken over that region widened
    by its own radius, since the blur has spread it. The size is the diameter of the uniform ball that has
    the same second moment. The intervals of ratios are by the delta method.
    """
    cores, steps = _cores(contrast), prism.sides / contrast.shape
    distances = [ndimage.distance_transform_edt(~core, steps) for core in cores]
    x, found = grid_points(prism.centres(contrast.shape)).T.reshape(-1, *contrast.shape), []
    for core, distance in zip(cores, distances, strict=True):
        radius = (core.sum() * steps.prod()) ** (1 / prism.dim) / 2
        window = steps.prod() * ((distance <= radius) & (distance == np.min(distances, 0)))
        integral, peak = float(np.vdot(window, contrast)), contrast[core][abs(contrast[core]).argmax()]
        if integral * np.sign(peak) <= quantile(1 - FALSE_FEATURES / len(cores)) * errors.std(window):
            continue
        centre = [_mean(along, window / integral, contrast, errors) for along in x]
        squares = (
            sum((along - mean[0]) ** 2 for along, mean in zip(x, centre, strict=True)) + steps @ steps / 12
        )
        size = 2 * np.sqrt((1 + 2 / prism.dim) * _mean(squares, window / integral, contrast, errors).clip(0))
        half = quantile(LEVEL) * errors.std(window)
        found.append(
            {
                "centre": [mean[0] for mean in centre],
                "centre_interval": [mean[1:].tolist() for mean in centre],
                "size": size[0],
                "size_interval": size[1:].tolist(),
                "integral": integral,
                "integral_interval": [integral - half, integral + half],
                "peak": float(peak),
            }
        )
    return found


def _mean(values: Array, window: Array, contrast: Array, errors: Errors) -> Array:
    """Of `values`, weighted by the contrast within a window, with the ends of its interval."""
    mean = np.vdot(window * values, contrast)
    return mean + np.array([0, -1, 1]) * quantile(LEVEL) * errors.std(window * (values - mean))


def _cores(contrast: Array) -> list[Array]:
    """A region that holds a stronger one is only its shoulder, and no candidate."""
    cores, left = list[Array](), abs(contrast)
    while len(cores) < MOST and left.max() > FAINTEST * abs(contrast).max():
        peak = np.unravel_index(left.argmax(), left.shape)
        labels = ndimage.label(contrast / contrast[peak] > 0.5)[0]
        region = labels == labels[peak]
        if left[region].all():
            cores.append(region)
        left = np.where(region, 0, left)
    return cores
