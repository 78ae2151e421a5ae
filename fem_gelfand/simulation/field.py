"""The noise-free field of every source at the sensors, in the user's medium and units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.heat import heat_traces, overflow
from fem_gelfand.simulation.mollified import mollified_traces
from fem_gelfand.simulation.wave import wave_traces
from fem_gelfand.simulation.wave_spectra import wave_spectra

if TYPE_CHECKING:
    from fem_gelfand.fem.body import BodyLike

SETUPS = "exact", "mesh", "paper"
"""The first two are names of one thing."""


def field(
    coefficient: Coefficient,
    times: Array,
    experiment: Measurements,
    setup: str,
    body: "BodyLike | None",
    comm: MPI.Comm,
    progress: Progress,
) -> Array:
    """(S, M, P + Q): the field at the experiment's sensors, then its x1-derivative at its Neumann sensors.

    For an experiment by frequency, `times` are its frequencies.
    """
    sources, points = experiment.sources, experiment.points
    if body is not None:
        from fem_gelfand.simulation.body import body_traces

        return experiment.amplitude * body_traces(coefficient, body, times, experiment, comm, progress)
    face = points[:0] if experiment.neumann_points is None else experiment.neumann_points
    u = np.zeros((len(sources), len(times), len(points) + len(face)))
    # The solvers have unit diffusivity or speed, which a change of the unit of time gives.
    if experiment.kind == "wave":
        c, width = experiment.speed, experiment.pulse_width
        speed = None if coefficient.speed is None else coefficient.speed / c
        scaled = replace(coefficient, a=coefficient.a / c**2, speed=speed)
        if width is None:
            spectra = wave_spectra(scaled, sources, points, 2 * np.pi * times / c, comm, progress)
            return experiment.amplitude * spectra / c**2
        for s, source in enumerate(_counted(sources, progress)):
            u[s] = (
                np.hstack(wave_traces(scaled, source, points, face, c * times, c * width, comm, progress)) / c
            )
    elif (lit := times > 0).any():
        D, t = experiment.diffusivity, times[lit]
        scaled = replace(coefficient, a=coefficient.a / D)
        rest = points, face, D * t, comm, progress
        if setup == "paper":
            solutions = (mollified_traces(scaled, source, *rest) for source in _counted(sources, progress))
        else:
            solutions = heat_traces(scaled, sources, *rest)
        for s, traces in enumerate(solutions):
            with np.errstate(over="ignore", invalid="ignore"):
                u[s, lit] = np.hstack(traces) * np.exp(experiment.background * t)[:, None]
    if not np.isfinite(u).all():
        raise overflow()
    return experiment.amplitude * u


def _counted(sources: Array, progress: Progress) -> Iterator[Array]:
    for s, source in enumerate(sources):
        if len(sources) > 1:
            progress.tick(f"source {s + 1} of {len(sources)}")
        yield source
