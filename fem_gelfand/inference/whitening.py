"""The nuisance parameters as more noise, so that the fit of the images need not carry them."""

from collections.abc import Mapping

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.observations import Observations
from fem_gelfand.traces.mixed_model import FREE


class Whitening:
    """Makes the noise and the nuisances together independent and of variance 1, on every rank alike.

    Fitting the whitened data is fitting the images with the nuisance parameters integrated out.

    Args:
        stds: The families' prior standard deviations by their names, in place of their first ones.

    Attributes:
        within: (curves, m, m): the factor for the parameters that single curves own.
        shared: (curves, m, parameters): orthonormal directions of the shared ones, after that factor.
        sizes: The standard deviations along them.
    """

    def __init__(self, observations: Observations, stds: Mapping[str, float]) -> None:
        shape, families = observations.data.shape, observations.nuisances
        self.stds = {f.name: max(f.least_std, stds.get(f.name, f.first_std)) for f in families}
        active = [(f, self.stds[f.name]) for f in families if self.stds[f.name] > 0]
        self.within = np.broadcast_to(np.eye(shape[1]), (*shape, shape[1]))
        if own := [_scaled(f.directions, std, 1) for f, std in active if f.group is None]:
            left, sizes, _ = np.linalg.svd(np.concatenate(own, -1), full_matrices=False)
            self.within = self.within - (left * self.removed(sizes)[:, None]) @ left.swapaxes(1, 2)
        shared = [_scaled(self.within @ f.columns(), std, (0, 1)) for f, std in active if f.group is not None]
        columns = np.concatenate([np.zeros((*shape, 0)), *shared], -1).reshape(observations.data.size, -1)
        left, self.sizes, _ = np.linalg.svd(columns, full_matrices=False)
        self.shared = left.reshape(*shape, len(self.sizes))

    def __call__(self, values: Array, transpose: bool = False) -> Array:
        """For (curves, m)."""
        if not transpose:
            values = np.einsum("cij,cj->ci", self.within, values)
        values = values - self.shared @ (self.removed(self.sizes) * np.tensordot(values, self.shared, 2))
        return np.einsum("cij,cj->ci", self.within, values) if transpose else values

    @staticmethod
    def removed(sizes: Array) -> Array:
        """The share that whitening takes from a direction in which nuisances are `sizes` times the noise."""
        return 1 - 1 / np.hypot(1, sizes)


def _scaled(directions: Array, std: float, over: int | tuple[int, ...]) -> Array:
    sizes = np.sqrt((directions**2).sum(over, keepdims=True))
    return directions * np.minimum(std, 10 * FREE / np.where(sizes > 0, sizes, FREE))
