"""What the first arrivals tell of the instrument: strengths, gains, delays, offsets and the speed.

A curve is gain U0(t - delay) + offset + S. The scattered wave S starts from nothing at the front, as U0
convolved with an unknown function, so the front fixes gain and delay whatever a is, unless it lies in a deep
shadow. The mixed model pools the fronts, and what it admits is taken out here. Stage 2 fits the small
remainder, in which the data are linear.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import normal_limit
from fem_gelfand.problem.observations import Nuisance
from fem_gelfand.traces.mixed_model import MixedModel
from fem_gelfand.traces.noise_law import MEDIAN_OF_NORMAL, column_medians
from fem_gelfand.traces.wave.curves import Curves
from fem_gelfand.traces.wave.noise import with_slow_floor

SIGNIFICANT = normal_limit()
SHAPE_ERROR = 1e-3
"""Of the direct wave's peak: no pulse is known better, so the front's faint foot earns no weight."""
SAMPLES, STEPS = 48, 7
"""The most samples of a front that are fitted, and the steps of the unknown function."""
FAINTEST_GAIN = 0.02
MEDIAN_ERROR = 2.9
"""Over √n: the relative error of a median over curves of the median square of their samples, n in all."""
REFRACTION = 0.5
"""To a length of ray in the prism: about how far an unknown speed moves a front's time and log of gain."""
KNOWN_NOISE = 10**18
"""As the mixed model's count of numbers, this keeps it from taking a family's scatter for noise."""
NEIGHBOURS = 9
"""The median of so many picks stands for one that is unclear."""
FASTEST = 10.0
"""The most by which the fitted speed may exceed the stated one."""


@dataclass(frozen=True, eq=False)
class Family:
    """One unknown of each curve: what is taken out, and the standard deviation of the remainder.

    Both are 0 if the curves do not differ.
    """

    values: Array
    error: float


@dataclass(frozen=True)
class Quality:
    """How well the fronts are fitted.

    Attributes:
        misfit: The typical χ² of their `samples`, of which noise alone gives less than 1.
        cost: -2 ln evidence a sample: the misfit's logarithm, and the price of the scattering that it needs.
    """

    misfit: float
    cost: float
    samples: int

    @property
    def margin(self) -> float:
        """The share by which noise may move the misfit."""
        return float(SIGNIFICANT * MEDIAN_ERROR / np.sqrt(max(self.samples, 1)))

    @property
    def explained(self) -> bool:
        return self.misfit < 1 + self.margin


@dataclass(frozen=True, eq=False)
class Calibration:
    """A curve reads exp(gain) strength U(speed (t - delay - own delay)) / speed + offset.

    Attributes:
        strengths: (S,): factors on the stated amplitude.
        speed: The factor on the stated speed.
        unheard: (curves,): whether a curve lacks the first arrival that the others show.
        free: Whether the stated amplitude counts for nothing.
        width: The factor on the stated width of the pulse, with which all this was found.
    """

    strengths: Array
    delay: float
    speed: float
    gains: Family
    delays: Family
    offsets: Family
    unheard: Array
    free: bool
    quality: Quality
    width: float = 1.0

    @property
    def strength(self) -> float:
        """The geometric mean over the sources."""
        return float(np.exp(np.log(abs(self.strengths)).mean()))

    def of(self, curves: Array) -> "Calibration":
        gains, delays, offsets = (
            Family(x.values[curves], x.error) for x in (self.gains, self.delays, self.offsets)
        )
        return replace(self, gains=gains, delays=delays, offsets=offsets, unheard=self.unheard[curves])


