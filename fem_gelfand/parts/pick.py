"""From a record to its parts. Each kind of record imports only its own."""

from typing import Any

from mpi4py import MPI

from fem_gelfand.base.errors import InputError
from fem_gelfand.base.limits import check_experiment
from fem_gelfand.parts.parts import Parts
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.runtime.progress import Progress

CELLS = {2: 40, 3: 20}
UNUSABLE = {
    "frequencies": "`frequencies`. Give a record in time",
    "period": "`period`. Leave it out, if each pulse has died away before the next",
    "regions": "`regions`. Give one `diffusivity` and one `background`",
    "response": "a `response` for each sensor. Give one, or one for each source",
}


def check_record(data: object) -> None:
    if not isinstance(data, Measurements):
        raise InputError(f"`data` is a {type(data).__name__}. Give Measurements, from `load` or `simulate`.")
    check_experiment(len(data.sources), data.prism.sides)
    usable = ("period", "response") if data.kind == "heat" else ()
    if keys := [key for key in data.format_3_keys if key not in usable]:
        raise InputError(f"The inversion cannot use {UNUSABLE[keys[0]]}.")


def pick_parts(
    data: Measurements,
    body: Any,
    per_length: int | None,
    fit_amplitude: bool,
    first_time: float,
    comm: MPI.Comm,
    progress: Progress,
) -> Parts:
    """Read the record with its instrument. Collective."""
    cells = data.prism.counts(per_length or CELLS[data.prism.dim], least=4)
    if body is not None or data.in_body:
        from fem_gelfand.parts.body import body_parts

        return body_parts(data, body, cells, fit_amplitude, first_time, comm, progress)
    if data.kind == "wave":
        from fem_gelfand.parts.wave import wave_parts

        return wave_parts(data, cells, fit_amplitude, first_time, comm, progress)
    from fem_gelfand.parts.heat import heat_parts

    return heat_parts(data, cells, fit_amplitude, first_time, comm)
