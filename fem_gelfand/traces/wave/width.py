"""The width of a Gaussian pulse, as the first arrivals show it.

A front's foot rises so steeply that a width which is a few per cent wrong passes for gains, delays and
strong scattering, and one that is a tenth too small for a wave of the other sign.
"""

from functools import cache

import numpy as np

from fem_gelfand.traces.wave.arrivals import Quality, front_quality
from fem_gelfand.traces.wave.curves import WIDEST, Curves

CURVES = 48
"""So many fronts give the width to a fraction of a per cent, and stage 2 fits the rest."""
SCANS = (0.15, 8), (0.03, 6), (0.005, 3)
"""Steps in the width's logarithm, and their number to each side. The cost has false minima a tenth apart."""


def width_factor(curves: Curves, stated: Quality) -> float:
    """The factor on the width that explains the fronts clearly better than the `stated` one does, or 1."""
    if curves.pulses[0].measured or not stated.samples or stated.cost < stated.margin:
        return 1.0
    few = curves.of(np.random.default_rng(0).permutation(len(curves.units))[:CURVES])

    @cache
    def quality(log: float) -> Quality:
        return front_quality(few.widened(np.exp(log)))

    # With fewer than two samples to a width, the unknowns of a front would fit anything.
    low, high = np.log(np.array([2 * np.median(np.diff(curves.times)), WIDEST]) / curves.width)
    log = 0.0
    for step, count in SCANS:
        logs = [x for x in log + step * np.arange(-count, count + 1) if low <= x <= high]
        log = min(logs, key=lambda x: quality(x).cost, default=0.0)
    best = quality(log)
    return float(np.exp(log)) if best.explained and best.cost < quality(0.0).cost - best.margin else 1.0
