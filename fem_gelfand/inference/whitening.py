"""The instrument's unknowns as more noise, so that the fit of a need not carry them."""

from collections.abc import Mapping

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.observations import Observations, Term

FREE = 1e7
"""An unknown that may move the data by this many times their noise is as good as free."""


def columns(term: Term, curves: Array | slice = slice(None)) -> Array:
    """(curves, m, unknowns): what each of a shared term's unknowns does to some curves."""
    assert term.group is not None
    member = term.group[curves, None] == np.arange(term.group.max() + 1)
    directions = np.atleast_3d(term.direction[curves])
    return (directions[:, :, None] * member[:, None, :, None]).reshape(*directions.shape[:2], -1)


class Whitening:
    """Makes the noise and the terms together independent and of variance 1, on every rank alike.

    Fitting the whitened data is fitting a with the terms' unknowns beside it, under their normal priors.

    Args:
        spreads: Standard deviations by the terms' names, in place of their guesses.

    Attributes:
        within: (curves, m, m): the factor for the terms of each curve.
        shared: (curves, m, unknowns): orthonormal directions of the shared unknowns, after that factor.
        sizes: The standard deviations along them.
    """

    def __init__(self, observations: Observations, spreads: Mapping[str, float]) -> None:
        shape = observations.data.shape
        self._terms = observations.terms
        self.spreads = {t.name: max(t.spread, spreads.get(t.name, t.guess)) for t in self._terms}
        active = [term for term in self._terms if self.spreads[term.name] > 0]
        self._own, self._common = ([t for t in active if (t.group is None) == own] for own in (True, False))
        scaled = [self._scaled(term, term.direction[..., None], 1) for term in self._own]
        self._own_scales = [scale for _, scale in scaled]
        self.within = np.broadcast_to(np.eye(shape[1]), (*shape, shape[1]))
        if scaled:
            self._own_system = np.linalg.svd(np.concatenate([x for x, _ in scaled], -1), full_matrices=False)
            left, sizes, _ = self._own_system
            self.within = self.within - (left * self.removed(sizes)[:, None]) @ left.swapaxes(1, 2)
        scaled = [self._scaled(term, self.within @ columns(term), (0, 1)) for term in self._common]
        self._common_scales = [scale.ravel() for _, scale in scaled]
        stacked = np.concatenate([np.zeros((*shape, 0)), *(x for x, _ in scaled)], -1)
        left, self.sizes, self._right = np.linalg.svd(
            stacked.reshape(observations.data.size, stacked.shape[2]), full_matrices=False
        )
        self.shared = left.reshape(*shape, len(self.sizes))

    def __call__(self, values: Array, transpose: bool = False) -> Array:
        """For (curves, m)."""
        if not transpose:
            values = np.einsum("cij,cj->ci", self.within, values)
        values = values - self.shared @ (self.removed(self.sizes) * np.tensordot(values, self.shared, 2))
        return np.einsum("cij,cj->ci", self.within, values) if transpose else values

    def fitted(self, residual: Array) -> dict[str, Array]:
        """The most likely unknowns of each term that has a spread, less its centre."""
        found = {}
        along = np.tensordot(np.einsum("cij,cj->ci", self.within, residual), self.shared, 2)
        unknowns = (along * self.sizes / (1 + self.sizes**2)) @ self._right
        for term, scale in zip(self._common, self._common_scales, strict=True):
            found[term.name], unknowns = scale * unknowns[: len(scale)], unknowns[len(scale) :]
            residual = residual - columns(term) @ found[term.name]
        if self._own:
            left, sizes, right = self._own_system
            own = np.einsum("cik,ci,ck,ckq->qc", left, residual, sizes / (1 + sizes**2), right)
            for term, scale, values in zip(self._own, self._own_scales, own, strict=True):
                found[term.name] = scale.ravel() * values
        return found

    def _scaled(self, term: Term, directions: Array, over: int | tuple[int, ...]) -> tuple[Array, Array]:
        sizes = np.sqrt((directions**2).sum(over, keepdims=True))
        scale = np.minimum(self.spreads[term.name], FREE / np.where(sizes > 0, sizes, FREE))
        return directions * scale, scale

    @staticmethod
    def removed(sizes: Array) -> Array:
        """The share that whitening takes from a direction in which the terms are `sizes` times the noise."""
        return 1 - 1 / np.hypot(1, sizes)
