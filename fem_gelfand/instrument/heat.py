"""From heat measurements to what both stages use."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.heat_record import heat_traces
from fem_gelfand.instrument.noise import suspect_sensors
from fem_gelfand.instrument.traces import Traces
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.observations import Observations, Term
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.time_modes import TimeModes, gram
from fem_gelfand.problem.trace_fits import TraceFits


@dataclass(frozen=True, eq=False)
class HeatRecord:
    """What is left of a record once its faults and its units are taken out.

    Attributes:
        signal: The norm of z = ln(u/u0), in units of the noise.
        unit: The user's a for a dimensionless a of 1.
    """

    survey: Survey
    modes: TimeModes
    rate: float
    signal: float
    unit: float
    warnings: tuple[str, ...]
    summary: dict[str, Any]
    traces: tuple[Traces, ...]

    def fits(self) -> list[TraceFits]:
        """For stage 1, one for each source."""
        return [traces.fits() for traces in self.traces]

    def observations(self, interpolation: Callable[[Array], Array], limit: float) -> Observations:
        """For stage 2.

        Args:
            interpolation: From dimensionless times to the matrix (times, K) that reads the model's nodes.
            limit: The signal-to-noise ratio at which the model's own error equals the noise.
        """
        power = sum((x.smooth**2 * (x.dirichlet.weights > 0)).sum() for x in self.traces)
        most = 1 / max(power / limit**2, 1e-12)
        parts = [_project(x, interpolation(x.times), most, self.survey.slopes.any()) for x in self.traces]
        data, operator, offset, scatter, samples = zip(*parts, strict=True)
        amplitude = Term(
            "log_amplitude",
            np.concatenate(offset),
            self.survey.pairs[:, 0],
            np.array([x.log_amplitude for x in self.traces]),
            np.inf if any(x.free_amplitude for x in self.traces) else 0.0,
            cause="the source is stronger than `amplitude` says, by {} in the logarithm",
        )
        return Observations(
            np.concatenate(data), np.concatenate(operator), (amplitude,), sum(scatter), sum(samples)
        )


def _project(
    traces: Traces, sample: Array, most: float, slopes: bool
) -> tuple[Array, Array, Array, float, int]:
    dirichlet, neumann = traces.dirichlet, traces.neumann
    values = np.c_[dirichlet.values, neumann.values + traces.coupling * traces.reference]
    coupling = np.c_[np.ones_like(dirichlet.values), traces.coupling]
    weights = np.minimum(np.c_[dirichlet.weights, neumann.weights], most)
    basis = traces.modes(traces.times)
    powers, axes = np.linalg.eigh(gram(basis, weights))
    seen = powers > 1e-13 * powers[:, -1:]
    whiten = (seen / np.sqrt(np.where(seen, powers, 1)))[..., None] * axes.swapaxes(1, 2)
    data, offset = (np.einsum("pij,pj->pi", whiten, (weights * x).T @ basis) for x in (values, coupling))
    operator = whiten @ gram(basis, weights * coupling, sample)
    if slopes:
        of_slope = whiten @ gram(basis, weights, traces.times[:, None] * sample)
        of_slope[: len(dirichlet.points)] = 0
        operator = np.concatenate([operator, of_slope], axis=-1)
    scatter = float((weights * values**2).sum() - (data**2).sum())
    return data, operator, offset, scatter, np.count_nonzero(weights)


def read_heat(
    data: Measurements,
    fit_amplitude: bool = False,
    first_time: float = 0.0,
    empty: Callable[[Array], Array] | None = None,
) -> HeatRecord:
    """Prepare heat data, without the samples before `first_time`."""
    if empty is not None:
        raise NotImplementedError
    sources, length = np.atleast_2d(data.source), data.prism.length
    singles = [data]
    if data.source.ndim == 2:
        slopes = [None] * len(sources) if data.neumann is None else list(data.neumann)
        singles = [
            replace(data, source=x, dirichlet=u, neumann=g)
            for x, u, g in zip(sources, data.dirichlet, slopes, strict=True)
        ]
    face = data.points[:0] if data.neumann_points is None else data.neumann_points
    points = (np.r_[data.points, face] - sources[0]) / length
    slope = np.arange(len(points)) >= len(data.points)
    warnings, found, pairs = [], [], []
    for index, single in enumerate(singles):
        suspects = suspect_sensors(single)
        warnings += [
            f"{bad.sum()} of {len(bad)} {name} sensors are dead or faulty and were left out; see `inspect`."
            for name, bad in zip(("Dirichlet", "Neumann"), suspects, strict=True)
            if bad.any()
        ]
        traces = heat_traces(single, fit_amplitude, first_time, suspects)
        live = ~np.r_[suspects[0], suspects[1] | (len(traces.neumann.points) == 0)]
        pairs += [(index, sensor) for sensor in np.flatnonzero(live)]
        found.append(traces)
        warnings += traces.warnings
    modes = TimeModes(max(x.modes.duration for x in found), min(x.modes.onset for x in found))
    found, curves = [replace(x, modes=modes) for x in found], np.array(pairs)
    used, curves[:, 1] = np.unique(curves[:, 1], return_inverse=True)
    prism, unit = data.prism.dimensionless(sources[0]), data.diffusivity / length**2
    summary = {
        "amplitude": data.amplitude * float(np.exp(np.mean([x.log_amplitude for x in found]))),
        "noise": found[0].noise,
        "noise_floor": found[0].floor,
        "last_time_used": float(modes.duration) / unit,
    }
    return HeatRecord(
        Survey(prism, (sources - sources[0]) / length, points[used], slope[used], curves),
        modes,
        max(x.rate() for x in found),
        float(np.linalg.norm([x.signal_to_noise() for x in found])),
        unit,
        tuple(dict.fromkeys(warnings)),
        summary,
        tuple(found),
    )
