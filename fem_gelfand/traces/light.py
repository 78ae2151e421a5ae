"""From modulated or steady light to what stage 2 uses: the logarithm of each value over the empty body's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.observations import Nuisance, Observations
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.traces.coarse import MISMATCH, Comparison

LEAST_NOISE = 1e-4
"""No model of a body is nearer to the truth than this share of a value."""
USUAL_NOISE = 0.01
"""A noise that is not stated is this at first."""
ALTERNATIONS = 20


def usable(data: Measurements) -> Array:
    """(S, F, P): marks the values that have a logarithm, in the record and in its reference."""
    runs = [data.stacked(key) for key in ("dirichlet", "reference") if getattr(data, key) is not None]
    assert data.frequencies is not None
    steady = (data.frequencies == 0)[:, None]
    return np.logical_and.reduce([np.isfinite(x) & (np.where(steady, x.real, abs(x)) > 0) for x in runs])


class Couplings:
    """Each source's and each sensor's complex gain at each frequency.

    Args:
        pairs: (curves, 2).
        known: (curves, F): marks the values that count.
    """

    def __init__(self, pairs: Array, known: Array) -> None:
        self._known, self._pairs, curves = known, pairs, np.arange(len(pairs))
        self._sides = [sparse.csr_array((np.ones(len(pairs)), (side, curves))) for side in pairs.T]
        self._design = sparse.vstack(self._sides).toarray().T
        self._inverses = [np.linalg.pinv(self._design * x[:, None]) for x in known.T]

    @property
    def spare(self) -> int:
        """How many of the values the gains leave unexplained."""
        return round(self._known.sum() - sum(np.vdot(x, self._design.T) for x in self._inverses))

    def removed(self, ratios: Array) -> Array:
        """The logarithms of some ratios (curves, F), less the gains that fit them best."""
        ratios = np.where(self._known, ratios, 1)
        # Phases wrap round, so they are first aligned as unit vectors, one side at a time.
        turns = self._known * ratios / abs(ratios)
        for side, places in list(zip(self._sides, self._pairs.T, strict=True)) * ALTERNATIONS:
            turns = turns * np.exp(-1j * np.angle(side @ turns))[places]
            if turns.real.min() >= 0:  # No phase is near the cut.
                break
        logs = np.log(abs(ratios)) + 1j * np.angle(turns)
        fitted = [self._design @ (inverse @ x) for inverse, x in zip(self._inverses, logs.T, strict=True)]
        return self._known * (logs - np.transpose(fitted))


class FrequencyComparison(Comparison):
    """Of the logarithms of the values, with a gain for each fibre."""

    def __init__(self, data: Measurements, key: str, pairs: Array, time: float) -> None:
        assert data.frequencies is not None
        source, sensor = pairs.T
        self.pairs, self.time, self._frequencies = pairs, time, data.frequencies
        self.distances = np.linalg.norm(data.sources[source] - data.points[sensor], axis=1)
        self._values, self._deviation = (
            data.stacked(key)[source, :, sensor],
            np.hypot(MISMATCH, data.noise or 0),
        )
        self._couplings = Couplings(pairs, usable(data)[source, :, sensor])

    def axis(self, delay: float) -> Array:
        return self._frequencies

    def residual(self, logs: Array) -> Array:
        return self._couplings.removed(self._values * np.exp(-logs)).ravel().view(float) / self._deviation


@dataclass(frozen=True, eq=False)
class LightRecord:
    """Made by `read_light`.

    Attributes:
        logs: (curves, F): ln(u/u0), or 0 if it is not `known`.
        deviations: (curves, F): of its real part, and of its imaginary part.
        has_noise: Whether the noise is stated. If not, it is a family of nuisances, which the evidence sizes.
    """

    survey: Survey
    unit: float
    warnings: tuple[str, ...]
    summary: dict[str, Any]
    frequencies: Array
    logs: Array
    known: Array
    deviations: Array
    has_reference: bool
    has_noise: bool

    def fits(self) -> list[TraceFits]:
        return []

    def observations(self) -> Observations:
        """For an output of the real parts of z, and then its imaginary parts."""
        count, weights = len(self.frequencies), self.known / self.deviations
        weights = np.c_[weights, weights * (self.frequencies > 0)]
        operator = weights[..., None] * np.eye(2 * count)
        parts = {
            "log_gains": operator[..., :count],
            "phases": operator[..., count:][..., self.frequencies > 0],
        }
        # A reference shares the fibres' gains, but they may have drifted.
        least = 0.0 if self.has_reference else np.inf
        families = [
            Nuisance(f"{side}_{name}", directions, group, least_std=least)
            for side, group in zip(("source", "sensor"), self.survey.pairs.T, strict=True)
            for name, directions in parts.items()
            if directions.size
        ]
        if not self.has_noise:
            families.append(Nuisance("scatter", operator, first_std=USUAL_NOISE))
        data = weights * np.c_[self.logs.real, self.logs.imag]
        return Observations(data, operator, tuple(families), 0.0, int(np.count_nonzero(weights)))


def read_light(data: Measurements, empty: Array, errors: Array) -> LightRecord:
    """Divide by the reference or else by `empty`, (S, F, P), which holds to the shares `errors` (S, P)."""
    assert data.frequencies is not None
    sound, warnings = usable(data), []
    if lost := np.count_nonzero(~np.isnan(data.stacked("dirichlet")) & ~sound):
        warnings.append(f"{lost} values are 0, negative or without a reference, and were left out.")
    source, sensor = (pairs := np.argwhere(sound.any(1))).T
    known, base = sound[source, :, sensor], empty if data.reference is None else data.stacked("reference")
    ratios = np.where(known, data.stacked("dirichlet")[source, :, sensor], 1) / np.where(
        known, base[source, :, sensor], 1
    )
    noise = max(data.noise or 0, LEAST_NOISE)
    if data.reference is None:
        couplings = Couplings(pairs, known)
        if not couplings.spare:
            raise InputError(
                "Each fibre's gain is unknown, and these gains could explain every value. Add a `reference`, "
                "or record each source at several sensors and each sensor from several sources."
            )
        logs, deviations = couplings.removed(ratios), np.hypot(noise, errors[source, sensor, None])
        warnings.append(
            "Without a `reference`, each fibre's gain was fitted. So the record cannot determine what lies "
            "right under a fibre, and any error in the body's shape or the fibres' places enters the picture."
        )
    else:
        logs, deviations = np.log(ratios), np.array(noise * np.sqrt(2))
    return LightRecord(
        survey=_survey(data, pairs),
        unit=data.diffusivity / data.prism.length**2,
        warnings=tuple(warnings),
        summary={"noise": data.noise},
        frequencies=data.frequencies,
        logs=logs,
        known=known,
        deviations=deviations,
        has_reference=data.reference is not None,
        has_noise=data.noise is not None,
    )


def _survey(data: Measurements, pairs: Array) -> Survey:
    (sources, source), (sensors, sensor) = (np.unique(x, return_inverse=True) for x in pairs.T)
    origin, prism = data.sources[0], data.prism
    first, second = ((x - origin) / prism.length for x in (data.sources[sources], data.points[sensors]))
    return Survey(
        prism.dimensionless(origin), first, second, np.zeros(len(second), bool), np.c_[source, sensor]
    )
