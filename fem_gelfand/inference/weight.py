"""The weight β of each image's prior, chosen from the data."""

from collections.abc import Sequence

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.inference.gaussian import Gaussian
from fem_gelfand.inference.priors import Prior

FACTOR = 1.5
"""c; docs/method.md says how it was chosen. With 1, the smoothness prior's β is that of greatest evidence."""


def weights(gaussian: Gaussian, priors: Sequence[Prior], given: float | None) -> Array:
    """β = cγ/(m·∇R(m)), where m and γ are those of the Gaussian; infinite for an image that it lacks.

    Args:
        given: The user's β for the first image.
    """
    found = np.full(len(priors), np.inf)
    for b in np.flatnonzero(gaussian.variances).tolist():
        found[b] = FACTOR * gaussian.determined[b] / priors[b].radial_slope(gaussian.mean[b])
    if given is not None:
        found[0] = given
    return found
