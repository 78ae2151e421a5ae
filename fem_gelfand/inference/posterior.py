"""The error of the estimate, which is mostly the prior's bias and only in small part noise.

A Gaussian prior gives its own posterior, by Laplace's approximation. Any other is replaced by a Gaussian
about the estimate, with the estimate's own local variance: detail below the resolution is expected where the
image has edges. The data then narrow it. Three biases are added, each as one direction of error.
docs/error-bars.md has the equations, and says on what the constants were calibrated.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fem_gelfand.base.arrays import Array
from fem_gelfand.inference.covariance import Covariance
from fem_gelfand.inference.gauss_newton import Step
from fem_gelfand.inference.gaussian import Gaussian
from fem_gelfand.inference.jacobian import BATCH
from fem_gelfand.inference.priors import Prior
from fem_gelfand.problem.image import Bounds
from fem_gelfand.runtime.parallel import blocks, joined, share

# ℓ is the side of the cube that holds one determined mode, where the image is. L is the prism's length.
WINDOW, LEAST_WINDOW = 0.25, 0.35
"""Of the local variance, in units of ℓ; and of any smoothing, in cells."""
DETAIL = 0.35
"""The size of the missing detail, over the image's local standard deviation."""
BLUR = 6
"""The size of the blur's bias, over ℓ/L times what a smoothing over ℓ takes from the image."""
BACKGROUND = 0.01
"""The variance far from any edge, as a share of that at the strongest."""
SCALE = 0.01
"""The relative error of the image as a whole, which the model's discretisation and the prior leave."""
DRAWS = 200
"""So many give the width of an interval to 5%."""


def errors(
    step: Step, priors: Sequence[Prior], bounds: Sequence[Bounds], model_error: float = 0.0
) -> tuple[Array, Array]:
    """The standard deviation of each parameter's error, and an ensemble of errors. Collective.

    Args:
        model_error: The share of the signal that the model misses. It is systematic, and so as much again
            may have gone into the size of the images.

    Returns:
        (images, *cells); and (members, images, *cells), whose Gram matrix is the errors' covariance.
    """
    m, last = step.point.m, step.gaussian
    varies = np.array([np.broadcast_to(np.less(*x), m.shape[1:]) for x in bounds])
    covariances, blurs = [], {}
    for b, (prior, weight) in enumerate(zip(priors, step.weights, strict=True)):
        if not np.isfinite(weight) or not m[b].any():
            # An image of which the data show no sign is in doubt by as much as they could have missed.
            variance = last.variances[b] or last.detectable(b)
            covariance = replace(last.covariances[b], envelope=np.sqrt(variance))
        elif exact := prior.covariance(weight):
            covariance = exact
        else:
            blurs[b] = np.zeros(m.shape)
            covariance, blurs[b][b] = _about(m[b], prior.differences.sides, last.resolved(b))
        covariances.append(replace(covariance, envelope=covariance.envelope * varies[b]))
    gaussian = Gaussian.given(last.jacobian, step.point.residual, covariances, np.ones(len(m)), last.noise)

    biases = [gaussian.unseen(varies * blur) for blur in blurs.values()]
    # The posterior's mean is the shift that would explain what the fit left of the data.
    biases += [varies * max(SCALE, model_error) * m, gaussian.mean] if blurs else []
    ensemble, comm = np.empty((DRAWS + len(biases), *m.shape), np.float32), last.jacobian.comm
    ensemble[DRAWS:] = np.reshape(biases, (-1, *m.shape))
    for some in blocks(DRAWS, comm.size * max(BATCH // (4 * m.size), 2)):
        seeds = range(DRAWS)[some][share(some.stop - some.start, comm.rank, comm.size)]
        normal = np.reshape(
            [np.random.default_rng(x).standard_normal(m.shape) for x in seeds], (-1, *m.shape)
        )
        ensemble[some] = joined(comm, (gaussian.deviations(normal) / np.sqrt(DRAWS)).astype(np.float32))
    variances = np.array([gaussian.variance(b) for b in range(len(m))])
    return np.sqrt(variances + sum(bias**2 for bias in biases)), ensemble


def _about(image: Array, sides: Array, resolved: Array) -> tuple[Covariance, Array]:
    """The covariance of the detail that an image lacks, and its blur, given the resolution's diagonal."""
    modes = image.size * np.average(resolved, weights=image**2)
    share = max(modes, 1) ** (-1 / image.ndim)
    length = share * sides.prod() ** (1 / image.ndim)

    def smoothed(values: Array, width: float, mode: str = "constant") -> Array:
        cells = np.hypot(width * np.divide(image.shape, sides), LEAST_WINDOW)
        return ndimage.gaussian_filter(values, cells, mode=mode)

    local = (smoothed(image**2, WINDOW * length) - smoothed(image, WINDOW * length) ** 2).clip(0)
    envelope = DETAIL * np.sqrt(local + BACKGROUND * local.max())
    covariance = replace(Covariance.exponential(sides, image.shape, length), envelope=envelope)
    return covariance, BLUR * share * (image - smoothed(image, length, "reflect"))
