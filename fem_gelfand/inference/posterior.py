"""The error of the estimate, which is mostly the prior's bias and only in small part noise.

A Gaussian prior gives its own posterior, by Laplace's approximation. For any other, a Gaussian stands in
whose variance follows the estimate's square, so that it expects structure where there is some. Its size is
that of greatest evidence. The gap between its mean and the estimate is one more direction of error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fem_gelfand.base.arrays import Array
from fem_gelfand.inference.covariance import Covariance
from fem_gelfand.inference.gauss_newton import Step
from fem_gelfand.inference.gaussian import Gaussian
from fem_gelfand.inference.priors import Prior
from fem_gelfand.problem.image import Bounds
from fem_gelfand.runtime.parallel import blocks

# docs/error-bars.md says on what these three were calibrated. Lengths are shares of the prism's.
SMOOTHING = 1 / 16
"""Of the estimate's square."""
BACKGROUND = 0.03
"""The variance far from any feature, as a share of that at the strongest."""
CORRELATION = 0.05
DRAWS, DRAWS_AT_ONCE = 200, 25
"""So many give the width of an interval to 5%."""


def errors(step: Step, priors: Sequence[Prior], bounds: Sequence[Bounds]) -> tuple[Array, Array]:
    """The standard deviation of each parameter's error, and an ensemble of errors. Collective.

    Returns:
        (images, *cells); and (`DRAWS` + 1, images, *cells), whose Gram matrix is the errors' covariance.
    """
    m, varies = step.point.m, [np.less(*x) for x in bounds]
    exact = [
        prior.covariance(w) if np.isfinite(w) else None for prior, w in zip(priors, step.weights, strict=True)
    ]
    if None in exact:
        gaussian = _stand_in(step, [_following(*x) for x in zip(m, priors, varies, strict=True)])
    else:
        within = [replace(c, envelope=c.envelope * v) for c, v in zip(exact, varies, strict=True) if c]
        last = step.gaussian
        gaussian = Gaussian.given(last.jacobian, last.data, within, np.ones(len(m)), last.noise)

    ensemble, rng = np.empty((DRAWS + 1, *m.shape), np.float32), np.random.default_rng(0)
    ensemble[-1] = gap = np.array([v * x for v, x in zip(varies, gaussian.mean - m, strict=True)])
    for some in blocks(DRAWS, DRAWS_AT_ONCE):
        ensemble[some] = gaussian.deviations(rng.standard_normal(ensemble[some].shape)) / np.sqrt(DRAWS)
    return np.sqrt([gaussian.variance(b) + gap[b] ** 2 for b in range(len(m))]), ensemble


def _following(image: Array, prior: Prior, varies: Array) -> Covariance:
    sides = prior.differences.sides
    length = sides.prod() ** (1 / image.ndim)
    power = ndimage.gaussian_filter(image**2, SMOOTHING * length * np.array(image.shape) / sides)
    envelope = varies * np.sqrt(BACKGROUND + power / (power.max() or 1))
    return replace(Covariance.exponential(sides, image.shape, CORRELATION * length), envelope=envelope)


def _stand_in(step: Step, covariances: Sequence[Covariance]) -> Gaussian:
    """An image of which the data show no sign is in doubt by as much as they could have missed."""
    jacobian = step.gaussian.jacobian
    data = step.point.residual + jacobian(step.point.m)
    found = Gaussian.likeliest(jacobian, data, covariances, step.gaussian.noise)
    if found.variances.all():
        return found
    variances = np.array([v or found.detectable(b) for b, v in enumerate(found.variances)])
    return Gaussian.given(jacobian, data, covariances, variances, found.noise)
