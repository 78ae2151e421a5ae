"""Which nuisance parameters a heat record needs, whatever a is, and one Gauss-Newton step for them.

Each kind has a value that curves share, and a normal scatter of each curve about it. With z integrated out,
that is a linear mixed model, in which either part is 0 unless it is decisive.
"""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import DECISIVE, normal_limit
from fem_gelfand.problem.observations import Nuisance
from fem_gelfand.problem.time_modes import COUNT
from fem_gelfand.traces.heat.curve_model import DELAY, DIFFUSIVITY, GAIN, MODES, PARAMETERS
from fem_gelfand.traces.mixed_model import ROUND_OFF, MixedFit, MixedModel

WORST = 4
"""A curve whose mean square misfit is beyond this many times the median is weighted down to it (Huber)."""


@dataclass(frozen=True)
class Allowed:
    """Which parameters may differ from their base.

    Attributes:
        own, shared: Those that each curve may have its own of, and that curves may share.
        certain: Shared ones that need no evidence.
        free: If there are any, each curve has these, and no others, without limit.
        gain_hint: A scatter of the gains that neighbouring curves show, and their log-evidence for it.
    """

    own: tuple[int, ...]
    shared: tuple[int, ...]
    certain: tuple[int, ...]
    free: tuple[int, ...] = ()
    gain_hint: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Parameters of the curves, as the sum of two parts, each (curves, PARAMETERS).

    Attributes:
        shared: The same for all curves, but for the gain, which each source has its own of.
        own: The modes of z, and the scatter about `shared`.
        stds: (PARAMETERS,): the standard deviations of that scatter, and 0 for the modes.
    """

    shared: Array
    own: Array
    stds: Array

    def towards(self, other: "Unknowns", shares: Array) -> "Unknowns":
        """Part of the way: for each curve its own share, and the median one for what is shared."""
        usual = float(np.median(shares))
        shared, own = other.shared - self.shared, other.own - self.own
        rest = 1 - np.minimum(shares, usual)[:, None]
        return Unknowns(other.shared - (1 - usual) * shared, other.own - rest * own, other.stds)

    def covariance(self, gram: Array, prior: Array) -> Array:
        """(curves, PARAMETERS, PARAMETERS): of `own`. Arguments as for `likeliest`."""
        root = np.r_[prior**-0.5, self.stds[COUNT:]]
        system = root[:, None] * gram[:, :-1, :-1] * root
        return root[:, None] * np.linalg.inv(system + np.eye(len(root)) * (1 + ROUND_OFF * system)) * root


def likeliest(
    gram: Array, present: Unknowns, prior: Array, sources: Array, counts: Array, allowed: Allowed
) -> Unknowns:
    """The solution of the linearised problem.

    Args:
        gram: (curves, PARAMETERS + 1, PARAMETERS + 1): the products of the whitened derivatives and, last,
            of the residual that there would be without `present.own`.
        prior: The precision of the modes.
        counts: (curves,): the numbers behind each product; 0 for a curve that is to have no weight.
    """
    root = _root(gram, prior)
    # Where the template misses, the miss stands in for the noise: for all curves, and more for the worst.
    misfits = root[:, -1, -1] ** 2 / counts.clip(1)
    weights = (counts > 0) / np.sqrt(np.maximum(max(np.median(misfits[counts > 0]), 1), misfits / WORST))

    problem = _Problem(root, weights, sources, counts, present)
    stds = problem.scatter(allowed)
    # z is much alike from curve to curve, so for all of them together its prior counts only once.
    loose = _Problem(_root(gram, prior / np.count_nonzero(counts)), weights, sources, counts, present)
    step = problem.steps(stds, loose.needed(stds, allowed))[0]

    # Each curve's own parameters, at its full weight.
    found = Unknowns(present.shared + step, present.own, stds)
    right = gram[:, :-1, -1] - np.einsum("cij,cj->ci", gram[:, :-1, :-1], step)
    return Unknowns(found.shared, np.einsum("cij,cj->ci", found.covariance(gram, prior), right), stds)


def _root(gram: Array, prior: Array) -> Array:
    """The rows that stand for the other columns once the modes are integrated out, by Cholesky's method."""
    diagonal = np.einsum("cii->ci", gram) * ROUND_OFF + 1e-200
    diagonal[:, MODES] += prior
    return np.linalg.cholesky(gram + diagonal[..., None] * np.eye(gram.shape[1]))[:, COUNT:, COUNT:].swapaxes(
        1, 2
    )


