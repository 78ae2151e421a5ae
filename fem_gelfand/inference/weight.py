"""The weight β of each image's prior, chosen from the data."""

from collections.abc import Sequence

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.inference.gaussian import Gaussian
from fem_gelfand.inference.priors import Prior

FACTOR = 1.5
"""c; docs/accuracy.md says on what it was chosen."""


def weights(gaussian: Gaussian, priors: Sequence[Prior], given: float | None) -> Array:
    """β = cγ/((n - 1) m·∇R(m)) in n dimensions, with the Gaussian's m and γ; infinite if it lacks the image.

    Args:
        given: The user's β for the first image.
    """
    found = np.full(len(priors), np.inf)
    for b in np.flatnonzero(gaussian.variances).tolist():
        image = gaussian.mean[b]
        found[b] = FACTOR * gaussian.determined[b] / ((image.ndim - 1) * priors[b].radial_slope(image))
    if given is not None:
        found[0] = given
    return found
