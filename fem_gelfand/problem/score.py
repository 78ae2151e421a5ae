"""How far an estimate of a is from the truth."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.prism import grid_points

CELLS = {2: 40, 3: 20}


@dataclass(frozen=True)
class Score:
    """The relative L2 error, on which zero scores 1, and the integral of |a| over the true one."""

    error: float
    integral: float


def score(true: Coefficient, axes: tuple[Array, ...], a: Array) -> Score:
    """Compare `a`, interpolated from its axes, with the means of the truth over 40² or 20³ cells."""
    from scipy.interpolate import RegularGridInterpolator

    n, means = CELLS[true.a.ndim], true.a
    for count in true.a.shape:
        # In units of a coarse cell, the share of each fine cell that lies below each coarse edge.
        below = np.clip(np.arange(n + 1)[:, None] - np.arange(count) * n / count, 0, n / count)
        means = np.tensordot(means, np.diff(below, axis=0), (0, 1))
    sample = RegularGridInterpolator(axes, a, bounds_error=False, fill_value=None)
    found = sample(grid_points(true.prism.centres(means.shape))).reshape(means.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.linalg.norm(found - means) / np.linalg.norm(means)
        return Score(float(error), float(np.abs(found).sum() / np.abs(means).sum()))
