"""The curves u0 of the body at a = 0, and how far its mesh can be trusted."""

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
        degree: The model's.
        errors: (S, P): the model's greatest error over a curve, as a share of the curve's peak.
        onsets: (S, P): the time from which the model follows a curve. Before, it is lost in the mesh's error.
    """

    def __init__(self, plan: Plan, measured: Array) -> None:
        fine, times = plan.degree(more=1), plan.window.times(TIMES_IN_AN_E_FOLD)
        self.degree, self._dim = max(fine - 1, 2), plan.prism.dim
        rough, u0 = (curves(plan.diffusion(degree), times) for degree in (fine - 1, fine))
        if (dark := measured & ~u0.any(1)).any():
            source, sensor = np.argwhere(dark)[0] + 1
            raise InputError(f"No path in the body joins source {source} to sensor {sensor}. Join its parts.")

        fading = np.exp(min(plan.background, 0) * times)[:, None]
        peaks = np.maximum((u0 * fading).max(1), 1e-300)
        self.errors = (abs(rough - u0) * fading).max(1) / peaks
        agree = abs(rough - u0) < AGREEMENT * u0
        if self.degree == fine:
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


def curves(diffusion: Diffusion, times: Array) -> Array:
    """(S, T, P) at a = 0. It frees the factorisation."""
    diffusion.factorise()
    try:
        return diffusion.curves(times)
    finally:
        diffusion.destroy()


def _since(holds: Array, latest: int) -> Array:
    """(S, P): the index from which `holds` (S, T, P) is true to the end, but at most `latest`."""
    run = np.logical_and.accumulate(holds[:, ::-1], axis=1).sum(1)
    return np.minimum(holds.shape[1] - run, latest)
