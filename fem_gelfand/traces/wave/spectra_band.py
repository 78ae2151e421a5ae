"""From some frequencies of a record to observations of the harmonic model.

For one source at one frequency, with the complex gain g, the sensors read

    values - reference = g S + noise + model error,    or without a reference    values = g (U0 + S) + ...

The noise is relative to each value. The model's error is white, but for the waves' spreading, with one level
for each frequency. Gains and levels are estimated about a prediction of S and renewed as that improves:
iterated generalised least squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import DECISIVE
from fem_gelfand.problem.observations import Nuisance, Observations
from fem_gelfand.problem.survey import Survey
from fem_gelfand.traces.wave.spectra import Spectra

LEAST_ERROR = 1e-3
"""Of the scattered wave: the error of the discretisation."""
ROUNDING = 1e-7
"""Of the direct wave, in single precision."""
SAMPLED_SOURCES = 8
"""About so many are enough to size the noise."""
BEAM = 0.25
"""In prism lengths: the rays that pass about so near the prism's centre show the wave that meets it."""
LINEAR = 0.5
"""The data are about linear in an error of this size in a gain's logarithm."""
SETTLED = 1.5
"""Observations stand until the level at some frequency has changed by this factor."""


@dataclass(frozen=True, eq=False)
class Levels:
    """What observations were made about: each frequency's variance, and its predicted wave."""

    variances: Array
    predicted: list[Array]

    def stand_for(self, other: "Levels") -> bool:
        """A prediction serves while it moves by less than the data scatter."""
        moved = [np.mean(abs(x - y) ** 2) / 2 for x, y in zip(self.predicted, other.predicted, strict=True)]
        steady = abs(np.log(self.variances / other.variances)) < 2 * np.log(SETTLED)
        return bool((steady & (moved < other.variances)).all())


@dataclass(frozen=True, eq=False)
class _Frequency:
    """One frequency about a prediction. Arrays are (S, P), over the gains, and 0 where nothing was measured.

    Attributes:
        gains: (S,).
        scattered: As measured.
        carrier: The predicted wave that an error of the gain multiplies.
        variance: Of each part, from the relative noise.
        spreading: The relative size of a scattered wave.
    """

    gains: Array
    scattered: Array
    predicted: Array
    carrier: Array
    variance: Array
    spreading: Array


