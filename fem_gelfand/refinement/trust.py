"""How far to trust a refined coefficient."""

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.prism import Prism
from fem_gelfand.refinement.gauss_newton import Iterate


def fit(refined: Iterate) -> dict[str, float]:
    """The mean squares of the residual, which are near 1 for a fit to the noise, and the count of modes."""
    return {
        "modes": float(np.mean(refined.residual.modes**2)),
        "samples": refined.residual.per_sample,
        "determined_modes": refined.spectrum.determined(refined.size),
        "fitted_modes": len(refined.residual.modes),
    }


def resolution(refined: Iterate, prism: Prism) -> Array:
    """At each cell, the side of the cube that holds one determined mode, up to the prism's longest side."""
    volume = prism.sides.prod() / refined.a.size
    share = np.maximum(refined.spectrum.resolved(refined.size), volume / prism.sides.max() ** prism.dim)
    return ((volume / share) ** (1 / prism.dim)).reshape(refined.a.shape)


def misfit_warnings(refined: Iterate, bounds: tuple[float, float], kind: str) -> list[str]:
    """Plain words on a fit that noise cannot explain, with the likeliest cause first."""
    figures = fit(refined)
    modes, samples = figures["modes"], figures["samples"]
    # The prior's bias takes a half; chance exceeds four standard deviations once in some thousand runs.
    if modes <= 1.5 + 4 * np.sqrt(2 / figures["fitted_modes"]) and samples <= 1.3:
        return []
    medium = "`diffusivity`, `background`" if kind == "heat" else "`speed`, `pulse_width`"
    causes = [
        f"the source's position, `amplitude` (see --fit-amplitude), {medium} or the zero of time is wrong",
        "a is not zero outside the prism",
    ]
    if (pinned := np.isin(refined.a, bounds).mean()) > 0:
        causes.insert(0, f"the bounds on a exclude the truth ({pinned:.0%} of the cells lie on one)")
    # Understated noise raises both figures alike; a wrong model raises that of the modes far more.
    if samples > 1.3 and modes < 3 * samples:
        causes.insert(0, f"the noise is understated (the samples scatter {samples**0.5:.2g} times as much)")
    return [
        f"The data cannot be fitted, so do not trust the picture: χ² is {modes:.3g} a mode and {samples:.3g} "
        f"a sample, where noise alone gives 1. Likely causes: {'; '.join(causes)}."
    ]