def calibrate(curves: Curves, free_strength: bool) -> tuple[Curves, Calibration]:
    """The curves with the floor that they show before the first arrivals, and the fit of those.

    Args:
        free_strength: Whether the stated amplitude counts for nothing.
    """
    survey, r, onsets = curves.survey, curves.direct.distances, curves.onsets()
    delays = _picks(curves, _rough_offsets(curves))
    curves = with_slow_floor(curves, onsets + delays - curves.width)
    offsets = _offsets(curves, until := onsets + delays - curves.width)
    (gains, delays), noise, bias, most, quality = _fronts(curves, offsets.values, delays)
    bias += curves.options.refracting * (REFRACTION * survey.chords()) ** 2

    own = survey.pairs[:, :1] == np.arange(len(survey.sources))
    heard = np.isfinite(noise[0])
    typical = np.nan_to_num(column_medians(np.where(own & heard[:, None], gains[:, None], np.nan)), nan=1)
    typical[typical == 0] = 1
    # A shadow may hide the front, but waves still come round it.
    silent = _silent(curves, offsets.values, until, FAINTEST_GAIN * abs(own @ typical))
    faint = heard & (gains / (own @ typical) < FAINTEST_GAIN)
    inverted = faint & (noise[0] + bias[0] < (gains / (own @ typical) / SIGNIFICANT) ** 2)
    unheard = inverted | silent & (faint | (most < abs(own @ typical) / 2))
    noise[:, faint | unheard] = np.inf

    line = {"delay": np.ones((len(r), 1)), "slowness": r[:, None]}
    (delay, slowness), own_delays = _pooled(delays, noise[1], bias[1], line, False)
    speed = FASTEST if 1 + slowness <= 1 / FASTEST else 1 / (1 + slowness)
    # A faster wave is also fainter.
    gains = gains * speed ** ((survey.prism.dim + 1) / 2 + curves.slopes)
    logs = np.log(abs(gains).clip(1e-300))
    strengths, own_gains = _pooled(logs, noise[0], bias[0], {"strengths": 1.0 * own}, free_strength)
    strengths = np.sign(typical) * np.exp(strengths)
    return curves, Calibration(
        strengths,
        float(delay),
        float(speed),
        own_gains,
        own_delays,
        offsets,
        unheard,
        free_strength,
        quality,
    )


def front_quality(curves: Curves) -> Quality:
    """With the curves' floor as it is: under a wrong pulse, the wave itself might pass for slow noise."""
    offsets = _rough_offsets(curves)
    return _fronts(curves, offsets, _picks(curves, offsets))[-1]


def _rough_offsets(curves: Curves) -> Array:
    """The levels before a wave of twice the stated speed could arrive."""
    early = curves.arrivals("first") - curves.direct.distances / 2
    return _offsets(curves, np.minimum(curves.onsets(), early)).values


def _offsets(curves: Curves, until: Array) -> Family:
    """Each curve's level before a time of its own."""
    rows = slice(np.searchsorted(curves.times, until.max()) + 1)
    quiet = np.where(curves.times[rows, None] < until, curves.values[rows], np.nan)
    levels, counts = column_medians(quiet), np.isfinite(quiet).sum(0)
    # The median of n samples has π/2 times the variance of their mean.
    variance = np.pi / 2 * (curves.floor**2 + (curves.noise * levels) ** 2) / counts.clip(1)
    variance += (1e-6 * np.median(curves.peaks())) ** 2 + 1e-300
    return _pooled(np.nan_to_num(levels), np.where(counts >= 3, variance, np.inf), 0 * variance, {}, False)[1]


def _silent(curves: Curves, offsets: Array, until: Array, faintest: Array) -> Array:
    """Which curves never rise above their unrest before a time of their own, and the `faintest` gain."""
    sizes = np.nan_to_num(abs(curves.values - offsets))
    # The least of three successive samples is no spike.
    sizes = np.minimum(sizes[1:-1], np.minimum(sizes[:-2], sizes[2:]))
    unrest = np.where(curves.times[1:-1, None] < until, sizes, 0).max(0, initial=0)
    least = np.maximum(SIGNIFICANT * np.maximum(unrest, curves.floor), faintest * curves.direct.peaks)
    return sizes.max(0, initial=0) <= least


