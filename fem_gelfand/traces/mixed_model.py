"""The linear mixed model: data = Σ (a family's design matrix) (its normal parameters) + white noise.

Each family's variance is the one of greatest marginal likelihood, or *evidence*, and a family is admitted
only if it raises that decisively. The parameters that single curves own are eliminated curve by curve,
which leaves a dense Schur complement for the few that curves share.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import DECISIVE
from fem_gelfand.problem.observations import Nuisance

ABSENT, FREE = 0.01, 1e6
"""A parameter that moves the data by these multiples of their noise is as good as absent, and as free."""
ROUND_OFF = 1e-13
"""Of a diagonal entry. A Schur complement is a difference, whose round-off must not count as information."""
ENTRIES = 2**21
"""Of the design matrix, which are spread out at once."""


@dataclass(frozen=True)
class Selection:
    """What the data say of each family, by its name.

    Attributes:
        stds: The prior standard deviation of greatest evidence, or the family's least if that will do.
        gains: By how much it raises the log-evidence over having no such family.
        fit: The parameters under those priors.
    """

    stds: dict[str, float]
    gains: dict[str, float]
    fit: "MixedFit"


class MixedModel:
    """Holds only the products of the design matrices and the data.

    Args:
        data: (curves, m).
        count: How many of those numbers are not padding.
    """

    def __init__(self, families: Sequence[Nuisance], data: Array, count: int) -> None:
        self.families, self.count = {family.name: family for family in families}, max(count, 1)
        own, shared = ([f for f in families if (f.group is None) == flag] for flag in (True, False))
        self.own = _slices({f.name: f.directions.shape[2] for f in own})
        self.shared = _slices({f.name: f.places.max() + 1 for f in shared})
        # The data are the last shared column.
        self.size = sum(s.stop - s.start for s in self.shared.values()) + 1
        places = [f.places + self.shared[f.name].start for f in shared]
        self.places = np.concatenate([*places, np.full((len(data), 1), self.size - 1)], 1)
        z = np.concatenate([np.zeros((*data.shape, 0)), *(f.directions for f in own)], 2)
        x = np.concatenate([*(f.directions for f in shared), data[..., None]], 2)
        self.zz, self.zx, self.xx = z.swapaxes(1, 2) @ z, z.swapaxes(1, 2) @ x, self.gram(x)
        powers = {name: np.einsum("cii->ci", self.zz)[:, s] for name, s in self.own.items()}
        powers |= {name: self.xx.diagonal()[s] for name, s in self.shared.items()}
        self.units = {name: float(p.max() or 1) ** -0.5 for name, p in powers.items()}

    def fit(self, stds: Mapping[str, float]) -> "MixedFit":
        """The posterior under given prior standard deviations."""
        return MixedFit(self, stds)

    def bounded(self, name: str, std: float) -> float:
        """A family's standard deviation, kept between what is as good as absent and as free."""
        return min(max(std, ABSENT * self.units[name]), FREE * self.units[name])

    def select(self, first: Mapping[str, float], fixed: Sequence[str] = ()) -> Selection:
        """Stepwise selection. A standard deviation in `first` stands unless another is decisively likelier.

        The family that gains most goes first, lest a weaker one take the blame for its fault.
        """
        least = {name: family.least_std for name, family in self.families.items()}
        now = self.fit({name: max(least[name], first.get(name, 0.0)) for name in least})
        names = [name for name in least if name not in fixed]
        for _ in range(4 * len(names)):
            profiles = {name: now.profile(name) for name in names}
            rises = sorted((-x.rise, name, x.std) for name, x in profiles.items() if x.rise > DECISIVE)
            idle = [name for name, x in profiles.items() if x.gain < 1 and now.stds[name] > least[name]]
            # A profile may be approximate, so each change must prove its worth.
            trials = [(name, std, DECISIVE) for _, name, std in rises] + [(n, least[n], -1.0) for n in idle]
            # A free family of single curves is confounded with their common mean, which blinds its profile.
            spreads = {name: max(now.mean(name).std(), least[name]) for name in names if name in self.own}
            trials += [(name, x, DECISIVE) for name, x in spreads.items() if x < now.stds[name] / 3]
            fits = ((self.fit(now.stds | {name: std}), needed) for name, std, needed in trials)
            if (
                better := next((x for x, needed in fits if x.evidence - now.evidence > needed), None)
            ) is None:
                break
            now = better
        return Selection(now.stds, {name: now.profile(name).gain for name in names}, now)

    def spread_out(self, values: Array, first: int = 0) -> Array | sparse.csr_array:
        """From (curves from `first` on, j, a curve's shared columns) to (curves j, all shared columns)."""
        curves, rows, width = values.shape
        places = self.places[first : first + curves]
        if width == self.size:
            return values.reshape(-1, width)
        if 8 * width > self.size:
            dense = np.zeros((curves, rows, self.size))
            np.put_along_axis(dense, places[:, None], values, 2)
            return dense.reshape(-1, self.size)
        layout = values.ravel(), places.repeat(rows, 0).ravel(), width * np.arange(curves * rows + 1)
        return sparse.csr_array(layout, (curves * rows, self.size))

    def gram(self, values: Array) -> Array:
        """The products of all shared columns."""
        gram, step = np.zeros((self.size, self.size)), 1 + ENTRIES // max(values[:1].size, 1)
        for first in range(0, len(values), step):
            columns = self.spread_out(values[first : first + step], first)
            gram += columns.T @ columns
        return gram


