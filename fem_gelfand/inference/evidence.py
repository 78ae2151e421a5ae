"""Which families of nuisance parameters a record needs, by the marginal likelihood.

χ² cannot decide that: an image absorbs a wrong gain as a spike under the sensor, and fits well. So the
images are one more family of the mixed model. Their cells are independent and in doubt by the image's own
size, about a smoothed copy of the estimate, which gives any spikes back to the data.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.forward.model import BLOCK
from fem_gelfand.inference.compression import OVERSAMPLING
from fem_gelfand.inference.likelihood import Likelihood
from fem_gelfand.inference.modes import Point
from fem_gelfand.inference.sketch import Sketch, equal_scales
from fem_gelfand.problem.observations import Nuisance
from fem_gelfand.runtime.parallel import blocks, joined
from fem_gelfand.traces.mixed_model import MixedModel, Selection

MOST_NUMBERS = 8000
"""A sample of curves with this many numbers finds a family whose variance is a quarter of the noise's."""
SPIKE = 1.0
"""The smoothing's standard deviation, in cells."""
IMAGES = "images"


def weigh_nuisances(likelihood: Likelihood, point: Point, modes: int, comm: MPI.Comm) -> Selection:
    """On a fixed sample of the curves, with the model's present rows. Collective."""
    model, observations, stds = likelihood.model, likelihood.observations, likelihood.whitening.stds
    count, width = observations.data.shape
    curves = np.sort(np.random.default_rng(0).permutation(count)[: max(MOST_NUMBERS // width, 1)])
    curves = joined(comm, mine := model.own(curves, comm))

    sizes = np.array([rms(image) for image in point.m])
    sketch = Sketch(
        model,
        min(int(OVERSAMPLING * modes), len(curves) * width),
        sizes if sizes.any() else equal_scales(model, observations.operator, comm),
    )
    columns = joined(comm, sketch(mine, observations.operator[mine]))
    spikes = point.m - ndimage.gaussian_filter(point.m, SPIKE, mode="nearest", axes=range(1, point.m.ndim))
    data = point.difference[curves] + joined(comm, _effect(likelihood, mine, spikes))

    # No image much smaller than this explains the residual.
    least = 3 * np.sqrt(
        max((data**2).sum(), 1) / (np.square(columns, dtype=float).sum() * point.m[0].size + 1e-300)
    )
    families = [Nuisance(IMAGES, columns, 0 * curves, least_std=max(float(sizes.any()), least))]
    for family in observations.nuisances:
        if family.group is None and len(curves) < count:
            # A sample cannot refute what single curves outside it have shown.
            family = replace(family, least_std=max(family.least_std, family.first_std / 2))
        families.append(family.of_curves(curves))
    found = MixedModel(families, data, int(observations.used[curves].sum())).select(stds, fixed=[IMAGES])
    return replace(found, stds={name: found.stds[name] for name in stds})


def _effect(likelihood: Likelihood, curves: Array, m: Array) -> Array:
    """(curves, m): the model's rows times m."""
    model, operator = likelihood.model, likelihood.observations.operator
    coordinates = model.span.coordinates(m).ravel().astype(np.float32)
    effect = np.zeros((len(curves), operator.shape[1]))
    for some in blocks(len(curves), BLOCK):
        effect[some] = model.rows(curves[some], operator[curves[some]]) @ coordinates
    return effect
