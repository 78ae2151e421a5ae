"""The parts of a record that was taken in a bounded body."""

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.body import BodyLike
from fem_gelfand.forward.body import BodyModel
from fem_gelfand.forward.body_empty import Empty
from fem_gelfand.forward.body_plan import Plan, plan
from fem_gelfand.forward.body_terms import with_body_terms
from fem_gelfand.forward.model import Model
from fem_gelfand.parts.parts import Parts
from fem_gelfand.problem.image import Image
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.observations import Observations
from fem_gelfand.problem.result import Outline
from fem_gelfand.runtime.parallel import on_root
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.heat.read import read_heat
from fem_gelfand.traces.period import persistence, unrolled

TOO_COARSE = 0.03
"""The error, as a share of a curve's peak, that a tenth of the curves may pass without a warning."""
MARGIN = 1.1
"""The model runs this much past the record, since the clock may be off."""
LIMIT = 1e5
"""The signal-to-noise ratio at which the error of z between the model's times equals the noise."""


def body_parts(
    data: Measurements,
    body: BodyLike | None,
    cells: tuple[int, ...],
    fit_amplitude: bool,
    first_time: float,
    comm: MPI.Comm,
    progress: Progress,
) -> Parts:
    """Mesh the body, and read the record against its curves at a = 0. Collective."""
    if data.kind != "heat":
        raise InputError("A body needs heat data, and these are wave data. Leave the body out.")
    if data.neumann is not None:
        raise InputError("In a body the flux follows from u and `leakage`. Leave `neumann` out.")
    measured = ~np.isnan(data.stacked("dirichlet")).all(1)
    medium = data.diffusivity, data.background, data.leakage
    found = plan(body, data.prism, data.sources, data.points, measured, _times(data), medium, comm)
    inside = found.body.inside(found.prism, cells)
    progress.say(f"  the body has {found.body.cell_count:,} cells")
    empty = Empty(found, measured)
    record = on_root(comm, lambda: read_heat(data, fit_amplitude, first_time, empty, empty.errors))

    survey, origin, length = record.survey, found.body.origin, found.body.length
    sides = (data.sources, survey.sources), (data.points, survey.points)
    among = (KDTree((every - origin) / length).query(used)[1] for every, used in sides)
    pairs = np.stack([index[side] for index, side in zip(among, survey.pairs.T, strict=True)], 1)
    error = float(np.quantile(empty.errors[measured], 0.9))

    def build() -> tuple[Model, Observations]:
        model = BodyModel(found, empty.degree, inside, pairs, empty.onsets[tuple(pairs.T)])
        return model, with_body_terms(record.observations(model.interpolation, LIMIT), model, survey, comm)

    summary = {
        "cells": found.body.cell_count,
        "degree": empty.degree,
        "mesh_error": error,
        "fibres_moved": float(found.body.moved * length),
        "fibres_projected": float(found.body.projected * length),
    }
    return Parts(
        record,
        cells,
        (Image.coefficient(record.unit),),
        [build],
        "`diffusivity`, `background`, `leakage` or the body",
        no_convexification="it needs an unbounded medium, and this is a body",
        body=Outline(*found.body.surface(), inside),
        identity={"body": found.body.digest()},
        summary={"body": summary},
        warnings=_warnings(found, error, measured),
    )


def _times(data: Measurements) -> tuple[float, float]:
    """The first and the last time since the pulse that the record can hold."""
    data = unrolled(data)
    since = data.times - (0 if data.response_times is None else data.response_times[0])
    if since[-1] <= 0:
        raise InputError("The record ends before the source fires. Count `times` from the pulse.")
    if data.period is not None:
        return 0.0, MARGIN * max(since[-1], persistence(data))
    blurred = data.response is not None or data.gate is not None
    return 0.0 if blurred else since[since > 0][0] / 2, MARGIN * since[-1]


def _warnings(found: Plan, error: float, measured: Array) -> tuple[str, ...]:
    body = found.body
    # At its peak a curve changes by n times the relative change of its length.
    lengths = cdist(body.sources, body.points)[measured]
    facets = found.prism.dim * body.moved / max(np.quantile(lengths, 0.1), body.moved, 1e-300)
    warnings = list(body.warnings)
    if error > TOO_COARSE:
        remedy = "Give a smaller box, or your own mesh" if body.ours else "Refine it, or give the geometry"
        warnings.append(
            f"The body's mesh is too coarse for this record: curves are off by {min(error, 1):.0%} of their "
            f"peaks. {remedy}; the cells at the sources and sensors matter most."
        )
    if facets > TOO_COARSE:
        warnings.append(
            f"A fibre lay {body.moved * body.length:.2g} outside the body, and was moved onto it. If its "
            "place is right, the mesh is too coarse to follow the surface."
        )
    return tuple(warnings)
