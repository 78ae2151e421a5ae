"""Which unknowns of the instrument a record needs, whatever a is, and one Gauss-Newton step for them.

Each kind of unknown has a value that curves share, and a normal scatter of each curve about it. With z
integrated out, the scatter's variance is the likeliest one, and either part is 0 unless it is decisive.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.time_modes import COUNT
from fem_gelfand.traces.heat.curve_model import DELAY, DIFFUSIVITY, GAIN, MODES
from fem_gelfand.traces.noise_law import DECISIVE, FALSE_ALARMS

KINDS = 5
FREE = 1e10
"""A variance of so many times the noise's is as good as infinite, and still leaves six digits."""


@dataclass(frozen=True)
class Allowed:
    """Which parameters may differ from their base.

    Attributes:
        own, shared: Those that each curve may have its own of, and that curves may share.
        certain: Shared ones that need no evidence.
        free: If there are any, each curve has these, and no others, without limit.
        gain_hint: A scatter of the gains that other evidence shows. It stands unless the curves refute it.
    """

    own: tuple[int, ...]
    shared: tuple[int, ...]
    certain: tuple[int, ...]
    free: tuple[int, ...] = ()
    gain_hint: float = 0.0


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Parameters of the curves, as the sum of two parts, each (curves, PARAMETERS).

    Attributes:
        shared: The same for all curves, but for the gain, which each source has its own of.
        own: The modes of z, and the scatter about `shared`.
        spreads: (PARAMETERS,): the standard deviations of that scatter, and 0 for the modes.
    """

    shared: Array
    own: Array
    spreads: Array

    def towards(self, other: "Unknowns", shares: Array) -> "Unknowns":
        """Part of the way: for each curve its own share, and the median one for what is shared."""
        usual = float(np.median(shares))
        shared, own = other.shared - self.shared, other.own - self.own
        rest = 1 - np.minimum(shares, usual)[:, None]
        return Unknowns(other.shared - (1 - usual) * shared, other.own - rest * own, other.spreads)

    def covariance_of_modes(self, gram: Array, prior: Array) -> Array:
        """(curves, modes, modes), with each curve's own unknowns in doubt. Arguments as for `likeliest`."""
        root = np.r_[prior**-0.5, self.spreads[COUNT:]]
        inverse = np.linalg.inv(np.eye(len(root)) + root[:, None] * gram[:, :-1, :-1] * root)
        return (root[:, None] * inverse * root)[:, MODES, MODES]


def likeliest(
    gram: Array, present: Unknowns, prior: Array, sources: Array, counts: Array, allowed: Allowed
) -> Unknowns:
    """The solution of the linearised problem.

    Args:
        gram: (curves, PARAMETERS + 1, PARAMETERS + 1): the products of the whitened derivatives and, last,
            of the residual that there would be without `present.own`.
        prior: The precision of the modes.
        counts: (curves,): the numbers behind each product; 0 for a curve that is to have no say.
    """
    families, common = np.subtract(allowed.own, COUNT), np.subtract(allowed.shared, COUNT)
    units = np.r_[np.sqrt(np.einsum("cii->i", gram)[COUNT:-1] / len(gram)) + 1e-150, 1]
    absorbed, left = _without_modes(gram, prior, units)
    # Where the model misses, the miss stands in for the noise: for all curves, and more for the worst.
    misfits = _integrated(left, FREE * np.isin(range(KINDS), families))[:, -1, -1] / counts.clip(1)
    usual = max(float(np.median(misfits[counts > 0])), 1.0)
    say = ((counts > 0) / np.maximum(usual, misfits / 4))[:, None, None]

    centres = _Centres(sources, present.shared[:, COUNT:] * units[:-1], units)
    variances = FREE * np.isin(range(KINDS), np.subtract(allowed.free, COUNT))
    hints = (np.arange(KINDS) == GAIN - COUNT) * (allowed.gain_hint * units[:-1]) ** 2
    for _ in range(0 if allowed.free else 3 * len(families)):
        moved = _moved(say * left, centres.step(_integrated(say * left, variances), common))
        best, gains = np.transpose([_best_variance(moved, variances, kind, hints[kind]) for kind in families])
        if gains.max() < 0.5:
            break
        # The family that gains most goes first, lest a weaker one take the blame for its fault.
        variances[families[gains.argmax()]] = best[gains.argmax()]
    # z is much alike from curve to curve, so for all of them together its prior counts only once.
    loose = say * _without_modes(gram, prior / np.count_nonzero(counts), units)[1]
    needed = centres.needed(_integrated(loose, variances), common, np.subtract(allowed.certain, COUNT))
    step = centres.step(_integrated(say * left, variances), needed)

    root, moved = np.sqrt(variances), _moved(left, step)
    system = np.eye(KINDS) + root[:, None] * moved[:, :-1, :-1] * root
    own = root * np.linalg.solve(system, root[:, None] * moved[:, :-1, -1:])[..., 0] / units[:-1]
    modes = absorbed[..., -1] - np.einsum("cik,ck->ci", absorbed[..., :-1], own + step / units[:-1])
    shared = (centres.values + step) / units[:-1]
    return Unknowns(np.c_[0 * modes, shared], np.c_[modes, own], np.r_[0 * prior, root / units[:-1]])


