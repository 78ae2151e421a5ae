"""The parts of a wave record: bands of rising frequency, in windows of rising length."""

from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.errors import InputError
from fem_gelfand.forward.model import Model
from fem_gelfand.forward.wave import WaveModel
from fem_gelfand.inference.stage import Band
from fem_gelfand.parts.parts import Parts, Request
from fem_gelfand.parts.wave_images import IS_IT_SPEED, wave_images
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.observations import Observations
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.runtime.parallel import on_root
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.wave.band import observe
from fem_gelfand.traces.wave.curves import Options
from fem_gelfand.traces.wave.reading import WaveRecord, read_wave

LOWEST, FIRST, HIGHEST = 10.0, {2: 14.0, 3: 10.0}, {2: 48.0, 3: 16.0}
"""The least top of a band, the top of the first of two bands, and the greatest, in radians a unit of time."""


def wave_parts(data: Measurements, request: Request, comm: MPI.Comm, progress: Progress) -> Parts:
    """Collective."""
    if request.band[0]:
        raise InputError("The band of a record in time begins at 0. Give its top alone.")
    cells, names = request.cells(data.prism), request.images or ("a",)
    options = Options(request.fit_amplitude, request.first_time, request.screen, "speed" in names)
    record = on_root(comm, lambda: read_wave(data, options))
    bands = _bands(record, cells, names, request.band[1], comm, progress)
    return Parts(
        record,
        cells,
        wave_images(names, record.unit, record.scattered.speed),
        bands[-1:] if request.all_at_once else bands,
        "`speed` or the pulse",
        no_convexification=record.no_stage_1,
        nodes=HIGHEST[len(cells)] if len(names) == 1 and np.isinf(request.band[1]) else np.inf,
        finish=_suggesting_the_speed,
    )


def _suggesting_the_speed(result: Reconstruction) -> Reconstruction:
    is_poor = result.speed is None and any("do not trust the picture" in text for text in result.warnings)
    return replace(result, warnings=(*result.warnings, IS_IT_SPEED)) if is_poor else result


def _bands(
    record: WaveRecord,
    cells: tuple[int, ...],
    images: tuple[str, ...],
    highest: float,
    comm: MPI.Comm,
    progress: Progress,
) -> list[Band]:
    scattered, dim, lengths = record.scattered, len(cells), record.windows.lengths
    # Above one radian a cell the cells' own edges would show; the pulse and the sampling have limits too.
    per_length = float(np.prod(cells)) ** (1 / dim)
    top = min(max(min(per_length, HIGHEST[dim], 4 / scattered.width), LOWEST), 2 / scattered.step)
    if np.isfinite(highest):
        top = min(2 * np.pi * highest * scattered.length / scattered.speed, 2 / scattered.step)

    def build(top: float, length: float) -> tuple[Model, Observations]:
        progress.say(
            f"  frequencies up to {top * scattered.speed / scattered.length:.3g} radians a unit of time"
        )
        band, observations = on_root(comm, lambda: observe(scattered, record.windows, top, length))
        return WaveModel(record.survey, band, cells, comm, images), observations

    first = [
        (min(FIRST[dim], top), length) for length in (lengths if top > 1.5 * FIRST[dim] else lengths[:-1])
    ]
    return [partial(build, *stage) for stage in [*first, (top, lengths[-1])]]
