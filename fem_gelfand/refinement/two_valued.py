"""The sharp prior: inclusions of one unknown value in an empty prism."""

import numpy as np

from fem_gelfand.problem.arrays import Array, rms
from fem_gelfand.refinement.gauss_newton import Iterate
from fem_gelfand.refinement.total_variation import TotalVariation

PRESSURES = (0.1, 0.3, 0.3, 0.6, 0.6, 1.0, 1.0)
"""The strength of the push to either value, raised slowly so that the shape can still move."""


def sharpen(smooth: Iterate, prior: TotalVariation) -> tuple[Array, float] | None:
    """Find, on the linearised problem, the least contrast at which a two-valued a fits as well as `smooth`.

    A greater contrast in a smaller shape always fits too, so the data bound the value only from below.
    `prior` is left with the bounds and the tilt that hold the answer.

    Returns:
        The coefficient and its value, or None if no such coefficient fits.
    """
    jacobian, size, bounds = smooth.spectrum.jacobian, rms(smooth.a), prior.bounds
    if size == 0:
        return None
    data = smooth.residual.modes + jacobian @ smooth.a.ravel()
    plateau = (smooth.a**3).sum() / (smooth.a**2).sum()

    def solve(a: Array) -> tuple[Array, float]:
        a = prior.solve(jacobian, data, a.clip(*prior.bounds), lambda _: (smooth.weight, size), 5e-3)[0]
        return a, ((jacobian @ a.ravel() - data) ** 2).sum() / smooth.noise**2

    # The yardstick is the fit of one sign, since a free sign also fits some of the noise.
    prior.bounds = (0, bounds[1]) if plateau > 0 else (bounds[0], 0)
    start, allowed = solve(smooth.a)
    if allowed > ((smooth.residual.modes / smooth.noise) ** 2).sum() + 4 * np.sqrt(2 * len(data)):
        return None
    for value in dict.fromkeys((plateau * 1.1 ** np.arange(1, 11)).clip(*bounds)):
        prior.bounds = (min(value, 0), max(value, 0))
        a = start.clip(*prior.bounds)
        for pressure in PRESSURES:
            # The tangent of the concave penalty a (value - a).
            prior.tilt = pressure * (2 * a - value) / abs(value)
            a, misfit = solve(a)
        if misfit <= allowed + 2:
            return a, float(value)
    return None
