"""The fit of one run by the model of the instrument, with z free, and of its noise and faults with it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.traces.curves import Curves, spread
from fem_gelfand.traces.heat import start
from fem_gelfand.traces.heat.curve_model import (
    DARK,
    DELAY,
    DIFFUSIVITY,
    DISTANCE,
    GAIN,
    MODES,
    PARAMETERS,
    CurveModel,
)
from fem_gelfand.traces.heat.curve_noise import differences, reconcile
from fem_gelfand.traces.heat.neighbours import gain_scatter
from fem_gelfand.traces.heat.residuals import Bins, Weighing
from fem_gelfand.traces.heat.unknowns import Allowed, Unknowns, likeliest
from fem_gelfand.traces.noise_law import LEAST, Noise
from fem_gelfand.traces.recorder import TRUSTED

MISFIT_OF_MODES = 1e-3
"""The time modes follow a true z to this share of its size at worst, and to a third of it on average."""
LEAST_NOISE = 1e-6
"""Noise-free data get this relative deviation, so that weights are finite."""
LARGEST_SIZE = 300
"""Of z. Beyond, u would overflow."""
NEAR = 0.1
"""The mean of ln(1 + r²) over bins, at the rough noise, below which no other start is tried."""
FAINT = 100 * TRUSTED
"""Below this share of a peak, the error of a response's quadrature could pass for noise."""
ROUNDS, STEPS = 6, 15


class Lost(Exception):
    """The fit ran away: no heat curve near the stated experiment resembles the record."""


@dataclass(frozen=True)
class Stated:
    """What the user gave, in the units of `Curves`.

    Attributes:
        noise: Parts of `Noise`, by name. With `exact` they hold whatever the record shows.
        gain: ln of the source's strength.
        guessed: The shared parameters that are fitted even if the record agrees with them.
    """

    noise: dict[str, float]
    exact: bool
    gain: float
    guessed: tuple[int, ...]


