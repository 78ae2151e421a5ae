"""Which of the instrument's unknowns a record needs, by the marginal likelihood.

χ² cannot decide that: a absorbs a wrong gain as a spike under the sensor, and fits well. So a change of a,
with independent normal cells, and each family of unknowns are integrated out together, and each family's
standard deviation is the one that makes the residual likeliest.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.forward.model import Model
from fem_gelfand.inference.compression import probes, sketched
from fem_gelfand.inference.spectrum import shifted_root
from fem_gelfand.inference.whitening import FREE, columns
from fem_gelfand.problem.observations import Observations, Term
from fem_gelfand.runtime.parallel import joined, share

FALSE_ALARMS = 1e-3
"""The chance that a family is admitted although the record does not have it."""
DECISIVE = chdtri(1, 2 * FALSE_ALARMS) / 2
"""The gain in log-likelihood that has this chance: twice the gain is 0 or χ² of one degree, half and half."""
MOST_NUMBERS = 4000
"""A sample of curves with this many numbers finds a family whose variance is a third of the noise's."""


@dataclass(frozen=True)
class Verdict:
    """What the residual says of each term, by its name.

    Attributes:
        spreads: The likeliest standard deviation, or the term's least if no more is needed.
        gains: By how much that raises the log-likelihood over having no such term.
        unexplained: The mean square of the residual that neither the terms nor a change of a explain.
    """

    spreads: dict[str, float]
    gains: dict[str, float]
    unexplained: float


class Evidence:
    """For the model's present rows, on a fixed sample of the curves. Making one is collective."""

    def __init__(self, model: Model, observations: Observations, comm: MPI.Comm) -> None:
        count, width = observations.data.shape
        chosen = np.random.default_rng(0).permutation(count)[: max(MOST_NUMBERS // width, 1)]
        self._curves = curves = np.sort(chosen)
        self._terms = observations.terms
        mine, size = (
            curves[share(len(curves), comm.rank, comm.size)],
            min(model.most_modes, len(curves) * width),
        )
        part = sketched(model, mine, observations.operator[mine], probes(model.shape, size))
        self._sketch = joined(comm, part).reshape(-1, size).astype(float) / np.sqrt(size)
        self._gram = self._sketch.T @ self._sketch
        self._used = max(int(observations.operator[curves].any(-1).sum()), 1)
        by_term = [self._against(term, self._sketch.reshape(len(curves), width, -1)) for term in self._terms]
        ends = np.cumsum([0, *map(len, by_term)])
        self._places = [np.arange(*pair) for pair in zip(ends, ends[1:], strict=False)]
        self._coupling = np.vstack([np.zeros((0, size)), *by_term])
        self._overlap = np.block(
            [[self._between(t, u) for u in self._terms] for t in self._terms] or [[np.zeros((0, 0))]]
        )

    def __call__(self, residual: Array, a: Array, before: dict[str, float]) -> Verdict:
        """Weigh the residual, (curves, m), of a coefficient whose cells are in doubt by their own size.

        A spread in `before` stands unless another is decisively likelier.
        """
        r = residual[self._curves]
        # Before the first step a may be 0. No coefficient much below the second size explains the residual.
        size = max(rms(a), 3 * np.sqrt(max((r**2).sum(), 1) / (self._gram.trace() * a.size + 1e-300)))
        root = shifted_root(self._gram, size**-2)
        explained = solve_triangular(root, np.c_[self._coupling.T, self._sketch.T @ r.ravel()], lower=True)
        # The products of the terms' directions and the residual, in the metric that a's doubt leaves.
        along = np.concatenate(
            [*(self._against(term, r[..., None])[:, 0] for term in self._terms), [(r**2).sum()]]
        )
        products = -explained.T @ explained
        products[:-1, :-1] += self._overlap[: len(along) - 1, : len(along) - 1]
        products[-1] += along
        products[:-1, -1] += along[:-1]

        spreads = np.array([max(term.spread, before.get(term.name, 0.0)) for term in self._terms])
        gains = np.zeros(len(spreads))
        for _ in range(3 * len(spreads)):
            found = np.array([self._best(products, spreads, i) for i in range(len(spreads))])
            gains, best = found[:, 2], int(found[:, 1].argmax())
            # The family that gains most goes first, lest a weaker one take the blame for its fault.
            if found[best, 1] > DECISIVE:
                spreads[best] = found[best, 0]
            elif (idle := (gains < 1) & (spreads > [term.spread for term in self._terms])).any():
                spreads[idle.argmax()] = self._terms[idle.argmax()].spread
            else:
                break
        names = [term.name for term in self._terms]
        chosen, gained = (dict(zip(names, x.tolist(), strict=True)) for x in (spreads, gains))
        left = self._given(products, spreads, [-1])[0, 0] / self._used
        return Verdict(chosen, gained, float(left))

    def _best(self, products: Array, spreads: Array, i: int) -> tuple[float, float, float]:
        """One term's likeliest spread, its gain over the present spread, and the present one's over none."""
        term, others = self._terms[i], np.where(np.arange(len(spreads)) == i, 0, spreads)
        given = self._given(products, others, [*self._places[i], -1])
        powers, axes = np.linalg.eigh(given[:-1, :-1])
        if not powers[-1] > 0:
            return spreads[i], 0.0, 0.0
        seen = powers > 1e-12 * powers[-1]
        powers, squares = powers[seen], (given[-1, :-1] @ axes[:, seen]) ** 2 / powers[seen]
        tried = np.geomspace(0.03, FREE, 200) / np.sqrt(powers[-1])
        tried = np.r_[0, spreads[i], term.spread, tried.clip(term.spread)].clip(max=tried[-1])
        ratios = tried[:, None] ** 2 * powers
        # What a cannot explain yet stands in for the noise, where it is the larger.
        left = np.maximum(given[-1, -1] - (ratios / (1 + ratios)) @ squares, 0)
        noise = np.maximum(left / self._used, 1)
        likelihood = -(left / noise + self._used * np.log(noise) + np.log1p(ratios).sum(1)) / 2
        best = 2 + likelihood[2:].argmax()
        return tried[best], likelihood[best] - likelihood[1], likelihood[1] - likelihood[0]

    def _given(self, products: Array, spreads: Array, wanted: list[int]) -> Array:
        """Some of the products, once the terms with a spread are integrated out."""
        variances = np.repeat(spreads, [len(place) for place in self._places]) ** 2
        on, block = np.flatnonzero(variances), products[np.ix_(wanted, wanted)]
        if not len(on):
            return block
        # The products are differences, whose round-off must not count as information.
        ridge = 1 / variances[on] + 1e-11 * self._overlap.diagonal()[on] + 1e-300
        across = products[np.ix_(on, wanted)]
        return block - across.T @ np.linalg.solve(products[np.ix_(on, on)] + np.diag(ridge), across)

    def _against(self, term: Term, values: Array) -> Array:
        """(the term's unknowns, k): its directions times `values`, (curves, m, k)."""
        if term.group is None:
            return np.einsum("ci,cik->ck", term.direction[self._curves], values)
        return np.tensordot(columns(term, self._curves), values, ((0, 1), (0, 1)))

    def _between(self, term: Term, other: Term) -> Array:
        if other.group is not None:
            return self._against(term, columns(other, self._curves))
        if term.group is not None:
            return self._between(other, term).T
        return np.diag(self._against(term, other.direction[self._curves, :, None])[:, 0])
