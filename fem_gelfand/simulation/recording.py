"""What an instrument makes of the field at its sensors. It shares no code with the inversion's model."""

from collections.abc import Callable
from math import factorial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.incident import REACH
from fem_gelfand.problem.instrument import Instrument
from fem_gelfand.problem.measurements import Measurements

Field = Callable[[Array], Array]
"""From increasing times (M,) to curves (S, M, P)."""
HEAT_STEP, WAVE_STEP = 0.002, 1 / 16
"""Of the grid on which the field counts as piecewise linear: in ln t, and in pulse widths."""
TINY = 1e-300
FADED, MOST_PULSES = 1e-6, 10
"""Earlier pulses are added until the background alone leaves this share of them, but so many at most."""
ROWS = 500
"""Samples whose weights are held at once."""


class Recording:
    """One instrument's runs, all with the same gains and delays.

    Args:
        blank: A record that states the experiment, with the Gaussian `pulse_width` for waves.
    """

    def __init__(self, instrument: Instrument, blank: Measurements, seed: int) -> None:
        self._instrument, self._blank, self._rng = instrument, blank, np.random.default_rng(seed)
        shape, own = (len(blank.sources), 1, len(blank.points)), np.random.default_rng([seed, 1])
        self._gains = np.exp(instrument.gains * own.standard_normal(shape))
        self._jitter = instrument.jitter * own.standard_normal(shape)
        self._width = blank.pulse_width or 0.0

    def means(self, field: Field) -> Array:
        """(S, M, P): the samples without noise and without the dark level."""
        blank, earlier = self._blank, self._earlier_pulses()
        times, first, back = np.unique(blank.times + earlier[:, None], return_index=True, return_inverse=True)
        gates = (
            None
            if blank.gate is None
            else np.broadcast_to(blank.gate, blank.times.shape)[first % len(blank.times)]
        )
        return self._of_one_pulse(field, times - self._instrument.delay, gates)[
            :, back.reshape(len(earlier), -1)
        ].sum(1)

    def _earlier_pulses(self) -> Array:
        """By how much each pulse that still shows came before the last."""
        if (period := self._blank.period) is None:
            return np.zeros(1)
        if self._width:
            raise InputError("A `period` is simulated for heat only. Leave it out.")
        fading = max(-np.max(self._blank.background) * period, 1e-9)
        return period * np.arange(2 + min(int(-np.log(FADED) / fading), MOST_PULSES))

    def _of_one_pulse(self, field: Field, times: Array, gates: Array | None) -> Array:
        blank = self._blank
        is_blurred = blank.gate is not None or blank.response is not None
        if not (is_blurred or self._jitter.any()):
            return self._gains * field(times)
        grid = self._grid(times, gates)
        u = field(grid)
        if self._jitter.any():
            u = self._shifted(grid, u, grid if is_blurred else times)
        return self._gains * (self._blurred(grid, u, times, gates) if is_blurred else u)

    def noisy(self, *runs: Array) -> list[Array]:
        """The samples of each run, from its `means`. The first run sets the scale of counts."""
        instrument, rng = self._instrument, self._rng
        if instrument.counts:
            widths = np.reshape(1.0 if self._blank.gate is None else self._blank.gate, (-1, 1))
            if not (peak := (widths * runs[0]).max()) > 0:
                raise InputError("No photon reaches a sensor by the last time. Give later times.")
            means = (instrument.counts * (widths * run / peak) + instrument.dark for run in runs)
            return [rng.poisson(mean).astype(float) for mean in means]
        draw = rng.standard_normal if instrument.gaussian else lambda shape: rng.uniform(-1, 1, shape)
        return [(run + instrument.dark) * (1 + (self._blank.noise or 0) * draw(run.shape)) for run in runs]

    def stated(self) -> dict[str, Any]:
        """The keys that differ from the blank record's: a wave's two pulses are stated as one."""
        lags, response, width = self._blank.response_times, self._blank.response, self._width
        if lags is None or response is None or not width:
            return {}
        step = min(np.diff(lags).min(), width / 4)
        fine = np.arange(lags[0], lags[-1], step / 4) + step / 8
        times = np.arange(lags[0] - REACH * width, lags[-1] + REACH * width, step)
        pulse = np.exp(-0.5 * ((fine[:, None] - times) / width) ** 2) / (np.sqrt(2 * np.pi) * width)
        blurred = CubicSpline(lags, response, axis=(axis := min(response.ndim - 1, 1)))(fine)
        blurred = np.moveaxis(np.tensordot(blurred, pulse, (axis, 0)), -1, axis) * step / 4
        return {"response_times": times, "response": blurred, "pulse_width": None}

    def _grid(self, times: Array, gates: Array | None) -> Array:
        """All the times of the field that a sample feels."""
        blank = self._blank
        lead = 0.0 if blank.response_times is None else -blank.response_times[0]
        end = max((times + (0 if gates is None else gates) / 2).max() + lead, blank.times[-1])
        end += abs(self._jitter).max()
        if self._width:
            start, step = -REACH * self._width - abs(self._jitter).max(), WAVE_STEP * self._width
            limits.check_record(int((end - start) / step), len(blank.points), len(blank.sources))
            return np.arange(start, end + 2 * step, step)
        grid = end / 200 * np.expm1(np.arange(0, np.log(202), HEAT_STEP))
        limits.check_record(len(grid), len(blank.points), len(blank.sources))
        return np.r_[np.linspace(self._jitter.min(), 0, 500, False) if self._jitter.min() < 0 else [], grid]

    def _shifted(self, grid: Array, u: Array, times: Array) -> Array:
        """Each curve at `times` less its own delay. Heat rises so steeply that its logarithm is used."""
        shifted = np.empty((len(u), len(times), u.shape[2]))
        for s, p in np.ndindex(len(u), u.shape[2]):
            t = np.clip(times - self._jitter[s, 0, p], grid[0], grid[-1])
            if self._width:
                shifted[s, :, p] = CubicSpline(grid, u[s, :, p])(t)
            else:
                shifted[s, :, p] = (t > 0) * np.exp(PchipInterpolator(grid, np.log(u[s, :, p] + TINY))(t))
        return shifted

    def _blurred(self, grid: Array, u: Array, times: Array, gates: Array | None) -> Array:
        """Exact integrals of the piecewise linear field against the response and the gates.

        A hat function's weight is a second difference of the kernel's second antiderivative. Unlike a
        Fourier transform, that keeps the relative precision of the faint early samples.
        """
        blank, samples = self._blank, np.empty((len(u), len(times), u.shape[2]))
        gates, responses = None if gates is None else gates[:, None], blank.responses()
        shared = (1, 1) if responses is None else responses.shape[::2]
        for place in np.ndindex(shared):
            sources, sensors = (
                slice(None) if n == 1 else slice(i, i + 1) for i, n in zip(place, shared, strict=True)
            )
            response = None if responses is None else responses[place[0], :, place[1]]
            integral = self._antiderivative(response, 2 if gates is None else 3)
            for rows in (slice(start, start + ROWS) for start in range(0, len(times), ROWS)):
                lags = times[rows, None] - grid
                if gates is None:
                    twice = integral(lags)
                else:
                    twice = (integral(lags + gates[rows] / 2) - integral(lags - gates[rows] / 2)) / gates[
                        rows
                    ]
                weights = np.diff(np.diff(twice) / np.diff(grid))
                samples[sources, rows, sensors] = weights @ u[sources, 1:-1, sensors]
        return samples if self._width else samples.clip(0)

    def _antiderivative(self, response: Array | None, order: int) -> Callable[[Array], Array]:
        """Of the response, which for heat is scaled to an area of 1, or else of an impulse at 0."""
        if (lags := self._blank.response_times) is None:
            return lambda t: np.maximum(t, 0) ** (order - 1) / factorial(order - 1)
        spline = CubicSpline(lags, response)
        area = 1.0 if self._width else spline.integrate(lags[0], lags[-1])
        if not area > 0:
            raise InputError("The `response` of a heat source has no positive area. Check its sign.")
        padded = PPoly(np.pad(spline.c / area, ((0, 0), (1, 1))), np.r_[lags[0] - 1, lags, lags[-1] + 1])
        return padded.antiderivative(order)
