"""The linearised problem under Gaussian priors, whose sizes are those of greatest evidence (MacKay, 1992).

    data = J m + noise,   image b ~ N(0, variance_b C_b),   noise ~ N(0, s² I).

The noise's level s is 1 unless the data decisively show more. The excess stands for the model's own error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import DECISIVE
from fem_gelfand.inference.covariance import Covariance
from fem_gelfand.inference.jacobian import BATCH, IN_CACHE, Jacobian
from fem_gelfand.runtime.parallel import among_joined, blocks, joined, share, total

NEGLIGIBLE = 0.01
"""A mode with less than this share of the noise's variance teaches nothing of any cell."""


def likeliest_ratio(powers: Array, squares: Array, least: float) -> tuple[float, float, float]:
    """For `squares` of normal numbers of variance s²(1 + ratio `powers`): ratio, s² and the log-evidence.

    Args:
        least: s² is this, unless a greater one is decisively likelier.
    """

    def scan(ratios: Array) -> tuple[Array, Array]:
        factors = 1 + np.outer(ratios, powers)
        mean = (squares / factors).mean(1)
        variances = np.stack([np.full(len(mean), least), mean.clip(least)])
        evidence = -(np.log(factors).sum(1) + len(powers) * (np.log(variances) + mean / variances)) / 2
        evidence[1] -= DECISIVE
        return evidence.max(0), np.choose(evidence.argmax(0), variances)

    ratios = np.geomspace(1e-2, 1e16, 55) / (powers.max() + 1e-100)
    for width in (2.2, 1.04):
        ratios = ratios[scan(ratios)[0].argmax()] * np.geomspace(1 / width, width, 41)
    evidence, variances = scan(ratios)
    best = evidence.argmax()
    return float(ratios[best]), float(variances[best]), float(evidence[best])


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The posterior. Every method is collective.

    Attributes:
        variances: The factors on the `covariances`; 0 for an image of which the data show no sign.
        noise: s.
        powers, axes: The eigenvalues and eigenvectors of Σ variance J C Jᵀ/s².
    """

    jacobian: Jacobian
    data: Array
    covariances: Sequence[Covariance]
    variances: Array
    noise: float
    powers: Array
    axes: Array
    _resolved: dict[int, Array] = field(default_factory=dict, init=False)

    @classmethod
    def given(
        cls,
        jacobian: Jacobian,
        data: Array,
        covariances: Sequence[Covariance],
        variances: Array,
        noise: float,
    ) -> "Gaussian":
        spectrum = jacobian.spectrum(variances / noise**2, covariances)
        return cls(jacobian, data, covariances, variances, noise, *spectrum)

    @classmethod
    def likeliest(
        cls, jacobian: Jacobian, data: Array, covariances: Sequence[Covariance], least_noise: float = 1.0
    ) -> "Gaussian":
        """Of one image or two. Each must raise the evidence decisively to be admitted."""
        from scipy.optimize import minimize_scalar  # Slow to import.

        count = len(covariances)
        sizes = np.array([jacobian.gram(*x).trace() for x in enumerate(covariances)]) + 1e-100
        nothing = cls(jacobian, data, covariances, np.zeros(count), 1.0, 0 * data, np.eye(len(data)))
        best: list[tuple[float, Gaussian]] = []

        def surprise(shares: Array) -> float:
            found = cls.given(jacobian, data, covariances, shares / sizes, 1.0) if shares.any() else nothing
            ratio, variance, evidence = likeliest_ratio(
                found.powers, (data @ found.axes) ** 2, least_noise**2
            )
            evidence -= DECISIVE * np.count_nonzero(shares)
            if not best or evidence > best[0][0]:
                variances, powers = ratio * variance * found.variances, ratio * found.powers
                best[:] = [
                    (evidence, replace(found, variances=variances, noise=variance**0.5, powers=powers))
                ]
            return -evidence

        for shares in (np.zeros(count), *np.eye(count)):
            surprise(shares)
        for first, second in combinations(np.eye(count), 2):
            mixed = lambda x: surprise(first + np.exp(x) * second)  # noqa: B023, E731
            minimize_scalar(mixed, bounds=(-12, 12), options={"xatol": 0.3})
        return best[0][1]

    @cached_property
    def mean(self) -> Array:
        return self._explaining(self.data)

    def unseen(self, change: Array) -> Array:
        """A change of the parameters, less the part that the data would recover."""
        return change - self._explaining(self.jacobian(change))

    @cached_property
    def determined(self) -> Array:
        """γ of each image: the effective number of its parameters."""
        if np.count_nonzero(self.variances) < 2:
            return (self.variances > 0) * (self.powers / (1 + self.powers)).sum()
        inverse = (self.axes / (1 + self.powers)) @ self.axes.T
        traces = [np.vdot(inverse, self.jacobian.gram(*x)) for x in enumerate(self.covariances)]
        return self.variances * traces / self.noise**2

    def detectable(self, image: int) -> float:
        """The variance at which an absent image would on average be decisive, by its Fisher information."""
        whitened = self.axes / np.sqrt(1 + self.powers) / self.noise
        norm = np.linalg.norm(whitened.T @ self.jacobian.gram(image, self.covariances[image]) @ whitened)
        return float(2 * np.sqrt(DECISIVE) / (norm + 1e-100))

    def variance(self, image: int) -> Array:
        """Of each of an image's cells."""
        covariance, variance = self.covariances[image], self.variances[image]
        prior = variance * covariance.diagonal(self.jacobian.shape[1:])
        return (prior - variance**2 * self._diagonal(image, covariance, covariance)).clip(0)

    def resolved(self, image: int) -> Array:
        """The diagonal of the resolution matrix, which adds up to the image's γ."""
        if image not in self._resolved:
            diagonal = self._diagonal(image, self.covariances[image], Covariance())
            self._resolved[image] = self.variances[image] * diagonal
        return self._resolved[image]

    def deviations(self, normal: Array) -> Array:
        """From standard normal numbers, (count, images, *cells), to draws from the posterior less its mean.

        Each rank gives and gets its own, and may have none. It is the symmetric square root of the ensemble
        filters, which needs no draws of the noise.
        """
        jacobian, root, comm = self.jacobian, np.sqrt(1 + self.powers), self.jacobian.comm
        roots = [
            np.sqrt(v) * c.root(x)
            for v, c, x in zip(self.variances, self.covariances, normal.swapaxes(0, 1), strict=True)
        ]
        prior = np.stack(roots, 1)
        seen = jacobian.times(joined(comm, jacobian.span.coordinates(prior)))
        gradients = jacobian.combined((seen @ self.axes / (root * (1 + root))) @ self.axes.T)
        return prior - self._spread(gradients[among_joined(comm, len(normal))])

    def _explaining(self, data: Array) -> Array:
        return self._spread(self.jacobian.combined(self.axes @ (data @ self.axes / (1 + self.powers))))

    def _spread(self, coordinates: Array) -> Array:
        """variance C/s² times the parameters that have these coordinates."""
        gradients = self.jacobian.span.cells(coordinates / self.noise**2)
        for image, values in enumerate(np.moveaxis(gradients, -len(self.jacobian.shape), 0)):
            values[:] = self.variances[image] * self.covariances[image](values)
        return gradients

    def _diagonal(self, image: int, left: Covariance, right: Covariance) -> Array:
        """Of left Jᵀ K⁻¹ J right, where K is the covariance of the data. The ranks share K's eigenvectors."""
        jacobian, felt, comm = self.jacobian, self.powers > NEGLIGIBLE, self.jacobian.comm
        whitening = self.axes[:, felt].T / (self.noise * np.sqrt(1 + self.powers[felt, None]))
        diagonal, factors = np.zeros(jacobian.shape[1:]), [x.single() for x in dict.fromkeys((left, right))]
        for block in blocks(len(whitening), max(BATCH // jacobian.rows.shape[1], comm.size)):
            rows = jacobian.combined(whitening[block].astype(np.float32))[:, image]
            rows = rows[share(len(rows), comm.rank, comm.size)]
            for some in blocks(len(rows), max(IN_CACHE // diagonal.size, 1)):
                cells = jacobian.span.cells(rows[some])
                sides = [factor(cells) for factor in factors]
                diagonal += np.einsum("i...,i...->...", sides[0], sides[-1])
        return total(comm, diagonal)
