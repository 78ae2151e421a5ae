"""A record's samples against a fit: weighted, cleared of spikes and saturation, and summed over bins."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.traces.curves import Curves
from fem_gelfand.traces.heat.curve_model import DARK, CurveModel
from fem_gelfand.traces.noise_law import LEAST, Noise, column_medians
from fem_gelfand.traces.screening import lone

Doubt = Callable[[Array, Array], Array]
"""From curves and their signal, (curves, M), to the standard deviation of the fitted mean."""
MOST_STRAYS = 0.1
"""A curve with more of its samples far off the fit, beyond what the others have, is not a heat curve."""


@dataclass(frozen=True, eq=False)
class Bins:
    """Sums over the samples of each bin, (curves, bins), scaled so that the residual's noise is 1.

    Attributes:
        residual: The data less the fit.
        signal, dark: Its response to ln `CurveModel.signal`, and to the dark level.
        scatter, samples, spikes, strays: (curves,): the squared residuals that the sums leave out, and
            the numbers of samples that have noise, that were left out, and that lie far off the fit.
    """

    residual: Array
    signal: Array
    dark: Array
    scatter: Array
    samples: Array
    spikes: Array
    strays: Array

    def scaled(self, factor: Array) -> "Bins":
        residual, signal, dark = (factor * x for x in (self.residual, self.signal, self.dark))
        return replace(self, residual=residual, signal=signal, dark=dark)

    def against(self, reference: "Bins") -> "Bins":
        """What the model misses in both runs cancels, and the reference's noise comes in its place."""
        ratio = (abs(self.signal) + 1e-3) / (abs(reference.signal) + 1e-3) * (self.dark > 0)
        both = replace(self, residual=self.residual - ratio * reference.residual)
        return both.scaled((reference.dark > 0) / np.hypot(1, ratio))

    def faults(self, silent: Array, screen: bool) -> Array:
        """A few words on each curve that is no heat curve, or "". Those that are `silent` are known."""
        strays = self.strays / np.maximum(self.samples + self.spikes, 2 / MOST_STRAYS)
        found = {
            "no signal": silent,
            "no usable sample": ~self.dark.any(1),
            "far off any heat curve": screen & (strays > MOST_STRAYS + 3 * np.median(strays)),
        }
        return np.select(list(found.values()), list(found), "").astype(object)


@dataclass(frozen=True, eq=False)
class Weighing:
    """How far each sample is trusted.

    Attributes:
        heights, peaks: (curves,): each curve's peak, and the sample at which it lies.
        trusted: The model holds down to this share of that peak.
        rough: Whether the fit may be far off, so that a spike must show against its neighbours alone.
        leeway: No sample within this share of its mean is a spike, so that what a rough fit missed can pull.
    """

    noise: Noise
    heights: Array
    peaks: Array
    trusted: float
    rough: bool
    leeway: float = 0.0

    def bins(self, model: CurveModel, curves: Curves, x: Array, doubt: Doubt) -> Bins:
        return Bins(*model.by_chunks(lambda some: self._of_some(model, curves, x, some, doubt), binned=False))

    def _of_some(
        self, model: CurveModel, curves: Curves, x: Array, some: Array, doubt: Doubt
    ) -> tuple[Array, ...]:
        noise, recorder, y = self.noise, model.recorder, curves.values[some]
        signal = model.signal(some, x)
        mean = signal + x[some, DARK, None] * recorder.exposure
        least = self.least(model, some) ** 2 + curves.quantum**2 / 12 * (noise.shot == 0)
        # A stray count weighs no more than where 0.04 are expected.
        variance = np.maximum(noise.variance(mean), 0.04 * noise.shot**2) + least
        deviation = np.sqrt(variance)
        residual = (y - mean) / deviation
        used = np.isfinite(residual)
        # Near a limit of the recorder, the samples that escaped it are a biased choice.
        if curves.held:
            used &= mean + 3 * deviation < curves.ceilings[some, None]
        if self.rough:
            used &= ~lone(y, 8 * deviation)
        else:
            used &= mean > curves.unbiased_above(noise)

        # Few samples lie beyond what normal noise gives, so all else is done for those alone.
        far = np.nonzero(used & (abs(residual) > Noise().limit(1.0, curves.values.size)))
        limit, sizes = noise.limit(deviation[far], curves.values.size), abs(residual[far])
        # At first the model may not yet reach a sample, which the dark level must not stand in for.
        spikes = signal[far] < deviation[far] if self.rough else sizes > limit * _local_size(residual, far)
        spikes &= sizes * deviation[far] > self.leeway * mean[far]
        if len(far[0]) and not self.rough:
            # A sample that alone decides its part of the curve cannot be predicted without itself.
            suspects, which = np.unique(far[0], return_inverse=True)
            sizes /= np.hypot(1, doubt(some[suspects], signal[suspects])[which, far[1]] / deviation[far])
            spikes &= (sizes > limit) & curves.screened
        used[far] = ~spikes
        residual[far] = _logarithmic(residual[far], np.maximum(mean[far] / deviation[far], 2 * limit))
        residual[~used] = 0

        weights, root = used / deviation, np.sqrt(recorder.sums(used).clip(1))
        sums = [recorder.sums(v) / root for v in (residual, signal * weights, recorder.exposure * weights)]
        scatter = np.einsum("ct,ct->c", residual, residual) - (sums[0] ** 2).sum(1)
        samples = np.count_nonzero(used & (variance > 2 * least + 0.05 * noise.shot**2), 1)
        return *sums, scatter, samples, *(np.bincount(far[0], v, len(y)) for v in (spikes, sizes > limit))

    def least(self, model: CurveModel, some: Array) -> Array:
        """The error of the template, below which no sample's standard deviation lies."""
        share = np.array(self.trusted)
        if model.walls is not None:
            rising = np.arange(len(model.recorder.times)) < self.peaks[some, None]
            share = np.maximum(share, model.walls.errors[some, None] * rising)
        return (share * self.heights[some, None]).clip(LEAST, 1 / LEAST)


def _local_size(residual: Array, places: tuple[Array, ...]) -> Array:
    """The median size of the nine residuals around each place, or 1: a spike stands out from a misfit."""
    period = 2 * residual.shape[1]
    around = (places[1] + np.arange(-4, 5)[:, None]) % period
    return np.fmax(column_medians(abs(residual[places[0], np.minimum(around, period - 1 - around)])), 1)


def _logarithmic(residual: Array, mean: Array) -> Array:
    """Beyond half of the `mean`, where noise never reaches, the logarithm is the better guide."""
    inner = (residual / mean).clip(-0.5, 0.5)
    return mean * (inner + np.log(np.maximum(1 + residual / mean, 0.01) / (1 + inner)))
