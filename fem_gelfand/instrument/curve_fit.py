"""The fit of one run by the model of the instrument, with z free, and of its noise and faults with it."""

from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument import start
from fem_gelfand.instrument.curve_model import (
    DARK,
    DELAY,
    DIFFUSIVITY,
    DISTANCE,
    GAIN,
    MODES,
    PARAMETERS,
    CurveModel,
)
from fem_gelfand.instrument.curves import Curves, spread
from fem_gelfand.instrument.noise_law import LEAST, Noise, fit_noise
from fem_gelfand.instrument.recorder import TRUSTED
from fem_gelfand.instrument.roughness import column_medians
from fem_gelfand.instrument.unknowns import Allowed, Unknowns, likeliest

MISFIT_OF_MODES = 1e-3
"""The time modes follow a true z to about this share of its size."""
LEAST_NOISE = 1e-6
"""Noise-free data get this relative deviation, so that weights are finite."""
ROUNDS, STEPS, LARGEST_SIZE = 6, 15, 300
AGREE = (0.5, 1.25)
"""A stated deviation stands if the record's is within these factors of it."""


class Lost(Exception):
    """The fit ran away: no heat curve near the stated experiment resembles the record."""


@dataclass(eq=False)
class Bins:
    """Sums over the samples of each bin, (curves, bins), scaled so that the residual's noise is 1.

    Attributes:
        residual: The data less the fit.
        signal, dark: Its response to ln `CurveModel.signal`, and to the dark level.
        scatter, samples, glitches, strays: (curves,): the squared residuals that the sums leave out, and
            the numbers of samples that have noise, that were left out, and that lie far off the fit.
    """

    residual: Array
    signal: Array
    dark: Array
    scatter: Array
    samples: Array
    glitches: Array
    strays: Array

    def scaled(self, factor: Array) -> "Bins":
        return replace(
            self, residual=factor * self.residual, signal=factor * self.signal, dark=factor * self.dark
        )

    def against(self, reference: "Bins") -> "Bins":
        """What the model misses in both runs cancels, and the reference's noise comes in its place."""
        ratio = (abs(self.signal) + 1e-3) / (abs(reference.signal) + 1e-3) * (self.dark > 0)
        both = replace(self, residual=self.residual - ratio * reference.residual)
        return both.scaled((reference.dark > 0) / np.hypot(1, ratio))