class _Problem:
    """The mixed model for each curve's own parameters, and for the steps of the shared ones."""

    def __init__(self, root: Array, weights: Array, sources: Array, counts: Array, present: Unknowns) -> None:
        columns = root * weights[:, None, None]
        self._columns = dict(zip(range(COUNT, PARAMETERS), np.moveaxis(columns, 2, 0), strict=False))
        self._data, self._count, self._present = columns[..., -1], int(counts.sum()), present
        self._groups = {kind: sources * (kind == GAIN) for kind in self._columns}

    def scatter(self, allowed: Allowed) -> Array:
        """(PARAMETERS,): the standard deviations of greatest evidence."""
        model = self._model(allowed.free or allowed.own, allowed.shared)
        stds = {str(kind): np.inf for kind in allowed.free}
        if not allowed.free:
            first = {str(kind): self._present.stds[kind] for kind in allowed.own}
            fixed = [_shared(kind) for kind in allowed.shared]
            found = model.select(first, fixed)
            hint, support = allowed.gain_hint
            if hint > found.stds[str(GAIN)]:
                hinted = model.select(first | {str(GAIN): hint}, [*fixed, str(GAIN)])
                found = hinted if hinted.fit.evidence + support + DECISIVE > found.fit.evidence else found
            stds = found.stds
        return np.array(
            [model.bounded(str(k), stds[str(k)]) if stds.get(str(k)) else 0.0 for k in range(PARAMETERS)]
        )

    def needed(self, stds: Array, allowed: Allowed) -> tuple[int, ...]:
        """The shared kinds, by backward elimination: the least significant goes, until none is chance."""
        kinds = allowed.shared
        while doubted := [kind for kind in kinds if kind not in allowed.certain]:
            step, fit = self.steps(stds, kinds)
            scores = {}
            for kind in doubted:
                std = fit.std(_shared(kind))
                scores[kind] = abs(
                    (self._present.shared + step)[:, kind] / std[self._groups[kind]]
                ).max() / normal_limit(len(std))
            if min(scores.values()) >= 1:
                break
            kinds = tuple(kind for kind in kinds if scores.get(kind) != min(scores.values()))
        return kinds

    def steps(self, stds: Array, kinds: tuple[int, ...]) -> tuple[Array, MixedFit]:
        """(curves, PARAMETERS): to the likeliest values of some shared `kinds`, and to 0 for the others."""
        own = tuple(np.flatnonzero(stds).tolist())
        model = self._model(own, kinds)
        fit = model.fit(
            {name: f.least_std for name, f in model.families.items()} | {str(k): stds[k] for k in own}
        )
        step = -self._present.shared
        for kind in kinds:
            step[:, kind] = fit.mean(_shared(kind))[self._groups[kind]]
        return step, fit

    def _model(self, own: tuple[int, ...], shared: tuple[int, ...]) -> MixedModel:
        families, data = [Nuisance(str(kind), self._columns[kind]) for kind in own], self._data
        for kind, column in self._columns.items():
            if kind in shared:
                # Without units, no step of the delay or of ln diffusivity is far above 1.
                std = 1.0 if kind in (DELAY, DIFFUSIVITY) else np.inf
                families.append(Nuisance(_shared(kind), column, self._groups[kind], least_std=std))
            else:
                data = data + column * self._present.shared[:, kind, None]
        return MixedModel(families, data, self._count)


def _shared(kind: int) -> str:
    return f"shared {kind}"