def _without_modes(gram: Array, prior: Array, units: Array) -> tuple[Array, Array]:
    """The modes that fit each other column, and those columns' products once the modes are integrated out."""
    coupling, system = gram[:, MODES, COUNT:], gram[:, MODES, MODES] * (1 + 1e-14 * np.eye(COUNT))
    absorbed = np.linalg.solve(system + np.diag(prior), coupling)
    return absorbed, (gram[:, COUNT:, COUNT:] - coupling.swapaxes(1, 2) @ absorbed) / units[:, None] / units


class _Centres:
    """The shared unknowns as one vector: a gain for each source, and then one number of each other kind."""

    def __init__(self, sources: Array, values: Array, units: Array) -> None:
        self.values, count = values, sources.max() + 1
        self._index = np.c_[sources, np.broadcast_to(count + np.arange(KINDS - 1), (len(sources), KINDS - 1))]
        self._kinds = np.r_[np.zeros(count, int), 1:KINDS]
        self._now = np.zeros(len(self._kinds))
        self._now[self._index] = values
        # Without units, no delay or ln diffusivity is far above 1.
        bounded = np.isin(self._kinds + COUNT, (DELAY, DIFFUSIVITY))
        self._prior = bounded / np.maximum(units[self._kinds], 1e-3) ** 2

    def step(self, products: Array, kinds: Array) -> Array:
        """(curves, KINDS): to the likeliest values of some `kinds`, and to 0 for the others."""
        return self._solve(products, kinds)[0][self._index]

    def needed(self, products: Array, kinds: Array, certain: Array) -> Array:
        """Of the `kinds` that are not `certain`, the least significant goes, until chance explains none."""
        while len(doubted := np.setdiff1d(kinds, certain)):
            step, covariance = self._solve(products, kinds)
            scores = []
            for group in (self._kinds == kind for kind in doubted):
                values = (self._now + step)[group]
                square = values @ np.linalg.solve(covariance[np.ix_(group, group)], values)
                scores.append(square / chdtri(len(values), FALSE_ALARMS))
            if min(scores) >= 1:
                break
            kinds = kinds[kinds != doubted[np.argmin(scores)]]
        return kinds

    def _solve(self, products: Array, kinds: Array) -> tuple[Array, Array]:
        size, free = len(self._kinds), np.isin(self._kinds, kinds)
        places = self._index[:, :, None] * size + self._index[:, None]
        system = np.bincount(places.ravel(), products[:, :-1, :-1].ravel(), size**2).reshape(size, size)
        system += np.diag(self._prior + 1e-4 / FREE + 1e-12 * abs(system.diagonal()))
        right = np.bincount(self._index.ravel(), products[:, :-1, -1].ravel(), size) - self._prior * self._now
        covariance, dropped = np.zeros((size, size)), -self._now * ~free
        covariance[np.ix_(free, free)] = np.linalg.inv(system[np.ix_(free, free)])
        return covariance @ (right - system @ dropped) + dropped, covariance


def _integrated(products: Array, variances: Array) -> Array:
    """The products in the metric that is left once each curve's own unknowns are integrated out."""
    for kind in np.flatnonzero(variances):
        column = products[:, kind]
        share = variances[kind] / (1 + variances[kind] * column[:, kind].clip(0))
        products = products - share[:, None, None] * column[:, :, None] * column[:, None]
    return products


def _moved(products: Array, step: Array) -> Array:
    """The products for the residual after a step; its own square is not updated."""
    moved = products.copy()
    moved[:, :-1, -1] -= np.einsum("cij,cj->ci", products[:, :-1, :-1], step)
    moved[:, -1] = moved[:, :, -1]
    return moved


def _best_variance(products: Array, variances: Array, kind: int, hint: float) -> tuple[float, float]:
    """One family's likeliest variance given the others', and the log-likelihood that it gains."""
    given = _integrated(products, np.where(np.arange(KINDS) == kind, 0, variances))
    power, pull = given[:, kind, kind].clip(0), given[:, kind, -1]
    tried = np.r_[variances[kind], hint, 0, np.geomspace(1e-2, FREE, 37) / (power.mean() + 1e-30)]
    ratios = tried[:, None] * power
    likelihood = (tried[:, None] * pull**2 / (1 + ratios) - np.log1p(ratios)).sum(1) / 2
    likelihood += DECISIVE * (tried == hint)
    return tried[likelihood.argmax()], likelihood.max() - likelihood[0]
