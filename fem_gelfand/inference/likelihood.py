"""The likelihood of the images: a model against an instrument's observations."""

from collections.abc import Mapping

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.forward.model import Model
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.problem.observations import Observations


def renewed(model: Model, observations: Observations, m: Array) -> Observations:
    """Those about the prediction of m, at which the model's rows then hold; or the same. Collective."""
    if observations.about is None or not m.any():
        return observations
    try:
        output = model.solve(m)
    except ConvergenceError:
        return observations
    if (found := observations.about(output)) is None:
        return observations
    model.relinearise()
    return found


class Likelihood:
    """Its logarithm is -½|`whitening`(`difference`(m))|², with the nuisance parameters integrated out.

    The parameters m have the shape (images, *cells). Every method is collective.

    Args:
        stds: As `Whitening` takes them.
    """

    def __init__(self, model: Model, observations: Observations, stds: Mapping[str, float]) -> None:
        self.model, self.observations = model, observations
        self.whitening = Whitening(observations, stds)
        self.shape = (len(model.images), *model.shape)

    def difference(self, m: Array) -> Array:
        """(curves, m): data less prediction. Raises ConvergenceError where the model cannot follow m."""
        return self.observations.data - self.observations.predicted(self.model.solve(m))

    def tangent(self, change: Array) -> Array:
        """(curves, m): the derivative of the prediction along a change, at the last `difference`."""
        return self.observations.predicted(self.model.tangent(np.reshape(change, (1, -1)))[0])

    def adjoint(self, weights: Array) -> Array:
        """(batch, *shape): the transpose of `tangent`, for (batch, curves, m)."""
        return self.model.adjoint(self.observations.transposed(weights)).reshape(-1, *self.shape)