class CurveFit:
    """Gauss-Newton on the quasi-likelihood: each sample is weighted by the variance of the model's mean.

    A first round sees each curve's top three decades only, where the model is mildly nonlinear. After each
    round the law of the noise is fitted to the residuals, until it stays.

    Args:
        stated: The parts of the noise's law that the user gave, by name.
        free_gain: Whether each source's strength is unknown, even if the record does not show it.
        exact_noise: Whether `stated` holds whatever the record shows.
        reference: The fit of a run with a = 0, from which this one's unknowns are counted.

    Attributes:
        x, bins: The parameters at which the model was last linearised, and the residual there.
        unknowns: The solution of that linear problem, counted from `base`.
        noise, overruled: The law, and the factor by which it contradicts the stated one, or 1.
        faults: (curves,): a few words for each curve that the model cannot explain, or else "".
        size: The largest root mean square of z.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: CurveModel,
        curves: Curves,
        stated: dict[str, float],
        gain: float,
        free_gain: bool,
        exact_noise: bool = False,
        reference: "CurveFit | None" = None,
    ) -> None:
        self.model, self._curves, self._reference = model, curves, reference
        shared = (GAIN, DELAY, DARK) if reference else (GAIN, DELAY, DARK, DIFFUSIVITY)
        self._allowed = Allowed((GAIN, DARK), shared, (GAIN,) if free_gain else ())
        self.scale: float = curves.scale
        self.base = np.zeros((len(model.sources), PARAMETERS))
        self.base[:, GAIN] = gain
        if reference is not None:
            self.base = reference.x.copy()
            self.base[:, GAIN] += np.log(reference.scale / curves.scale)
            self.base[:, DARK] *= reference.scale / curves.scale
        self.saturated, self.overruled = curves.saturated, 1.0
        # A typical curve has a thousandth of its peak by then.
        self._rise = float(np.median(model.distances)) ** 2 / 40
        self._trusted, self._rough = 1e-3, True
        late = 0.0 if reference else start.lateness(model, curves)
        delays = [late, 0.0] if abs(late) > self._rise / 2 else [0.0]
        misfits = [self._approach(delay) for delay in delays]
        if misfits[-1] > misfits[0] + 0.1:
            self._approach(late)
        self._allowed = replace(self._allowed, own=(GAIN, DARK, DELAY, DISTANCE))
        for _ in range(ROUNDS):
            self.converged = any(self._step() < 0.5 for _ in range(STEPS))
            before, faults = self.noise, self.faults
            self._find_faults()
            levels = self._find_noise(stated, exact_noise)
            levels = np.quantile(levels, [0.005, 0.1, 0.5, 0.9]) if len(levels) else np.ones(1)
            changes = [abs(np.log(self.noise.against(before, level))) for level in levels[:, None]]
            if not self._rough and max(changes) < 0.1 and (faults == self.faults).all():
                break
            self._trusted, self._rough = TRUSTED * (model.recorder.blurs or model.walls is not None), False
        del self._curves, self._reference

    @property
    def relative_noise(self) -> float:
        """No less than what the modes miss of a sample."""
        return max(self.noise.relative, MISFIT_OF_MODES / 3 * self.size, LEAST_NOISE)

    def jacobian(self, curves: Array, bins: Bins) -> Array:
        """(curves, bins, PARAMETERS), in units of the noise."""
        jacobian = self.model.derivatives(curves, self.x) * bins.signal[curves, :, None]
        jacobian[..., DARK] = bins.dark[curves]
        return jacobian

    def _approach(self, delay: float) -> float:
        """Bring what curves share near, before each may have a clock or a place of its own: the misfit."""
        self.size, self.faults, self.x = 1.0, np.full(len(self.base), "", object), self.base.copy()
        self.x[:, DELAY] += delay
        self._align()
        floor = start.floor(self._curves)
        self.noise = Noise(0.03, self._curves.quantum, floor)
        own, self._heights, self._peaks = start.levels(self.model, self._curves, self.x, floor)
        shared = np.zeros(own.shape)
        shared[:, GAIN], shared[:, DELAY] = np.median(own[:, GAIN]), delay
        own[:, GAIN] -= shared[:, GAIN]
        self.unknowns = Unknowns(shared, own, np.zeros(PARAMETERS))
        try:
            any(self._step() < np.inf for _ in range(STEPS))
        except Lost:
            return np.inf
        return float(np.mean(np.log1p(self.bins.residual**2)))

    def _align(self) -> None:
        delays = self.x[self.faults == "", DELAY]
        self.model.recorder.align(delays.min(), None if self._reference else float(np.median(delays)))

    def _step(self) -> float:
        """Returns what its linearisation leaves out, in units of the noise; infinity if it was cut short."""
        present = self.unknowns
        self.x = self.base + present.shared + present.own
        self._align()
        parts = [self._residual(c) for c in self.model.chunks()]
        self.bins = Bins(*(np.concatenate(x) for x in zip(*parts, strict=True)))
        if self._reference:
            self.bins = self.bins.against(self._reference.bins)
        # What the modes miss does not average out within a bin.
        bins = self.bins.scaled(1 / np.hypot(1, MISFIT_OF_MODES * self.size * self.bins.signal))
        jacobian = np.concatenate([self.jacobian(c, bins) for c in self.model.chunks()])
        columns = np.concatenate([jacobian, bins.residual[..., None] + jacobian @ present.own[..., None]], 2)
        counts = np.count_nonzero(bins.dark, 1) * (self.faults == "")
        prior = self.model.modes.prior(3 * self.size)
        gram = columns.swapaxes(1, 2) @ columns
        if not (np.isfinite(gram).all() and counts.any() and self.size < LARGEST_SIZE):
            raise Lost
        found = likeliest(gram, present, prior, self.model.sources, counts, self._allowed)

        # A step may change ln u by no more than it is off.
        step = found.shared + found.own - present.shared - present.own
        moves = (jacobian @ step[..., None])[..., 0]
        dark = bins.dark * step[:, DARK, None]
        weight = np.maximum(abs(bins.signal), 1)
        change = abs(moves - dark) / weight
        shares = np.minimum((1 + abs(bins.residual / weight).max(1)) / (change.max(1) + LEAST), 1)
        delay = (found.shared - present.shared)[0, DELAY]
        jump = max(abs(step[0, DIFFUSIVITY]) / 0.3, abs(delay) / self._rise, 1e-3)
        shares = np.minimum(shares, 1 / jump)
        self.unknowns = present.towards(found, shares)

        totals = (bins.signal**2).sum(1) * (counts > 0)
        squares = ((jacobian[..., MODES] @ self.unknowns.own[:, MODES, None]) ** 2).sum((1, 2)) / (
            totals + LEAST
        )
        before, self.size = (
            self.size,
            max(squares[totals >= np.median(totals[counts > 0])].max() ** 0.5, 1e-6),
        )
        curvature = (weight * change**2 + abs(dark) * (abs(dark) > 10)).max(1)[counts > 0]
        # Spikes were judged before the step, and hold only if it is small.
        moved = abs(moves[(bins.glitches > 0) & (counts > 0)]).max(initial=0) * (not self._rough)
        return (
            np.inf if jump > 0.2 or self.size > 2 * before else max(np.quantile(curvature, 0.98), moved / 4)
        )

    def _residual(self, c: Array) -> tuple[Array, ...]:
        """The fields of `Bins`."""
        curves, recorder, y = self._curves, self.model.recorder, self._curves.values[c]
        signal = self.model.signal(c, self.x)
        mean = signal + self.x[c, DARK, None] * recorder.exposure
        trusted = np.array(self._trusted)
        if self.model.walls is not None:
            rising = np.arange(y.shape[1]) < self._peaks[c, None]
            trusted = np.maximum(trusted, self.model.walls.errors[c, None] * rising)
        least = trusted * self._heights[c, None] * np.exp(self.x[c, GAIN, None].clip(-600, 200))
        least = least.clip(LEAST, 1 / LEAST) ** 2 + curves.quantum**2 / 12 * (self.noise.shot == 0)
        noise = replace(self.noise, relative=self.relative_noise)
        variance = np.maximum(noise.variance(mean), (0.2 * noise.shot) ** 2) + least
        deviation = np.sqrt(variance)
        residual = (y - mean) / deviation
        used = np.isfinite(residual)
        if curves.saturated:
            used &= mean + 3 * deviation < curves.ceilings[c, None]
        if curves.clipped and noise.shot == 0 and noise.floor > 3 * curves.quantum and not self._rough:
            used &= mean > 2 * noise.floor  # Below, the cut at 0 biases the samples.
        if self._rough:
            used &= ~start.lone(y, 8 * deviation)

        # Few samples lie beyond what normal noise gives, so all else is done for those alone.
        far = np.nonzero(used & (abs(residual) > noise.glitch(np.array(np.inf), curves.values.size)))
        limit = noise.glitch(deviation[far], curves.values.size)
        strays = np.bincount(far[0], abs(residual[far]) > limit, len(c))
        around = (far[1] + np.arange(-4, 5)[:, None]) % (2 * y.shape[1])
        around = np.minimum(around, 2 * y.shape[1] - 1 - around)
        usual = np.fmax(column_medians(abs(residual[far[0], around])), 1)
        # At first the model may not yet reach a sample, which the dark level must not stand in for.
        glitch = signal[far] < deviation[far] if self._rough else abs(residual[far]) > limit * usual
        used[far] = ~glitch
        # Far from the fit, where noise never reaches, the logarithm is the better guide.
        reach = np.maximum(mean[far] / deviation[far], 2 * limit)
        ratio = residual[far] / reach
        log = np.log(np.maximum(1 + ratio, 1e-2) / (1 + (inner := ratio.clip(-0.5, 0.5))))
        residual[far] = reach * (inner + log)

        residual[~used] = 0
        weights, root = used / deviation, np.sqrt(recorder.sums(used).clip(1))
        sums = [recorder.sums(x) / root for x in (residual, signal * weights, recorder.exposure * weights)]
        scatter = np.einsum("ct,ct->c", residual, residual) - (sums[0] ** 2).sum(1)
        samples = np.count_nonzero(used & (variance > 2 * least + (0.3 * noise.shot) ** 2), 1)
        return *sums, scatter, samples, np.bincount(far[0], glitch, len(c)), strays

    def _find_faults(self) -> None:
        bins = self.bins
        strays = bins.strays / np.maximum(bins.samples + bins.glitches, 20)
        # How clearly each curve shows a signal above a constant, and how it would at the usual gain.
        unit = bins.dark / (np.hypot.reduce(bins.dark, 1, keepdims=True) + LEAST)
        heard = np.linalg.norm(bins.signal - unit * (unit * bins.signal).sum(1, keepdims=True), axis=1)
        own = self.unknowns.own[:, GAIN]
        silent = (heard < 5) & (heard * np.exp((np.median(own) - own).clip(max=200)) > 20)
        found = [silent, strays > 0.1 + 3 * np.median(strays), ~bins.dark.any(1)]
        faults = np.select(found, ["no signal", "far off any heat curve", "no usable sample"], "").astype(
            object
        )
        self.faults = faults if (faults == "").any() else self.faults

    def _find_noise(self, stated: dict[str, float], exact: bool) -> Array:
        """Returns the levels at which it was fitted."""
        self.noise, quantum = Noise(**stated), self._curves.quantum
        errors, levels, plain = (np.zeros(0),) * 3 if exact else self._differences()
        # Counts below a few are far from normal, and rounding hides what is below the last digit.
        errors, levels, plain = (x[levels > 5 * quantum] for x in (errors, levels, plain))
        self.overruled = 1.0
        if len(levels) < 15:
            if not stated:
                self.noise = Noise(shot=quantum) if quantum > 1e-3 else Noise(0.01)
            return levels
        found = fit_noise(errors, levels)
        if 0.8 * quantum < found.against(Noise(shot=1), levels) ** 2 < 1.25 * quantum:
            found = Noise(shot=quantum) if found.relative == 0 else replace(found, shot=quantum)
        self.noise = replace(found, **stated)
        ratio = found.against(self.noise, levels)
        # Differences miss noise that is smooth in time, but the plain residuals show it.
        smooth = np.median(plain**2 / (self.noise.variance(levels) + LEAST**2)) ** 0.5 > AGREE[0] / 1.5
        seen = found.against(Noise(max(MISFIT_OF_MODES / 10 * self.size, LEAST_NOISE)), levels) > 1
        chance = 4 / np.sqrt(len(levels))
        if not seen:
            self.noise = Noise(**{"relative": 0.0 if stated else found.against(Noise(1), levels)} | stated)
        elif ratio > AGREE[1] + chance or (ratio < AGREE[0] and not smooth):
            self.noise, self.overruled = found, ratio
        return levels

    def _differences(self) -> tuple[Array, Array, Array]:
        """Of successive residuals, which cancels a smooth misfit; their levels; and the residuals."""
        x, count = self.base + self.unknowns.shared + self.unknowns.own, self._curves.values.shape[1]
        sound = np.flatnonzero(self.faults == "")
        # Every sample at the start, where a small floor shows; then evenly spread.
        rows = np.union1d(np.arange(min(count - 1, 12)), spread(count - 1, 70))
        pair, parts = np.stack([rows, rows + 1]), []
        for c in self.model.chunks(sound[spread(len(sound), 80)]):
            mean = (
                self.model.signal(c, x)[:, pair] + x[c, DARK, None, None] * self.model.recorder.exposure[pair]
            )
            error, mean = self._curves.values[c][:, pair] - mean, mean.clip(LEAST, 1 / LEAST**0.5)
            error[mean > 0.8 * self._curves.ceilings[c, None, None]] = np.nan
            share = mean / np.hypot(mean[:, :1], mean[:, 1:])
            difference = error[:, 0] * share[:, 1] - error[:, 1] * share[:, 0]
            parts.append((difference, 2**0.5 * mean[:, 0] * share[:, 1], error[:, 0]))
        errors, levels, plain = (np.concatenate(part) for part in zip(*parts, strict=True))
        # Sensors that record nothing but noise would pass for a floor under all the others.
        shares = np.nan_to_num(column_medians(abs(errors / levels).T)) if len(rows) else np.zeros(len(errors))
        kept = np.isfinite(errors) & (shares <= max(0.2, 5 * np.quantile(shares, 0.25)))[:, None]
        return errors[kept], levels[kept], plain[kept]
