"""From a record to its parts. Each kind of record imports only its own."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

from fem_gelfand.base.errors import InputError
from fem_gelfand.base.limits import check_experiment
from fem_gelfand.io.folder import IMAGES
from fem_gelfand.parts.parts import Parts, Request
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.runtime.progress import Progress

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
    usable = ("period", "response") if data.kind == "heat" else ("frequencies",)
    if keys := [key for key in data.format_3_keys if key not in usable and not data.in_body]:
        raise InputError(f"The inversion cannot use {UNUSABLE[keys[0]]}.")


def check_images(images: object, data: Measurements, body: Any) -> tuple[str, ...] | None:
    """The names of the images to fit, in their fixed order; None stays."""
    if images is None:
        return None
    names = [images] if isinstance(images, str) else list(images) if isinstance(images, Iterable) else []
    if not names or any(name not in IMAGES for name in names):
        raise InputError(f"`images` is {images!r}. Choose one or more of: {', '.join(IMAGES)}.")
    if "speed" in names and data.kind != "wave":
        raise InputError("Only waves have a `speed` to image, and these are heat data. Leave it out.")
    if "diffusivity" in names and (data.kind != "heat" or (body is None and not data.in_body)):
        raise InputError(
            "The `diffusivity` is imaged only for heat in a body. Give the body, or leave it out."
        )
    return tuple(name for name in IMAGES if name in names)


def pick_parts(
    data: Measurements,
    body: Any,
    per_length: int | None,
    fit_amplitude: bool,
    first_time: float,
    comm: MPI.Comm,
    progress: Progress,
    images: tuple[str, ...] | None = None,
    screen: bool = True,
    **waves: Any,
) -> Parts:
    """Read the record with its instrument. Collective.

    Args:
        images: From `check_images`; None for the default of the record's kind.
        waves: The fields of `Request` that are for waves alone.
    """
    request = Request(images, per_length, fit_amplitude, first_time, screen, **waves)
    cells = request.cells(data.prism)
    if data.kind != "wave" and (request.all_at_once or request.band != Request.band):
        raise InputError("`band` and `all_at_once` are for waves, and these are heat data. Leave them out.")
    if body is not None or data.in_body:
        from fem_gelfand.parts.body import body_parts

        return body_parts(data, body, request, comm, progress)
    if data.kind == "wave" and data.by_frequency:
        from fem_gelfand.parts.harmonic import harmonic_parts

        return harmonic_parts(data, request, comm, progress)
    if data.kind == "wave":
        from fem_gelfand.parts.wave import wave_parts

        return wave_parts(data, request, comm, progress)
    from fem_gelfand.parts.heat import heat_parts

    return heat_parts(data, cells, fit_amplitude, first_time, comm, screen)