@dataclass(frozen=True)
class Profile:
    """The log-evidence along one family's standard deviation.

    Attributes:
        std: Where it is greatest.
        rise: From the present standard deviation to there.
        gain: From 0 to the present one.
    """

    std: float
    rise: float
    gain: float


class MixedFit:
    """The normal posterior of all parameters. Within it, each is in units of its prior standard deviation.

    Attributes:
        misfit: The mean square that the families leave. Above 1 it scales the noise and the priors alike.
        evidence: The logarithm of the marginal likelihood, up to a constant.
    """

    def __init__(self, model: MixedModel, stds: Mapping[str, float]) -> None:
        self._model, self.stds = model, dict(stds)
        self._scales = {name: model.bounded(name, stds[name]) for name in model.families}
        own, shared = np.empty(model.zz.shape[1]), np.ones(model.size)
        for scales, slices in ((own, model.own), (shared, model.shared)):
            for name, place in slices.items():
                scales[place] = self._scales[name]

        identity = np.eye(len(own))
        root = np.linalg.cholesky(identity + own[:, None] * model.zz * own * (1 + ROUND_OFF * identity))
        self._inverse_root = np.linalg.inv(root)
        self._coupling = self._inverse_root @ (own[:, None] * model.zx * shared[model.places][:, None])
        whole = shared[:, None] * model.xx * shared
        schur = whole - model.gram(self._coupling) + np.diag(ROUND_OFF * whole.diagonal())
        self._factor = cho_factor(schur[:-1, :-1] + np.eye(model.size - 1), check_finite=False)
        self._shared = cho_solve(self._factor, schur[:-1, -1], check_finite=False)
        rest = np.einsum("cqk,ck->cq", self._coupling, np.r_[-self._shared, 1][model.places])
        self._own = np.einsum("cqi,cq->ci", self._inverse_root, rest)

        self._squares = max(float(schur[-1, -1] - schur[:-1, -1] @ self._shared), 0.0)
        self.misfit = self._squares / model.count
        volume = np.log(np.einsum("cii->ci", root)).sum() + np.log(self._factor[0].diagonal()).sum()
        self.evidence = float(self._log_likelihood(np.array(self._squares)) - volume)
        self._profiles: dict[str, Profile] = {}

    def mean(self, name: str) -> Array:
        """A family's parameters, less its centre; zeros if its standard deviation is 0."""
        return self._scales[name] * self._posterior_mean(name).ravel() * (self.stds[name] > 0)

    def std(self, name: str) -> Array:
        """The posterior standard deviations of `mean`."""
        variances = max(self.misfit, 1) * np.einsum("cii->ci", self._covariance(name)).ravel()
        return self._scales[name] * np.sqrt(variances) * (self.stds[name] > 0)

    def profile(self, name: str) -> Profile:
        """Exact for a shared family. For the others it neglects the posterior correlation of two curves."""
        if name not in self._profiles:
            scale, unit, least = (
                self._scales[name],
                self._model.units[name],
                self._model.families[name].least_std,
            )
            variances, axes = np.linalg.eigh(self._covariance(name))
            variances = variances.ravel().clip(1e-16, 1)
            precision = 1 / variances - 1
            pull = (np.einsum("cik,ci->ck", axes, self._posterior_mean(name)).ravel() / variances) ** 2
            tried = np.maximum(np.r_[0, unit * np.geomspace(ABSENT, FREE, 81)], least)
            factors = (np.r_[0, scale, tried.clip(max=FREE * unit)][:, None] / scale) ** 2
            explained = (factors / (1 + factors * precision)) @ pull
            curve = self._log_likelihood((self._squares + explained[1] - explained).clip(0))
            curve -= np.log1p(factors * precision).sum(1) / 2
            best = int(curve[2:].argmax())
            self._profiles[name] = Profile(
                float(tried[best]), curve[2 + best] - curve[1], curve[1] - curve[0]
            )
        return self._profiles[name]

    def _log_likelihood(self, squares: Array) -> Array:
        variance = np.maximum(squares / self._model.count, 1)
        return -(squares / variance + self._model.count * np.log(variance)) / 2

    def _posterior_mean(self, name: str) -> Array:
        model = self._model
        return self._own[:, model.own[name]] if name in model.own else self._shared[None, model.shared[name]]

    @cached_property
    def _shared_covariance(self) -> Array:
        """With zeros for the data's column."""
        return np.pad(cho_solve(self._factor, np.eye(self._model.size - 1), check_finite=False), (0, 1))

    def _covariance(self, name: str) -> Array:
        """(curves, k, k), or (1, parameters, parameters) for a shared family."""
        model = self._model
        if name in model.shared:
            return self._shared_covariance[None, model.shared[name], model.shared[name]]
        root = self._inverse_root[..., model.own[name]].swapaxes(1, 2)
        effect = root @ self._coupling
        through = (model.spread_out(effect) @ self._shared_covariance).reshape(*effect.shape[:2], -1)
        shared = np.take_along_axis(through, model.places[:, None], 2) @ effect.swapaxes(1, 2)
        return root @ root.swapaxes(1, 2) + shared


def _slices(widths: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(widths.values()), dtype=int)
    return {
        name: slice(int(end - width), int(end))
        for (name, width), end in zip(widths.items(), ends, strict=True)
    }
