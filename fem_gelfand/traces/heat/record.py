"""What is left of a heat record once its faults and its units are taken out, for both stages."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.problem.observations import Nuisance, Observations
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.time_modes import TimeModes
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.traces.heat.curve_fit import CurveFit
from fem_gelfand.traces.heat.curve_model import DARK, DELAY, DIFFUSIVITY, DISTANCE, GAIN
from fem_gelfand.traces.heat.findings import CELL
from fem_gelfand.traces.heat.linearised import Basis, Field, Linearised
from fem_gelfand.traces.heat.slopes import Slopes

BACKGROUND = -1
BY_SENSOR = {"log_gains": "log_couplings", "delays": "sensor_delays", "darks": "sensor_darks"}
"""In a survey, the families that a sensor may have for all its curves, beside those of single curves."""
MOST_SENSORS = 128
"""Beyond, those families would cost more than the images, and single curves' stand in for them."""
ERROR_MODES = 3
"""The time modes in which the model may err: enough for a wrong rise, height and decay."""


@dataclass(frozen=True)
class Units:
    """The stated facts that take a dimensionless unknown back to the user's units."""

    length: float
    diffusivity: float
    background: float
    free_amplitude: bool

    @property
    def time(self) -> float:
        return self.length**2 / self.diffusivity


@dataclass(frozen=True, eq=False)
class Shot:
    """One source's curves of the field, by their place in the fit; its Neumann curves; and both as modes."""

    curves: Array
    slopes: Slopes | None
    fits: TraceFits


