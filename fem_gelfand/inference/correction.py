"""The second-order correction of a step (Nocedal and Wright, 2006, section 15.6).

The strongest modes magnify the model's curvature, so that a good step can raise the misfit. A change of the
images that is too small to see brings their prediction back to where the step aimed.
"""

from collections.abc import Sequence

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.inference.admm import Cholesky
from fem_gelfand.inference.covariance import Covariance
from fem_gelfand.inference.jacobian import Jacobian
from fem_gelfand.problem.image import Bounds

LARGEST = 0.05
"""The prior standard deviation of a correction, as a share of its image's size."""


class Correction:
    """A damped least-norm change near m. A cell that is nearer to a bound than its image's size moves less.

    Args:
        sizes: Of the images; 0 for one that must stay.
        noise: Of the modes.
    """

    def __init__(
        self, jacobian: Jacobian, m: Array, bounds: Sequence[Bounds], sizes: Array, noise: float
    ) -> None:
        self._jacobian, self._variances = jacobian, np.zeros(m.shape)
        gram = np.zeros((jacobian.modes,) * 2)
        for b in np.flatnonzero(sizes).tolist():
            room = np.minimum(m[b] - bounds[b][0], bounds[b][1] - m[b]).clip(0, sizes[b])
            covariance = Covariance(envelope=LARGEST * room / noise)
            gram += jacobian.gram(b, covariance)
            jacobian.forget(covariance)
            self._variances[b] = covariance.diagonal(m.shape[1:])
        self._solver = Cholesky(gram)

    def __call__(self, shift: Array) -> Array:
        """The change that moves the predicted modes by `shift`."""
        return self._variances * self._jacobian.transposed(self._solver(shift))
