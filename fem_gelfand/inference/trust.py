"""How far to trust a refined coefficient, and what was fitted beside it."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.inference.evidence import DECISIVE, FALSE_ALARMS
from fem_gelfand.inference.priors import Bounds
from fem_gelfand.inference.stage import Refined
from fem_gelfand.problem.prism import Prism

PRIOR_BIAS = 1.5
"""The prior may raise χ² a mode by this factor, since it pulls every determined mode by about its noise."""
STATED_NOISE = 1.3
"""A user knows the variance of the noise to within this factor."""


def fit(refined: Refined, resolved: Array) -> dict[str, float]:
    """The mean squares of the residual, which are near 1 for a fit to the noise, and the count of modes."""
    residual, observations = refined.iterate.residual, refined.observations
    squares = observations.scatter + (refined.whitening(residual.whole) ** 2).sum()
    return {
        "modes": float(np.mean(residual.modes**2)),
        "samples": float(squares / observations.samples),
        "determined_modes": float(resolved.sum()),
        "fitted_modes": len(residual.modes),
    }


def resolution(resolved: Array, prism: Prism) -> Array:
    """At each cell, the side of the cube that holds one determined mode, up to the prism's longest side."""
    volume = prism.sides.prod() / resolved.size
    return (volume / np.maximum(resolved, volume / prism.sides.max() ** prism.dim)) ** (1 / prism.dim)


def instrument(refined: Refined) -> dict[str, dict[str, Any]]:
    """Each term's fitted unknowns, the standard deviation that they were given, and whether they matter."""
    fitted, report = refined.fitted, {}
    for term in refined.observations.terms:
        value = np.atleast_1d(term.centre + fitted.get(term.name, 0.0))
        spread = refined.whitening.spreads[term.name]
        found = term.spread > 0 and np.any(term.centre)
        report[term.name] = {
            "value": value.tolist() if value.size > 1 else value.item(),
            "spread": spread if np.isfinite(spread) else None,
            "significant": bool(found or refined.verdict.gains[term.name] > DECISIVE),
        }
    return report


def amplitude_factor(refined: Refined) -> float:
    """What stage 2 found of the source's strength, beyond what the instrument had."""
    return float(np.exp(np.mean(refined.fitted.get("log_amplitude", 0.0))))


def warnings(refined: Refined, figures: dict[str, float], pinned: float, medium: str) -> list[str]:
    """Plain words on a fit that noise cannot explain, or that needs more of a term than is believable.

    The causes are compared on the data. The evidence has asked what is left once a is free of its bounds
    and each term is as large as it likes; the raw samples' scatter tells of the noise alone.

    Args:
        pinned: The share of the cells that lie on a bound.
        medium: The keys that describe this kind of medium.
    """
    modes, samples, count = figures["modes"], figures["samples"], figures["fitted_modes"]
    verdict, fitted = refined.verdict, refined.fitted
    terms = sorted(refined.observations.terms, key=lambda term: -verdict.gains[term.name])
    causes = [
        term.cause.format(f"{rms(term.centre + fitted[term.name]):.2g}")
        for term in terms
        if term.cause and term.name in fitted and rms(fitted[term.name]) > term.most
    ]
    most = PRIOR_BIAS * chdtri(count, FALSE_ALARMS) / count
    if modes <= most and samples <= STATED_NOISE:
        start = "The data fit only with a large correction, so do not trust the picture. Likely causes: "
        return [f"{start}{'; '.join(causes)}."] if causes else _blur(refined, figures["determined_modes"])
    # Understated noise raises both figures alike; a wrong model raises that of the modes far more.
    if samples > STATED_NOISE and modes < 3 * samples:
        causes.append(f"the noise is understated (the samples scatter {samples**0.5:.2g} times as much)")
    others = [
        f"the source's position, the sensors' positions or {medium} is wrong",
        "a is not zero outside the prism",
    ]
    if pinned:
        bounds = f"the bounds on a exclude the truth ({pinned:.0%} of the cells lie on one)"
        others.insert(0 if verdict.unexplained < modes / 2 else len(others), bounds)
    return [
        f"The data cannot be fitted, so do not trust the picture: χ² is {modes:.3g} a mode and {samples:.3g} "
        f"a sample, where noise alone gives 1. Likely causes: {'; '.join(causes + others)}."
    ]


def _blur(refined: Refined, determined: float) -> list[str]:
    """A warning if the data show something, but too little of it for a shape."""
    last = refined.iterate
    signal = float(((last.spectrum.jacobian @ last.a.ravel()) ** 2).sum())
    # A position, a strength and the second moments.
    needed = (last.a.ndim + 1) * (last.a.ndim + 2) / 2
    if determined >= needed or signal < chdtri(needed, FALSE_ALARMS):
        return []
    modes = "1 mode" if round(determined) == 1 else f"{determined:.0f} modes"
    return [
        f"The data determine only {modes} of a, so they show only a blur: trust neither the "
        "shape nor the height in the picture. Average more records, or add sources."
    ]


def pinned_share(a: Array, bounds: Bounds) -> float:
    """Of the cells that may vary, the share that lies on a bound."""
    free = np.broadcast_to(np.less(*bounds), a.shape)
    return float(((a == bounds[0]) | (a == bounds[1]))[free].mean())
