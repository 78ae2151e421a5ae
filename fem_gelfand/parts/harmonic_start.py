"""A first guess of the speed, for a record whose lowest frequency may already skip a cycle.

Back-propagation shows where an object is, even where it gets the phase wrong by whole cycles. Its level sets,
each filled with one speed, are a family of two parameters, in which the misfit can be searched globally.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from fem_gelfand.base.arrays import Array
from fem_gelfand.forward.harmonic import HarmonicModel
from fem_gelfand.parts.wave_images import FASTEST
from fem_gelfand.traces.wave.spectra_band import SpectralBand

LEVELS, DELAYS = np.linspace(0.5, 0.8, 3), np.arange(-1, 1.6, 0.25)
"""Shares of the back-propagated image's peak, and the cycles by which the object delays a wave across it."""
ZOOMS = 2
"""Each halves the steps of the search about the best guess so far."""


def likeliest_object(model: HarmonicModel, band: SpectralBand, wavelengths: float) -> tuple[Array, float]:
    """The best c0²/c² - 1 of the family, and the share of the scattered wave that it leaves. Collective.

    Args:
        model: Of the speed alone, as yet at a uniform one.
        wavelengths: How many of the longest span the prism's length.
    """
    parts = model.adjoint(band.back_propagation()).reshape(-1, 2, *model.shape)
    if not parts.any():
        return np.zeros(model.shape), 1.0
    image = sum(x / (x.max() or 1) for x in np.linalg.norm(parts, axis=1))
    image, cell = image / np.max(image), np.prod(model.shape) ** (-1 / len(model.shape))

    def guess(level: float, delay: float) -> Array:
        thickness = 2 * cell * ndimage.distance_transform_edt(np.pad(image > level, 1)).max()
        index = max(1 + delay / (wavelengths * thickness), 1 / FASTEST)
        return (index**2 - 1) * (image > level)

    misfits: dict[tuple[float, ...], float] = {}
    trials, steps = list(product(LEVELS, DELAYS)), np.array([LEVELS[1] - LEVELS[0], DELAYS[1] - DELAYS[0]])
    for zoom in range(1, ZOOMS + 2):
        misfits |= {x: band.misfit(model.solve(guess(*x)[None])) for x in trials if x not in misfits}
        best = min(misfits, key=misfits.__getitem__)
        trials = [tuple(best + steps / 2**zoom * move) for move in product((-1, 0, 1), repeat=2)]
    return guess(*best), misfits[best]
