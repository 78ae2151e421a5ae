"""The curves u0 of the body at a = 0, and how far its mesh can be trusted."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.forward.body_diffusion import Diffusion
from fem_gelfand.forward.body_plan import Plan

TIMES_IN_AN_E_FOLD = 16
AGREEMENT = 0.3
"""A curve is trusted from the time on at which two degrees differ by less than this share."""
FAINTEST = 1e-5
"""Nor is it trusted before it has risen to this share of its peak, a hundred times Lanczos's error."""


class Empty:
    """u0 on elements of one degree more than the model's, since a record may be compared with it directly.

    Making it is collective, and calling it is not.

    Attributes:
        errors: (S, P): the model's greatest error over a curve, as a share of the curve's peak.
        onsets: (S, P): the time from which the model follows a curve. Before, it is lost in the mesh's error.
    """

    def __init__(self, plan: Plan) -> None:
        times, self._dim = plan.window.times(TIMES_IN_AN_E_FOLD), plan.prism.dim
        rough, u0 = _on_two_degrees(plan, lambda diffusion: diffusion.curves(times))
        fading = np.exp(min(plan.background, 0) * times)[:, None]
        peaks = np.maximum((u0 * fading).max(1), 1e-300)
        self.errors = (abs(rough - u0) * fading).max(1) / peaks
        agree = abs(rough - u0) < AGREEMENT * u0
        if plan.model_degree == plan.degree(more=1):
            # The mesh is too large for a higher degree. Errors fall about geometrically with it.
            self.errors, agree = self.errors**2, (abs(rough - u0) < np.sqrt(AGREEMENT) * u0) & (u0 > 0)
        risen = np.logical_or.accumulate(u0 * fading > FAINTEST * peaks[:, None], axis=1)
        first = _since(agree & risen, len(times) - TIMES_IN_AN_E_FOLD // 2)
        self.onsets = times[first]

        # Before its onset a curve rises as in free space, so the table holds the ratio of the two.
        self._squares = cdist(plan.body.sources, plan.body.points, "sqeuclidean")[:, None]
        ratios = np.log(u0.clip(1e-300)) - self._free(times)
        ratios = np.take_along_axis(ratios, np.maximum(np.arange(len(times))[:, None], first[:, None]), 1)
        self._table = CubicSpline(np.log(times), ratios, axis=1)

    def __call__(self, times: Array) -> Array:
        """ln u0, (S, T, P), at positive dimensionless times (T,), without exp(bt)."""
        held = np.log(times).clip(*self._table.x[[0, -1]])
        beyond = (times / np.exp(self._table.x[-1]) - 1).clip(0)[:, None]
        return self._free(times) + self._table(held) + beyond * self._table(self._table.x[-1:], 1)

    def _free(self, times: Array) -> Array:
        return -self._squares / (4 * times[:, None]) - self._dim / 2 * np.log(4 * np.pi * times[:, None])


def empty_spectra(plan: Plan) -> tuple[Array, Array]:
    """u0 at the plan's frequencies, (S, F, P), without units; and the model's relative errors, (S, P)."""
    rough, u0 = _on_two_degrees(plan, lambda diffusion: diffusion.spectra(plan.points_in_s))
    errors = (abs(rough - u0) / abs(u0).clip(1e-300)).max(1)
    return u0, errors**2 if plan.model_degree == plan.degree(more=1) else errors


def check_joined(u: Array, pairs: Array) -> None:
    """Refuse a body in which some of the pairs (curves, 2) have curves u (curves, K) of zeros."""
    if len(dark := pairs[~u.any(1)]):
        source, sensor = dark[0] + 1
        raise InputError(f"No path in the body joins source {source} to sensor {sensor}. Join its parts.")


def _on_two_degrees(plan: Plan, read: Callable[[Diffusion], Array]) -> list[Array]:
    runs, (source, sensor) = [], (pairs := np.argwhere(plan.layout.measured)).T
    for degree in plan.degree(more=1) - 1, plan.degree(more=1):
        diffusion = plan.diffusion(degree)
        try:
            diffusion.factorise(*plan.coefficients())
            runs.append(read(diffusion))
        finally:
            diffusion.destroy()
        check_joined(runs[-1][source, :, sensor], pairs)
    return runs


def _since(holds: Array, latest: int) -> Array:
    """(S, P): the index from which `holds` (S, T, P) is true to the end, but at most `latest`."""
    run = np.logical_and.accumulate(holds[:, ::-1], axis=1).sum(1)
    return np.minimum(holds.shape[1] - run, latest)
