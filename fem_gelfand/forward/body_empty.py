"""The curves u0 of the body at a = 0, and how far its mesh can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.forward.body_diffusion import Diffusion
from fem_gelfand.forward.body_plan import Plan

TIMES_IN_AN_E_FOLD = 16
AGREEMENT = 0.3
"""A curve is trusted from the time on at which its error is less than this share."""
FAINTEST = 1e-5
"""Nor is it trusted before it has risen to this share of its peak, a hundred times Lanczos's error."""
A_DEGREE = 10
"""A degree more divides the error by this at least, on the disc and the block of docs/bodies.md."""
ENOUGH = 1e-3
"""The error at which u0 is not worth a higher degree, where a record is compared with it directly."""


@dataclass(frozen=True, eq=False)
class Run:
    """The curves (S, K, P) on elements of one degree, and an estimate of each value's error."""

    values: Array
    misses: Array

    def errors(self, weights: Array | None = None) -> Array:
        """(S, P): the greatest, as a share of the curve's peak under `weights`, or else of each value."""
        if weights is None:
            return (self.misses / abs(self.values).clip(1e-300)).max(1)
        return (self.misses * weights).max(1) / (self.values * weights).max(1).clip(1e-300)


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Of the elements of one degree.

    Attributes:
        errors: (S, P): as `Run` gives them.
        onsets: (S, P): the time from which they follow a curve. Before, it is lost in their error.
    """

    errors: Array
    onsets: Array | None = None


class Empty:
    """u0 in time, on elements of a higher degree than the model's. Only making it is collective.

    Args:
        direct: Whether a record is compared with u0 itself, and not with a reference.

    Attributes:
        accuracies: Of the model's degree, of the plan's, and of the one that u0 has.
        rise_errors: (S, P): u0's errors on the rise, where all that comes before the onset counts as one.
    """

    def __init__(self, plan: Plan, direct: bool = True) -> None:
        times, self._dim = plan.window.times(TIMES_IN_AN_E_FOLD), plan.prism.dim
        fading = np.exp(min(plan.background, 0) * times)[:, None]
        runs = _runs(plan, lambda diffusion: diffusion.curves(times), fading, direct)
        u0 = runs[-1].values
        past_peak = np.arange(len(times))[:, None] >= (faded := u0 * fading).argmax(1, keepdims=True)
        risen = past_peak | (faded > FAINTEST * faded.max(1, keepdims=True))
        firsts = [
            _since((x.misses < AGREEMENT * u0) & risen, len(times) - TIMES_IN_AN_E_FOLD // 2) for x in runs
        ]
        self.accuracies = [Accuracy(x.errors(fading), times[i]) for x, i in zip(runs, firsts, strict=True)]
        lost = (faded * (np.arange(len(times))[:, None] < firsts[-1][:, None])).max(1)
        self.rise_errors = np.maximum(self.accuracies[-1].errors, lost / faded.max(1).clip(1e-300))

        # Before its onset a curve rises as in free space, so the table holds the ratio of the two.
        self._squares = cdist(plan.body.sources, plan.body.points, "sqeuclidean")[:, None]
        ratios = np.log(u0.clip(1e-300)) - self._free(times)
        ratios = np.take_along_axis(
            ratios, np.maximum(np.arange(len(times))[:, None], firsts[-1][:, None]), 1
        )
        self._table = CubicSpline(np.log(times), ratios, axis=1)

    def __call__(self, times: Array) -> Array:
        """ln u0, (S, T, P), at positive dimensionless times (T,), without exp(bt)."""
        held = np.log(times).clip(*self._table.x[[0, -1]])
        beyond = (times / np.exp(self._table.x[-1]) - 1).clip(0)[:, None]
        return self._free(times) + self._table(held) + beyond * self._table(self._table.x[-1:], 1)

    def _free(self, times: Array) -> Array:
        return -self._squares / (4 * times[:, None]) - self._dim / 2 * np.log(4 * np.pi * times[:, None])


def empty_spectra(plan: Plan, direct: bool = True) -> tuple[Array, list[Accuracy]]:
    """u0 at the plan's frequencies, (S, F, P), without units; and the accuracies, as `Empty` has them."""
    runs = _runs(plan, lambda diffusion: diffusion.spectra(plan.points_in_s), None, direct)
    return runs[-1].values, [Accuracy(x.errors()) for x in runs]


def check_joined(u: Array, pairs: Array) -> None:
    """Refuse a body in which some of the pairs (curves, 2) have curves u (curves, K) of zeros."""
    if len(dark := pairs[~u.any(1)]):
        source, sensor = dark[0] + 1
        raise InputError(f"No path in the body joins source {source} to sensor {sensor}. Join its parts.")


def _runs(plan: Plan, read: Callable[[Diffusion], Array], weights: Array | None, direct: bool) -> list[Run]:
    """On the model's degree, on the plan's, and on the best, which may all be the same."""
    measured, degree = plan.layout.measured, plan.degree()
    source, sensor = (pairs := np.argwhere(measured)).T

    def solved(degree: int, lumped: bool = False) -> Array:
        diffusion = plan.diffusion(degree, lumped)
        try:
            diffusion.factorise(*plan.coefficients())
            return read(diffusion)
        finally:
            diffusion.destroy()

    check_joined((u := solved(degree))[source, :, sensor], pairs)
    if degree == 1:
        # With a lumped mass matrix the leading error has the other sign.
        return 3 * [Run(u, abs(solved(1, lumped=True) - u) / 2)]
    lower = solved(degree - 1)
    best = run = Run(u, abs(lower - u) / A_DEGREE)
    if direct and plan.degree(more=1) > degree and np.quantile(run.errors(weights)[measured], 0.9) > ENOUGH:
        best = Run(higher := solved(degree + 1), abs(u - higher) / A_DEGREE)
    return [run if plan.model_degree == degree else Run(lower, abs(lower - u)), run, best]


def _since(holds: Array, latest: int) -> Array:
    """(S, P): the index from which `holds` (S, T, P) is true to the end, but at most `latest`."""
    run = np.logical_and.accumulate(holds[:, ::-1], axis=1).sum(1)
    return np.minimum(holds.shape[1] - run, latest)