class SpectralBand:
    """The lowest frequencies of a record. A *curve* is one source at one frequency.

    Args:
        readings: For each frequency, (P, r): from the model's output to the sensors' values.
    """

    def __init__(self, spectra: Spectra, readings: Sequence[Array]) -> None:
        self._spectra, self._readings, survey = spectra, readings, spectra.survey
        self._shape = len(readings), len(survey.sources), max(x.shape[1] for x in readings)
        self._known = np.isfinite(spectra.values[: len(readings)])
        self._misses, centre = _misses(survey), (survey.prism.lower + survey.prism.upper) / 2
        radii = (np.linalg.norm(x - centre, axis=1).clip(0.5) for x in (survey.sources, survey.points))
        self._spreading = np.outer(*radii) ** ((1 - survey.prism.dim) / 2)
        self._noises = [spectra.noise or 1.0] * len(readings)
        if not spectra.noise:
            self._noises = list(map(self._relative_noise, readings, self._about(None)))

    def observe(self, output: Array | None, before: Levels | None) -> tuple[Observations, Levels] | None:
        """About the model's `output`, or about no scattered wave. None if the levels `before` stand."""
        frequencies, errors, totals = self._about(output), [], []
        for reading, one, direct in zip(self._readings, frequencies, self._spectra.direct, strict=False):
            size, error, _ = self._levels(reading, one)
            stated, rounding = (_mean(x, one.spreading) for x in (one.variance, abs(ROUNDING * direct) ** 2))
            errors.append(max(error - stated, LEAST_ERROR**2 * size, rounding))
            totals.append(errors[-1] + stated)
        levels = Levels(np.array(totals), [one.predicted / self._spreading for one in frequencies])
        if before is not None and before.stand_for(levels):
            return None
        return self._observations(frequencies, errors), levels

    def _observations(self, frequencies: list[_Frequency], errors: list[float]) -> Observations:
        curves, gains = [], []
        for reading, one, level in zip(self._readings, frequencies, errors, strict=True):
            weights = (one.spreading > 0) / np.sqrt(one.variance + level * self._spreading**2)
            for weight, scattered, carrier in zip(weights, one.scattered, one.carrier, strict=True):
                tests = self._span(reading, weight, carrier).conj().T * weight
                curves.append((tests @ scattered, tests @ reading, tests @ carrier))
            gains.append(np.log(one.gains))
        width = max(len(x[0]) for x in curves)
        data, carrier = np.zeros((2, len(curves), width), complex)
        operator = np.zeros((len(curves), width, self._shape[2]), complex)
        for c, (numbers, matrix, wave) in enumerate(curves):
            data[c, : len(wave)], carrier[c, : len(wave)] = numbers, wave
            operator[c, : len(wave), : matrix.shape[1]] = matrix
        logs, least = np.ravel(gains), np.inf if self._spectra.reference is None else 0.0
        families = tuple(
            Nuisance(name, (turn * carrier).view(float), None, centre, least, LINEAR, cause)
            for name, turn, centre, cause in (
                ("log_gains", 1, logs.real, "the sources' gains differ from those in the `reference`"),
                ("phases", 1j, logs.imag, "the sources' phases differ from those in the `reference`"),
            )
        )
        count = 2 * sum(len(x[0]) for x in curves)
        return Observations(data.view(float), _real(operator), families, 0.0, count, level_is_fitted=True)

    def unexplained(self, output: Array) -> Array:
        """(F,): the share of the scattered wave that `output` leaves, beyond twice the power of the noise."""
        size, error, noise = np.transpose(list(map(self._levels, self._readings, self._about(output))))
        return np.sqrt(
            np.where(error > 2 * noise, error - noise, 0) / (size - noise).clip(error - noise).clip(1e-300)
        )

    def misfit(self, output: Array) -> float:
        """The share of the scattered wave that `output` leaves, with its noise and errors of the gains."""
        shares = [
            _squares((x.scattered - x.predicted) / self._spreading)
            / (_squares(x.scattered / self._spreading) or 1)
            for x in self._about(output)
        ]
        return float(np.sqrt(np.mean(shares)))

    def back_propagation(self) -> Array:
        """Weights that the model's adjoint turns into each frequency's back-propagation, in two parts."""
        weights = np.zeros((len(self._readings), 2, *self._shape), complex)
        for f, (reading, one) in enumerate(zip(self._readings, self._about(None), strict=True)):
            back = one.scattered / self._spreading**2 @ reading.conj()
            weights[f, :, f, :, : reading.shape[1]] = back, 1j * back
        return weights.reshape(2 * len(weights), -1, self._shape[2]).view(float)

    def _about(self, output: Array | None) -> list[_Frequency]:
        spectra, found = self._spectra, []
        blocks = np.zeros(self._shape) if output is None else output.view(complex).reshape(self._shape)
        for f, (reading, block, known) in enumerate(zip(self._readings, blocks, self._known, strict=True)):
            values, predicted = (
                np.nan_to_num(spectra.values[f]),
                known * (block[:, : reading.shape[1]] @ reading.T),
            )
            direct = known * spectra.direct[f]
            if spectra.reference is None:
                carrier = direct + predicted
                gains = _gains(values, carrier, known / abs(spectra.direct[f]) ** 2)
                empty, power = gains * direct, abs(values) ** 2
            else:
                carrier, empty = predicted, np.nan_to_num(spectra.reference[f])
                misses = np.where(known, self._misses, self._misses.max()) ** 2
                gains = _gains(empty, direct, np.exp((misses.min(1, keepdims=True) - misses) / BEAM**2))
                power = abs(values) ** 2 + abs(empty) ** 2
            variance, spreading = self._noises[f] ** 2 * power / abs(gains) ** 2, known * self._spreading
            found.append(
                _Frequency(gains[:, 0], (values - empty) / gains, predicted, carrier, variance, spreading)
            )
        return found

    def _relative_noise(self, reading: Array, one: _Frequency) -> float:
        """Its standard deviation, by restricted maximum likelihood: from the values that no image can move.

        Those may have white noise too. `one` has the variance of a relative noise of 1.
        """
        ratios = np.r_[0, np.geomspace(0.1, 1e4, 6)] / _mean(one.variance, one.spreading)
        squares, volumes, count = np.zeros(len(ratios)), np.zeros(len(ratios)), 0
        for s in range(0, len(one.gains), 1 + len(one.gains) // SAMPLED_SOURCES):
            known = one.spreading[s] > 0
            span = self._span(reading, known / self._spreading[s], one.carrier[s])[known]
            if len(span) > span.shape[1]:
                spreading, count = one.spreading[s, known], count + len(span) - span.shape[1]
                variances = 1 + np.outer(ratios, one.variance[s, known] / spreading**2)
                columns = np.c_[span, one.scattered[s, known] / spreading] / np.sqrt(variances[..., None])
                pivots = abs(np.diagonal(np.linalg.qr(columns, "r"), 0, 1, 2)) ** 2
                squares += pivots[:, -1]
                volumes += np.log(variances).sum(1) + np.log(pivots[:, :-1]).sum(1)
        evidence = -volumes - count * np.log(squares + 1e-300)
        best = evidence.argmax()
        is_shown = evidence[best] > evidence[0] + DECISIVE
        return float(np.sqrt(ratios[best] * squares[best] / (2 * count))) if is_shown else 0.0

    def _levels(self, reading: Array, one: _Frequency) -> tuple[float, float, float]:
        """Mean squares of a part: of the numbers that an image can move, of their residual, and of the noise.

        What no image can move is noise.
        """
        size = error = rest = inside = outside = 0.0
        weights = (one.spreading > 0) / self._spreading
        for weight, scattered, predicted, carrier in zip(
            weights, one.scattered, one.predicted, one.carrier, strict=True
        ):
            span = self._span(reading, weight, carrier)
            data, residual, wave = (
                weight * x @ span.conj() for x in (scattered, scattered - predicted, carrier)
            )
            if len(wave) > 1 and wave.any():
                residual -= wave * np.vdot(wave, residual) / np.vdot(wave, wave)
            size, error = size + _squares(data), error + _squares(residual)
            rest += _squares(weight * scattered - span @ data)
            inside, outside = inside + 2 * len(data), outside + 2 * (np.count_nonzero(weight) - len(data))
        return size / inside, error / inside, max(rest / max(outside, 1), _mean(one.variance, one.spreading))

    def _span(self, reading: Array, weight: Array, carrier: Array) -> Array:
        """(P, j): an orthonormal basis of the weighted values that the images or the gain can move."""
        columns = weight[:, None] * reading
        if self._spectra.reference is None and carrier.any():
            wave = weight * carrier
            columns = np.c_[columns, wave * np.linalg.norm(columns) / np.linalg.norm(wave)]
        powers, axes = np.linalg.eigh(columns.conj().T @ columns)
        kept = powers > LEAST_ERROR**2 * powers[-1]
        return columns @ (axes[:, kept] / np.sqrt(powers[kept]))


def _misses(survey: Survey) -> Array:
    """(S, P): the distance of the prism's centre from each straight ray."""
    rays = survey.points - survey.sources[:, None]
    centre = (survey.prism.lower + survey.prism.upper) / 2 - survey.sources[:, None]
    along = ((rays * centre).sum(2) / (rays**2).sum(2).clip(1e-300)).clip(0, 1)
    return np.linalg.norm(centre - along[..., None] * rays, axis=2)


def _gains(values: Array, waves: Array, weights: Array) -> Array:
    """(S, 1): by weighted least squares; 1 for a source without values."""
    gains = (weights * waves.conj() * values).sum(1) / (weights * abs(waves) ** 2).sum(1).clip(1e-300)
    return np.where(gains == 0, 1, gains)[:, None]


def _mean(variance: Array, spreading: Array) -> float:
    return float((variance[spreading > 0] / spreading[spreading > 0] ** 2).mean())


def _squares(values: Array) -> float:
    return float(np.vdot(values, values).real)


def _real(matrices: Array) -> Array:
    """Complex matrices as real ones, for vectors of pairs of a real and an imaginary part."""
    rows = np.stack([matrices.conj().view(float), (1j * matrices.conj()).view(float)], -2)
    return rows.reshape(len(matrices), 2 * matrices.shape[1], -1)