def _picks(curves: Curves, offsets: Array) -> Array:
    """Delays to half a pulse width: where the front explains most of all that a curve has heard so far."""
    step, peaks, r = curves.width / 2, curves.arrivals("peak"), curves.direct.distances
    if np.median(np.diff(curves.times)) > 4 * step:
        return np.zeros(len(r))
    taps = step * np.arange(-np.ceil((peaks - curves.arrivals("first")).max() / step), 4)
    gates = None if curves.gates is None else np.median(curves.gates, 0)
    front = curves.direct(peaks - r + taps[:, None], gates)
    grid = np.arange(curves.times[0] + taps[0], min(curves.times[-1], 3 * peaks.max() + 1) + 4 * step, step)
    traces = np.zeros((len(grid), len(r)))
    for trace, values, offset in zip(traces.T, curves.values.T, offsets, strict=True):
        if (known := np.isfinite(values)).sum() > 2:
            u = values[known] - offset
            if len(u) > len(grid) / 2:  # A median of three takes out spikes.
                u[1:-1] = u[1:-1].clip(np.minimum(u[:-2], u[2:]), np.maximum(u[:-2], u[2:]))
            trace[:] = np.interp(grid, curves.times[known], u)
    windows = np.lib.stride_tricks.sliding_window_view(traces, len(taps), 0)
    explained = np.einsum("tck,kc->tc", windows, front) ** 2 / ((front**2).sum(0) + 1e-300)
    silence = len(grid) * curves.floor**2 + (1e-6 * curves.peaks()) ** 2 + 1e-300
    shares = explained / (np.cumsum(traces**2, 0)[len(taps) - 1 :] + silence)
    delays, best = grid[shares.argmax(0)] - taps[0] - peaks, shares.max(0)
    if not (clear := best > max(0.5, 0.7 * np.median(best))).any():
        return np.zeros(len(r))
    ordered, count = np.flatnonzero(clear)[r[clear].argsort()], min(NEIGHBOURS, clear.sum())
    first = (np.searchsorted(r[ordered], r) - count // 2).clip(0, len(ordered) - count)
    shared = np.median(delays[ordered[first[:, None] + np.arange(count)]], 1)
    return np.where(clear & (abs(delays - shared) > step), delays, shared)


def _fronts(curves: Curves, offsets: Array, delays: Array) -> tuple[Array, Array, Array, Array, Quality]:
    """Each front's gain and delay by a robust fit, from rough `delays`.

    Returns:
        Both as (2, curves); the variances of the gain's logarithm and of the delay that come from noise,
        infinite where there is no fit; those that come from scattering; the greatest credible |gain|;
        and how well they fit.
    """
    direct, width, count = curves.direct, curves.width, len(delays)
    low, high = (
        np.searchsorted(curves.times, curves.arrivals(moment) + delays + extra)
        for moment, extra in (("first", 2 * width), ("end", width))
    )
    rows = low + (np.arange(SAMPLES)[:, None] * np.maximum((high - low) / SAMPLES, 1)).astype(int)
    rows, valid = rows.clip(max=len(curves.times) - 1), rows < high
    raw = curves.values[rows, np.arange(count)]
    valid &= np.isfinite(raw)
    values, gates = np.where(valid, raw - offsets, 0), None if curves.gates is None else curves.gates[rows, 0]
    steps = np.linspace(0, (curves.arrivals("end") - curves.arrivals("peak")).max() + 3 * width, STEPS)
    # Beside the source the direct wave has no slope to measure the scattered one by.
    judged = (abs(direct.cosines) > 0.3) & (valid.sum(0) > 0)

    # The typical size of the first step, which is half the integral of a along the ray, and of the others.
    scattering, kinds = np.ones(STEPS), np.arange(STEPS).clip(max=1)
    for _ in range(8):
        lags = curves.times[rows] - direct.distances - delays
        wave = direct(lags, gates)
        gains = np.nan_to_num(
            column_medians(
                np.where(valid & (abs(wave) > 0.02 * direct.peaks), values, np.nan) / (wave + 1e-300)
            )
        )
        sizes = np.maximum(abs(gains), FAINTEST_GAIN * (np.median(abs(gains)) or 1))
        scattered = direct(lags - steps[:, None, None], gates, -1)
        basis = np.stack([wave, -width * direct(lags, gates, 1), *scattered], -1).swapaxes(0, 1)
        variance = ((curves.noise * gains * wave) ** 2 + curves.floor**2) / sizes**2 + (
            SHAPE_ERROR * direct.peaks
        ) ** 2
        target, weights = (values / sizes).T, (valid / variance).T
        squares = weights * (target - (gains / sizes * wave).T) ** 2
        for _ in range(4):
            # Student's t with 4 degrees of freedom forgives spikes.
            misfit = np.nan_to_num(column_medians(np.where(valid, squares.T, np.nan))) / MEDIAN_OF_NORMAL**2
            scale = misfit.clip(1)[:, None]
            weighted = basis.swapaxes(1, 2) * (weights * 5 / (4 * scale + squares))[:, None]
            normal = weighted @ basis + np.diag(np.r_[0.01, 0.01, scattering**-2])
            covariance = np.linalg.inv(normal)
            fit = (covariance @ (weighted @ target[..., None]))[..., 0]
            squares = weights * (target - (basis @ fit[..., None])[..., 0]) ** 2
            errors = np.diagonal(covariance, 0, 1, 2)
            # In a deep shadow, most samples of a front lie far off any fit.
            limit = normal_limit(count) ** 2 * max(np.median(misfit[judged]) if judged.any() else 1, 1)
            lit = judged & (misfit * MEDIAN_OF_NORMAL**2 < limit)
            # MacKay's update, towards the size that has the most evidence.
            determined = np.bincount(kinds, (1 - errors[lit, 2:] / scattering**2).sum(0))
            powers = np.bincount(kinds, (fit[lit, 2:] ** 2).sum(0))
            scattering = np.sqrt((powers + 0.01) / (determined + 1))[kinds]
        clear = judged & (errors[:, 0] < 0.2**2)
        moved = np.where(clear, fit[:, 1] / np.where(abs(fit[:, 0]) > 0.1, fit[:, 0], np.inf), 0).clip(-1, 1)
        delays = delays + width * moved
        if np.quantile(abs(moved), 0.98) < 0.03:
            break
    units = np.array([[1], [width**2]])
    noise = np.diagonal(np.linalg.inv(normal[:, :2, :2]), 0, 1, 2).T * units
    # A ray through the thick of a has about twice the typical step.
    bias = 4 * (errors[:, :2].T * units - noise).clip(0)
    most = np.where(judged, (abs(fit[:, 0]) + SIGNIFICANT * np.sqrt(errors[:, 0])) * sizes, np.inf)
    # Without a sample of the front, only the prior would bound the gain.
    most[(valid & (abs(wave) > 0.3 * direct.peaks)).sum(0) < 2] = np.inf
    rest = values - sizes * (basis @ fit[..., None])[..., 0].T
    logdet = np.linalg.slogdet(normal)[1] - np.linalg.slogdet(normal[:, :2, :2])[1]
    occam = logdet + 2 * np.log(scattering).sum() + ((fit[:, 2:] / scattering) ** 2).sum(1)
    quality = _quality(curves, values, np.where(valid & lit, rest, np.nan), occam)
    return np.array([fit[:, 0] * sizes, delays]), np.where(clear & lit, noise, np.inf), bias, most, quality


def _quality(curves: Curves, values: Array, rest: Array, occam: Array) -> Quality:
    """From the residuals `rest`, and what the scattered waves cost each curve in -2 ln evidence.

    The variance comes from the samples and not from the fit, so that fits with other pulses compare.
    """
    least = curves.floor**2 + (SHAPE_ERROR * np.quantile(abs(values), 0.9, 0)) ** 2 + 1e-300
    # Silence fits any pulse.
    rest = np.where(values**2 > SIGNIFICANT**2 * least, rest, np.nan)
    counts, variance = np.isfinite(rest).sum(0), least + (curves.noise * values) ** 2
    if not (used := counts > 0).any():
        return Quality(np.inf, np.inf, 0)
    misfit = float(np.median(column_medians(rest**2 / variance)[used])) / MEDIAN_OF_NORMAL**2
    cost = np.log(misfit + 1e-300) + np.median(occam[used] / counts[used])
    return Quality(misfit, float(cost), int(counts.sum()))


def _pooled(
    values: Array, noise: Array, bias: Array, designs: dict[str, Array], free: bool
) -> tuple[Array, Family]:
    """Split `values` into shared parts, which multiply the columns of the `designs`, and the curves' own.

    A family is 0 unless the evidence admits it, or it is shared and `free`. Of the two variances, `bias`
    does not average out: it may mimic any shared part.
    """
    known, columns = np.isfinite(noise), np.hstack([np.zeros((len(values), 0)), *designs.values()])
    own = np.zeros(len(values))
    if not known.any():
        return np.zeros(columns.shape[1]), Family(own, 0.0)
    # The errors are themselves estimates, and those of a robust fit fall a quarter short.
    weights = (1.5 * (noise + bias)[known, None]) ** -0.5

    def shared(name: str, design: Array, least: float) -> Nuisance:
        return Nuisance(
            name, (weights * design[known])[:, None], np.zeros(len(weights), int), least_std=least
        )

    families = [Nuisance("own", weights), *(shared(*x, np.inf if free else 0.0) for x in designs.items())]
    if designs:
        signs = np.c_[columns != 0, np.sign(columns - columns[known].mean(0)) * (columns != 0)]
        families.append(shared("bias", np.sqrt(bias)[:, None] * signs, 1.0))
    fit = MixedModel(families, weights * values[known, None], KNOWN_NOISE).select({}, fixed=["bias"]).fit
    own[known], std = fit.mean("own"), fit.stds["own"]
    error = float(np.median(std / np.hypot(1, std * weights)))
    return np.concatenate([[], *map(fit.mean, designs)]), Family(own, error)
