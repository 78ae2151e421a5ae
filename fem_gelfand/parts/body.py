"""The parts of a record that was taken in a bounded body."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.body import BodyLike
from fem_gelfand.forward.body import IMAGES, BodyModel
from fem_gelfand.forward.body_empty import Empty, empty_spectra
from fem_gelfand.forward.body_footprint import check_memory
from fem_gelfand.forward.body_plan import Layout, Medium, Plan
from fem_gelfand.forward.body_sampling import InTime
from fem_gelfand.forward.model import Model
from fem_gelfand.parts.body_medium import fit_medium, is_steady, restated
from fem_gelfand.parts.body_regions import Regions
from fem_gelfand.parts.body_renewal import SETTLED, Renewal
from fem_gelfand.parts.parts import Parts, Request
from fem_gelfand.problem.image import Image
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.observations import Nuisance, Observations
from fem_gelfand.problem.result import Outline
from fem_gelfand.problem.survey import Survey
from fem_gelfand.runtime.parallel import on_root
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.crossed import uncrossed
from fem_gelfand.traces.heat.read import FEWEST, read_heat
from fem_gelfand.traces.heat.record import HeatRecord
from fem_gelfand.traces.light import LightRecord, read_light, usable
from fem_gelfand.traces.period import persistence, unrolled
from fem_gelfand.traces.screening import flat_faults

TOO_COARSE = 0.03
"""The error, as a share of a curve's peak, that a tenth of the curves may pass without a warning."""
MARGIN = 1.1
"""The model runs this much past the record, since the clock may be off."""
LIMIT = 1e5
"""The signal-to-noise ratio at which the error of z between the model's times equals the noise."""


def body_parts(
    data: Measurements, body: BodyLike | None, request: Request, comm: MPI.Comm, progress: Progress
) -> Parts:
    """Mesh the body, fit its medium, and read the record against its curves at a = 0. Collective."""
    if data.kind != "heat":
        raise InputError("A body needs heat data, and these are wave data. Leave the body out.")
    if data.neumann is not None:
        raise InputError("In a body the flux follows from u and `leakage`. Leave `neumann` out.")
    images, cells = _images(request.images, data), request.cells(data.prism)
    data, crossed = (data, []) if data.by_frequency else on_root(comm, lambda: uncrossed(unrolled(data)))
    fitted = fit_medium(data, body, _layout, comm, progress)
    found, measured = fitted.plan, fitted.plan.layout.measured
    regions = Regions(fitted, cells)
    progress.say(f"  the body has {found.body.cell_count:,} cells")
    even = restated(data, Medium(*found.usual, found.medium.leakage))
    record: HeatRecord | LightRecord
    if data.by_frequency:
        spectra, (rough, fine, best) = empty_spectra(found, data.reference is None)
        record = on_root(comm, lambda: read_light(even, spectra, best.errors))
    else:
        empty = Empty(found, data.reference is None)
        rough, fine, _ = empty.accuracies
        read = partial(
            read_heat,
            even,
            request.fit_amplitude,
            request.first_time,
            empty,
            empty.rise_errors,
            screen=request.screen,
        )
        record = on_root(comm, partial(read, reference_empty=_in_other_medium(found, fitted.reference)))

    survey, origin, length = record.survey, found.body.origin, found.body.length
    sides = (data.sources, survey.sources), (data.points, survey.points)
    among = (KDTree((every - origin) / length).query(used)[1] for every, used in sides)
    pairs = np.stack([index[side] for index, side in zip(among, survey.pairs.T, strict=True)], 1)
    error = float(np.quantile(fine.errors[measured], 0.9))

    def build() -> tuple[Model, Observations]:
        onsets = [None if x.onsets is None else x.onsets[tuple(pairs.T)] for x in (rough, fine)]
        model = BodyModel(found, found.model_degree, regions.inside, pairs, onsets[0], images)
        if isinstance(record, LightRecord):
            observations = record.observations()
        else:
            assert isinstance(model.sampling, InTime)
            observations = _with_couplings(record.observations(model.sampling.interpolation, LIMIT), survey)
        needed = found.degree() > found.model_degree and np.quantile(rough.errors[measured], 0.9) > SETTLED
        finer = cache(lambda: model.on_degree(found.degree(), onsets[1])) if needed else None
        return model, Renewal(model, regions, observations, finer).observations()

    summary = {
        "cells": found.body.cell_count,
        "degree": found.degree(),
        "leakage": float(found.medium.leakage),
        "mesh_error": error,
        "fibres_moved": float(found.body.moved * length),
        "fibres_projected": float(found.body.projected * length),
    }
    return Parts(
        record,
        cells,
        tuple(Image.coefficient(record.unit) if name == "a" else regions.image() for name in images),
        [build],
        "`leakage`, or the body and its regions",
        no_convexification="it needs an unbounded medium, and this is a body",
        body=Outline(*found.body.surface(), regions.inside),
        need=check_memory(found),
        finish=regions.finish,
        identity={"body": found.body.digest()},
        summary={"body": summary},
        warnings=(*crossed, *fitted.warnings, *_warnings(found, error, measured)),
    )


def _images(asked: tuple[str, ...] | None, data: Measurements) -> tuple[str, ...]:
    if not is_steady(data):
        return asked or IMAGES
    if asked and "diffusivity" in asked:
        raise InputError(
            "Steady light cannot tell the `diffusivity` from a. Image a alone, or record modulated light."
        )
    return ("a",)


def _in_other_medium(found: Plan, medium: Medium | None) -> Callable[[Array], Array] | None:
    """`Empty` for another medium, in the units and with the background of the plan's. Collective."""
    if medium is None or medium is found.medium:
        return None
    empty = Empty(other := replace(found, medium=medium), direct=False)
    rate = (other.usual[1] - found.usual[1]) / found.unit
    return lambda times: empty(times * other.unit / found.unit) + rate * times[:, None]


def _with_couplings(observations: Observations, survey: Survey) -> Observations:
    """Free each fibre's gain, since no fibre touches a body twice in the same way."""
    families = {family.name: family for family in observations.nuisances}
    if "log_strengths" in families:
        families["log_strengths"] = replace(families["log_strengths"], least_std=np.inf)
    couplings = Nuisance("log_couplings", families["log_gains"].direction, survey.pairs[:, 1], least_std=1.0)
    return replace(observations, nuisances=tuple((families | {couplings.name: couplings}).values()))


def _layout(data: Measurements) -> Layout:
    """Of the curves that can be used, over the times since the pulse that the record can hold."""
    if data.by_frequency:
        measured = usable(data).any(1)
    else:
        runs = (data.stacked(key) for key in ("dirichlet", "reference") if getattr(data, key) is not None)
        measured = np.logical_and.reduce([flat_faults(run) == "" for run in runs])
    if (count := measured.sum()) < FEWEST:
        raise InputError(
            f"Only {count} of {measured.size} curves are usable, and the inversion needs {FEWEST}. "
            "`fem-gelfand inspect` says what is wrong with the others."
        )
    layout = partial(Layout, data.prism, data.sources, data.points, measured)
    if data.by_frequency:
        return layout(frequencies=data.frequencies)
    since = data.times - (0 if data.response_times is None else data.response_times[0])
    if since[-1] <= 0:
        raise InputError("The record ends before the source fires. Count `times` from the pulse.")
    if data.period is not None:
        return layout((0.0, MARGIN * max(since[-1], persistence(data))))
    blurred = data.response is not None or data.gate is not None
    return layout((0.0 if blurred else since[since > 0][0] / 2, MARGIN * since[-1]))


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