@dataclass(frozen=True, eq=False)
class HeatRecord:
    """Made by `read_heat`.

    Attributes:
        unit: The user's a for a dimensionless a of 1.
        faults: By "dirichlet" and "neumann", (S, P): a few words on each curve that is left out, or "".
        shots: One for each source of `survey`.
        plausible: Whether the fit settled near the stated diffusivity, with a moderate z.
    """

    survey: Survey
    modes: TimeModes
    unit: float
    warnings: tuple[str, ...]
    summary: dict[str, Any]
    faults: dict[str, Array]
    fit: CurveFit
    shots: list[Shot]
    units: Units
    plausible: bool

    @property
    def rate(self) -> float:
        """How fast z = ln(u/u0) changes at the end of the record."""
        return max(shot.fits.rate for shot in self.shots)

    @property
    def signal(self) -> float:
        """The norm of z, in units of the noise."""
        fields = [shot.fits.dirichlet for shot in self.shots]
        squares = (np.einsum("ci,cij,cj->", x.coefficients, x.precision, x.coefficients) for x in fields)
        return max(float(sum(squares)) ** 0.5, 1.0)

    def fits(self) -> list[TraceFits]:
        """For stage 1, one for each source."""
        return [shot.fits for shot in self.shots]

    def observations(self, interpolation: Basis, limit: float) -> Observations:
        """For stage 2.

        Args:
            interpolation: From dimensionless times to the matrix (times, K) that reads the model's nodes.
            limit: The signal-to-noise ratio at which the model's own error equals the noise.
        """

        def read(times: Array) -> Array:
            return interpolation(times.clip(0, self.modes.duration))

        spanned = [GAIN, DELAY, DISTANCE] + [DARK] * self._may_have_dark()
        least = self._model_error(limit)

        def projected(some: Array | Slopes) -> tuple[Any, ...]:
            part = some if isinstance(some, Linearised) else Field.of(self.fit, some)
            rows, left = part.projection(spanned, least)
            of_z, of_slope = rows @ part.of_z(read), part.of_slope(read)
            if self.survey.slopes.any():
                of_z = np.concatenate([of_z, 0 * of_z if of_slope is None else rows @ of_slope], 2)
            growth = part.of_z(lambda times: times[:, None])
            data, directions = rows @ part.data[..., None], rows @ np.concatenate([part.jacobian, growth], 2)
            return data[..., 0], of_z, directions, part.scatter + left, part.samples

        parts = self.fit.model.each(projected, self._parts())
        data, operator, directions, scatter, samples = zip(*parts, strict=True)
        numbers, terms = self._terms(np.concatenate(data), np.concatenate(directions))
        return Observations(numbers, np.concatenate(operator), terms, sum(scatter), max(sum(samples), 1))

    def _model_error(self, limit: float) -> Array:
        """(bins,): the deviation of z in each bin at which the whole record's signal is `limit`."""
        recorder = self.fit.model.recorder
        coefficients = np.concatenate([shot.fits.dirichlet.coefficients for shot in self.shots])
        z = coefficients @ self.modes(np.linspace(0, self.modes.duration, 41)[1:]).T
        shares = recorder.widths / len(recorder.times)
        return rms(z) * np.sqrt(len(self.survey.pairs) / shares) / limit

    def _parts(self) -> Iterator[Array | Slopes]:
        """Chunks of the field's curves, and the Neumann curves, in the order of `survey.pairs`."""
        for shot in self.shots:
            yield from self.fit.model.chunks(shot.curves)
            if shot.slopes is not None:
                yield shot.slopes

    def _may_have_dark(self) -> bool:
        """Under relative noise alone, any dark level shows before the signal arrives."""
        fit = self.fit
        found = fit.unknowns.shared[0, DARK] or fit.unknowns.stds[DARK]
        return bool(found or fit.noise.shot or fit.noise.floor > 1e-9)

    def _terms(self, data: Array, directions: Array) -> tuple[Array, tuple[Nuisance, ...]]:
        """The terms, and the data with each source's strength counted from their mean."""
        fit, units, sources = self.fit, self.units, self.survey.pairs[:, 0]
        shared, stds = fit.unknowns.shared[[shot.curves[0] for shot in self.shots]], fit.unknowns.stds
        arrival, diffusivity = float(np.median(fit.model.distances)) ** 2 / 4, self.unit * units.length**2
        strength = float(shared[:, GAIN].mean())
        if fit.drifts:
            # An error of the medium is the same in both runs, and cancels.
            directions[..., [DIFFUSIVITY, BACKGROUND]] = 0

        def common(name: str, kind: int, unit: float, most: float = np.inf, cause: str = "") -> Nuisance:
            """What the fit took out stays free."""
            found = 0.0 if kind == BACKGROUND else float(shared[0, kind])
            centre = {GAIN: strength, DIFFUSIVITY: diffusivity, BACKGROUND: units.background}.get(
                kind, found * unit
            )
            spread = np.inf if found or (kind == GAIN and units.free_amplitude) else 0.0
            return Nuisance(
                name, directions[..., kind] / unit, 0 * sources, centre, spread, most * unit, cause
            )

        def own(name: str, kind: int, unit: float, most: float = np.inf, cause: str = "") -> Nuisance:
            # A drift of the gain may pass for z, so that the lack of evidence for it proves nothing.
            first = max(stds[kind], (kind == GAIN and fit.drifts) * fit.size / 3)
            return Nuisance(
                name, directions[..., kind] / unit, None, 0.0, 0.0, most * unit, cause, first * unit
            )

        terms = [
            common("log_amplitude", GAIN, 1),
            common("delay", DELAY, units.time, arrival / 10, "the zero of time is wrong by {}"),
            common("diffusivity", DIFFUSIVITY, diffusivity, 0.1, "`diffusivity` is about {}"),
            common("background", BACKGROUND, self.unit, 1 / self.modes.duration, "`background` is wrong"),
            own("log_gains", GAIN, 1),
            own("delays", DELAY, units.time, arrival / 5, "the curves' clocks differ by about {}"),
        ]
        if len(shared) > 1:
            strengths = shared[:, GAIN] - strength
            data = data + directions[..., GAIN] * strengths[sources, None]
            terms.append(Nuisance("log_strengths", directions[..., GAIN], sources, first_std=rms(strengths)))
        if self._may_have_dark():
            terms += [common("dark", DARK, fit.scale), own("darks", DARK, fit.scale)]
        if stds[DISTANCE] or fit.model.walls is not None:
            cause = "the sensors' positions are wrong by about {}, or the diffusivity is not uniform"
            most = 0.1 if fit.model.walls is None else CELL
            terms.append(own("distances", DISTANCE, units.length, most, cause))
        if len(shared) > 1 and len(self.survey.points) <= MOST_SENSORS:
            sensors = self.survey.pairs[:, 1]
            terms += [
                replace(term, name=BY_SENSOR[term.name], group=sensors, first_std=0.0, cause="")
                for term in terms
                if term.name in BY_SENSOR
            ]
        # The model may miss ln u by a smooth function of time, with the spectrum of the prior on z.
        smooth = directions[..., :ERROR_MODES] / np.sqrt(self.modes.prior(1.0)[:ERROR_MODES])
        return data, (*terms, Nuisance("model_error", smooth))