class CurveFit:
    """Gauss-Newton on the quasi-likelihood: each sample is weighted by the variance of the model's mean.

    A first round sees each curve's top three decades only, where the model is mildly nonlinear. After each
    round the law of the noise is fitted to the residuals, until it stays.

    Args:
        reference: The fit of a run with a = 0, whose z is the model's discrepancy. It becomes `base`.

    Attributes:
        x, bins: The parameters at which the model was last linearised, and the residual there.
        unknowns: The solution of that linear problem, counted from `base`.
        noise, overruled: The law, and the factor by which it contradicts the stated one, or 1.
        faults: (curves,): a few words on each curve that the model cannot explain, or "".
        drifts: Whether the unknowns are the drift since a reference run.
        counted: Whether the noise is that of counts.
        size: The largest root mean square of z.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, model: CurveModel, curves: Curves, stated: Stated, reference: "CurveFit | None" = None
    ) -> None:
        self.model, self._curves, self._reference = model, curves, reference
        self.scale: float = curves.scale
        self.held, self.overruled, self.drifts = curves.held, 1.0, reference is not None
        self.base = np.zeros((len(model.sources), PARAMETERS))
        self.base[:, GAIN] = stated.gain
        if reference:
            self.base = reference.x.copy()
            self.base[:, GAIN] += np.log(reference.scale / curves.scale)
            self.base[:, DARK] *= reference.scale / curves.scale
        # By then a typical curve has a thousandth of its peak.
        self._rise = float(np.median(model.distances)) ** 2 / 40

        # Far down its rise a curve is so steep that the least error of its own can lead the fit astray.
        for trusted in (TRUSTED,) if model.recorder.blurs or model.walls is not None else (0.0, TRUSTED):
            self.settled = False
            with suppress(Lost, np.linalg.LinAlgError):
                self._run(stated, trusted)
                if self.settled or trusted:
                    break
        else:
            raise Lost
        self.counted = self.noise.shot > 0 and curves.rounded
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

    def _run(self, stated: Stated, trusted: float) -> None:
        # What curves share must be near before each may have a clock or a place of its own.
        known = self._reference or self.model.walls is not None  # A body's medium has been fitted.
        shared = (GAIN, DELAY, DARK) if known else (GAIN, DELAY, DARK, DIFFUSIVITY)
        self._allowed = Allowed((GAIN, DARK), shared, stated.guessed)
        if (misfit := self._approach(0.0)) > NEAR and not self._reference:
            late = start.lateness(self.model, self._curves)
            if abs(late) > self._rise / 2 and self._approach(late) > misfit:
                self._approach(0.0)
        self._allowed = replace(self._allowed, own=(GAIN, DARK, DELAY, DISTANCE))
        for done in range(ROUNDS):
            self.settled = any(self._step(self._allowed) < 0.5 for _ in range(STEPS))
            if self._reweigh(stated, trusted) or (done > 1 and not self.settled):
                break
        if not abs(self.x[:, GAIN]).max() < 2 * LARGEST_SIZE:
            raise Lost

    def _approach(self, delay: float) -> float:
        """Start afresh from a delay, and take the long steps. Returns a robust measure of the misfit."""
        self.size, self.faults, self.x = 1.0, np.full(len(self.base), "", object), self.base.copy()
        self.x[:, DELAY] += delay
        self._align()
        self.noise = start.noise(self._curves)
        own, heights, peaks, factors = start.levels(self.model, self._curves, self.x, self.noise)
        self._weighing = Weighing(self.noise, heights, peaks, start.ROUGH, rough=True)
        shared = np.zeros(own.shape)
        shared[:, GAIN], shared[:, DELAY] = np.median(own[:, GAIN]), delay
        own[:, GAIN] -= shared[:, GAIN]
        self.unknowns = Unknowns(shared, own, np.zeros(PARAMETERS))
        dark = float(np.median((self.x + own)[:, DARK]))
        self._silent = start.silent(self.model, self._curves, heights, factors, dark, self.noise)
        self._silent &= self._curves.screened
        try:
            # Were z to go first, it would take up the gains, and grow large enough to keep them.
            if self._step(replace(self._allowed, free=(GAIN, DARK))) == np.inf or delay:
                any(self._step(self._allowed) < np.inf for _ in range(STEPS))
        except Lost:
            return np.inf
        return float(np.mean(np.log1p(self.bins.residual**2)))

    def _align(self) -> None:
        delays = self.x[self.faults == "", DELAY]
        if not (len(delays) and np.isfinite(delays).all()):
            raise Lost
        self.model.recorder.align(delays.min(), None if self._reference else float(np.median(delays)))

    def _step(self, allowed: Allowed) -> float:
        """Returns what the linearisation leaves out, in units of the noise; infinity after a long step."""
        present, model = self.unknowns, self.model
        self.x = self.base + present.shared + present.own
        self._align()
        weighing = replace(self._weighing, noise=replace(self.noise, relative=self.relative_noise))
        self.bins = weighing.bins(model, self._curves, self.x, self._doubt)
        if self._reference:
            self.bins = self.bins.against(self._reference.bins)
        if weighing.rough:
            self.faults = self._faults()
        # What the modes miss does not average out within a bin.
        bins = self.bins.scaled(
            ~self._silent[:, None] / np.hypot(1, MISFIT_OF_MODES * self.size * self.bins.signal)
        )
        if model.recorder.blurs and not weighing.rough:
            # What most curves miss in one bin is an error of the response, which would drive z without bound.
            bins = bins.scaled(1 / np.maximum(np.median(abs(bins.residual), 0, keepdims=True), 1))
        columns = np.empty((*bins.signal.shape, PARAMETERS + 1))
        for some in model.chunks():
            columns[some, :, :-1] = self.jacobian(some, bins)
        jacobian = columns[..., :-1]
        columns[..., -1] = bins.residual + (jacobian @ present.own[..., None])[..., 0]
        gram, counts = columns.swapaxes(1, 2) @ columns, np.count_nonzero(bins.dark, 1) * (self.faults == "")
        if not (np.isfinite(gram).all() and counts.any() and self.size < LARGEST_SIZE):
            raise Lost
        prior, sound = model.modes.prior(3 * self.size), counts > 0
        found = likeliest(gram, present, prior, model.sources, counts, allowed)
        self._covariance = found.covariance(gram, prior)
        doubt = self._advance(found, jacobian, bins, sound)
        some = np.flatnonzero(sound)[spread(int(sound.sum()), 1000)]
        modes = jacobian[some, :, MODES]
        z = (modes @ self.unknowns.own[some, MODES, None])[..., 0]
        leverage = (modes @ self._covariance[some][:, MODES, MODES] * modes).sum((0, 2))
        before, self.size = self.size, size_of(z, bins.signal[some], leverage)
        self._weighing = replace(self._weighing, leeway=0.0)
        return np.inf if self.size > 2 * before or (weighing.leeway and bins.strays.any()) else doubt

    def _faults(self) -> Array:
        return self.bins.faults(self._silent, self._curves.screened)

    def _doubt(self, curves: Array, signal: Array) -> Array:
        """(curves, M): the standard deviation of the mean that was last fitted."""
        recorder, covariance = self.model.recorder, self._covariance[curves]
        slopes = self.model.derivatives(curves, self.x)
        pull = slopes @ covariance
        own, mixed = (x.repeat(recorder.widths, 1) for x in ((pull * slopes).sum(2), pull[..., DARK]))
        dark = covariance[:, DARK, DARK, None] * recorder.exposure**2
        return np.sqrt(abs((own * signal + 2 * mixed * recorder.exposure) * signal + dark))

    def _unsure(self, curves: Array, signal: Array) -> Array:
        """Marks the samples of high leverage, and those too faint for the template."""
        recorder, dark, weighing = self.model.recorder, self.x[curves, DARK, None], self._weighing
        variance = replace(self.noise, relative=self.relative_noise).variance(signal + dark)
        variance += weighing.least(self.model, curves) ** 2
        # Within a bin the fit errs alike, and that cancels in a difference.
        alone = (recorder.widths == 1).repeat(recorder.widths)
        faint = (signal > dark + self.noise.floor) & (signal < FAINT * weighing.heights[curves, None])
        return (alone & (self._doubt(curves, signal) ** 2 > variance / 2)) | (recorder.blurs & faint)

    def _advance(self, found: Unknowns, jacobian: Array, bins: Bins, sound: Array) -> float:
        """Go towards `found`, but change no ln u by more than it is off, nor the clock beyond the rise."""
        shared = found.shared - self.unknowns.shared
        step = shared + found.own - self.unknowns.own
        moves, dark = (jacobian @ step[..., None])[..., 0], bins.dark * step[:, DARK, None]
        weight = np.maximum(abs(bins.signal), 1)
        change = abs(moves - dark) / weight
        jump = max(abs(shared[0, DIFFUSIVITY]) / 0.3, abs(shared[0, DELAY]) / self._rise)
        shares = (1 + abs(bins.residual / weight).max(1)) / (change.max(1) + LEAST)
        self.unknowns = self.unknowns.towards(found, shares.clip(max=1 / max(jump, 1)))
        # A large change of the dark level changes the weights; spikes were judged before the step.
        curvature = np.quantile((weight * change**2 + abs(dark) * (abs(dark) > 10)).max(1)[sound], 0.98)
        spiky = sound & (bins.spikes > 0) & (not self._weighing.rough)
        # The diffusivity sets the unit of time, in which z is read.
        stretch = abs(shared[0, DIFFUSIVITY]) * self.size * np.median(weight.max(1))
        return np.inf if jump > 0.2 else float(max(curvature, stretch, abs(moves[spiky]).max(initial=0) / 4))

    def _reweigh(self, stated: Stated, trusted: float) -> bool:
        """Judge the faults and the noise anew. Returns whether both are as they were."""
        noise, faults, rough = self.noise, self.faults, self._weighing.rough
        self.faults = self._faults()
        if not len(sound := np.flatnonzero(self.faults == "")):
            raise Lost
        x = self.base + self.unknowns.shared + self.unknowns.own
        errors, levels, plain = differences(self.model, self._curves, x, sound, self._unsure)
        resolved = max(MISFIT_OF_MODES / 10 * self.size, LEAST_NOISE)
        self.noise, self.overruled = (
            (Noise(**stated.noise), 1.0)
            if stated.exact
            else reconcile(errors, levels, plain, stated.noise, self._curves, resolved)
        )
        if rough:
            hint = gain_scatter(self.model, self.unknowns.own, self.bins.signal, sound)
            self._allowed = replace(self._allowed, gain_hint=hint)
        if self.unknowns.stds[[DELAY, DISTANCE]].any() if rough else self._weighing.trusted:
            trusted = TRUSTED
        self._weighing = replace(self._weighing, trusted=trusted, rough=False, leeway=0.2 * rough)
        probes = np.quantile(np.r_[levels, 1], [[0.005], [0.1], [0.5], [0.9]])
        same = all(0.9 < self.noise.against(noise, level) < 1.1 for level in probes)
        return not rough and (same or self.noise == noise) and bool((faults == self.faults).all())


def size_of(weighted: Array, weights: Array, noise: Array | float = 0.0) -> float:
    """The largest root mean square of z in any bin that is not faint.

    Args:
        weighted, weights: (curves, bins): the fitted z times the weights, and the weights.
        noise: (bins,): what noise adds to the sum of squares. Less than its scatter cannot be told from 0.
    """
    totals = (weights**2).sum(0) + LEAST
    squares = np.maximum((weighted**2).sum(0) - noise, noise * np.sqrt(2 / len(weights))) / totals
    return max(float(squares[totals >= 0.01 * totals.max()].max()) ** 0.5, LEAST_NOISE)
