"""Stage 1 for sensors anywhere: the equation holds on a mesh around them, and z is fitted at each.

z = 0 is the start. On the mesh's boundary ∂z/∂n = 0, which is harmless where little heat returns from there.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman.data import PointData
from fem_gelfand.carleman.nodes import coordinates
from fem_gelfand.convexification.coverage import ON_PRISM
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.setup import SAFE_ALPHA, Setup
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.problem.trace_fits import TraceFits

MODEL_ERROR = 3e-4
"""The relative error of the mean trace that the mesh and the time levels cause. It adds to the noise."""
BUMP_WIDTH = 0.25
"""The standard deviation of a Gaussian that just fills the prism."""
BUMP_COST = 3.0
"""α∫|∇a|², in units of χ², for the Gaussian that would cause a signal of the data's size."""
STRICTNESS = 1e8
"""γ/α. The residual's error grows with a, as the prior's scale does, so the ratio is fixed."""
CURVATURE = 1.0
"""The largest γz². Beyond, |∇z|² bends the narrow valley of J so much that the minimiser crawls."""


def anywhere(
    sources: Sequence[TraceFits], space: fem.FunctionSpace, levels: Levels, settings: Convexification
) -> Setup:
    """Collective."""
    prism, x = Prism(0 * sources[0].prism.sides, sources[0].prism.sides), coordinates(space)
    modes = sources[0].modes(levels.times)
    values = [traces.dirichlet.coefficients @ modes.T for traces in sources]
    squares = np.concatenate(values) ** 2
    # The model's error does not average out over the sensors.
    floor = MODEL_ERROR**2 * np.diag(squares.sum(0))
    covariances = [modes @ np.linalg.inv(traces.dirichlet.precision) @ modes.T for traces in sources]
    precisions = [np.linalg.inv(covariance + floor) for covariance in covariances]

    def chi_squared(curves: Sequence[Array]) -> float:
        return sum(float(np.einsum("pi,pij,pj->", z, w, z)) for z, w in zip(curves, precisions, strict=True))

    # J is χ²/2 in such a unit that it starts at about z²/2, as on the prism.
    signal, size = 1 + chi_squared(values), max(float(squares.mean(0).max()) ** 0.5, 1e-3)
    unit = size**2 / signal
    height_squared = signal / chi_squared([_born_bump(traces, levels.times) for traces in sources])
    roughness = height_squared * prism.dim / (2 * BUMP_WIDTH**2) * (np.pi * BUMP_WIDTH**2) ** (prism.dim / 2)
    alpha = min(unit * BUMP_COST / roughness, SAFE_ALPHA)
    zero = np.zeros((len(sources), len(x), len(levels.times)))
    return Setup(
        space,
        sources=-np.array([traces.prism.lower for traces in sources]),
        start=zero,
        flux=zero,
        fixed=np.zeros(0, int),
        outside=np.flatnonzero(prism.distance(x) > -ON_PRISM),
        data=[
            PointData(space, traces.dirichlet.points - traces.prism.lower, z, unit * precision)
            for traces, z, precision in zip(sources, values, precisions, strict=True)
        ],
        strictness=min(STRICTNESS * alpha, CURVATURE / size**2),
        alpha=settings.alpha or alpha,
    )


def _born_bump(traces: TraceFits, times: Array) -> Array:
    """(sensors, times): z to first order in a, for the Gaussian a of height 1 in the middle of the prism.

    It is the time integral of a's mean over the Brownian bridges from the source to the sensor.
    """
    points, weights = np.polynomial.legendre.leggauss(32)
    s, middle = (points + 1) / 2, (traces.prism.lower + traces.prism.upper) / 2
    variance = BUMP_WIDTH**2 + 2 * times[:, None] * s * (1 - s)
    squares = ((traces.dirichlet.points[:, None] * s[:, None] - middle) ** 2).sum(-1)[:, None]
    means = (BUMP_WIDTH**2 / variance) ** (len(middle) / 2) * np.exp(-squares / (2 * variance))
    return times * (means @ weights) / 2
