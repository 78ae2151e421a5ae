"""The output folder of an inversion: arrays, a summary, files for ParaView and a picture."""

import json
import math
import os
import platform
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import atomic, keys, npz, vtk

FILES = ("result.npz", "summary.json", "result.vtk", "survey.vtk", "body.vtk", "result.png")
VECTORS = ("pdf", "svg")
"""The formats in which the picture may have a twin."""
AXES = ("x1", "x2", "x3")
IMAGES = ("a", "speed", "diffusivity")
OPTICS = ("absorption", "reduced_scattering")
MAPS = (
    *IMAGES,
    *OPTICS,
    *(f"{name}_std" for name in IMAGES + OPTICS),
    "background",
    "a_convex",
    "resolution",
)
ERRORS = tuple(f"{name}_{part}" for name in IMAGES for part in ("errors", "bounds"))
ARRAYS = (
    *AXES,
    *MAPS,
    *ERRORS,
    "gradient_norms",
    "sources",
    "points",
    "body_vertices",
    "body_facets",
    "inside",
)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder this run's alone, and clear a killed run's drafts. Call it on one rank.

    Raises:
        InputError: If another run has it, or the result could not be saved there.
    """
    atomic.check_writable(folder / FILES[0])
    with ExitStack() as stack:
        # Where locks do not work, as on some clusters' file systems, the run goes on without one.
        with suppress(ImportError, OSError):
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{folder}: Another run is using this folder. Wait for it, or choose another."
                ) from None
        for name in FILES:
            atomic.check_writable(folder / name)
        for name in (*FILES, *(f"result.{kind}" for kind in VECTORS)):
            atomic.remove_drafts(folder / name)
        yield


def write(
    folder: Path,
    arrays: Mapping[str, Array],
    summary: dict[str, Any],
    draw: atomic.Writer,
    vector: str | None = None,
) -> None:
    """Write those of `FILES` for which there are `ARRAYS`, and remove the rest. Call it on one rank.

    Args:
        vector: One of `VECTORS`, to `draw` the picture in that format too.
    """
    # The lowest format whose reader shows no wrong image. An earlier release passes over the error bars.
    beyond_a = any(f"{name}_std" in arrays for name in IMAGES[1:])
    version = {"format_version": 3 if beyond_a else 1 if "a_convex" in arrays else 2}
    facts = version | summary | version | {"versions": summary.get("versions") or _versions()}
    facts = {key: value for key, value in facts.items() if key != "vector"} | (
        {"vector": vector} if vector else {}
    )
    text = json.dumps(_plain(facts), indent=2, ensure_ascii=False) + "\n"
    archive, report, grid, survey, body, picture = (folder / name for name in FILES)
    axes = [arrays[key] for key in AXES if key in arrays]
    maps = {key: arrays[key] for key in (*MAPS, "inside") if key in arrays}
    numbers: dict[Path, atomic.Writer] = {
        archive: lambda draft: npz.write(draft, {**version, **arrays}),
        report: lambda draft: draft.write_text(text, encoding="utf-8"),
        grid: lambda draft: vtk.write_grid(draft, axes, maps),
    }
    if "sources" in arrays and "points" in arrays:
        numbers[survey] = lambda draft: vtk.write_survey(draft, arrays["sources"], arrays["points"])
    if "inside" in arrays:
        numbers[body] = lambda draft: vtk.write_surface(draft, arrays["body_vertices"], arrays["body_facets"])
    stale = [path for path in (survey, body) if path not in numbers]
    stale += _twins(report)
    pictures = [picture, *([picture.with_suffix(f".{vector}")] if vector else [])]
    drawing: dict[Path, atomic.Writer] = dict.fromkeys(pictures, lambda draft: _draw(draw, draft))
    try:
        if archive.exists():
            # An earlier result gives way only to a complete one.
            atomic.write_together(numbers | drawing, obsolete=stale)
        else:
            # The numbers are safe even if the renderer crashes or freezes.
            atomic.write_together(numbers, obsolete=[*stale, picture])
            atomic.write_together(drawing)
    except _PictureError as error:
        atomic.write_together(numbers, obsolete=[*stale, picture])
        warnings.warn(f"{picture}: Could not be drawn ({error}). The other files are complete.", stacklevel=2)


def read(folder: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays and the summary. `folder` may also be its result.npz."""
    archive = folder if folder.is_file() else folder / FILES[0]
    if not archive.exists():
        cause = f"It holds no {FILES[0]}" if folder.exists() else "There is no such folder"
        raise InputError(f"{folder}: {cause}, so no result. Name the output folder of an inversion.")
    with keys.reading(archive):
        arrays, _ = npz.read(archive, ("format_version", *ARRAYS))
        keys.check_version(arrays.pop("format_version", 1))
        if not {"a", *AXES[:2]} <= arrays.keys():
            raise InputError("It holds no result: `a`, `x1` or `x2` is missing. Name an output folder.")
    report = archive.with_name(FILES[1])
    if not report.exists():
        return arrays, {"warnings": [f"{report} is missing, so it is unknown whether the solve converged."]}
    with keys.reading(report):
        try:
            return arrays, {**json.loads(report.read_bytes())}
        except (ValueError, TypeError) as error:
            raise InputError(f"The summary is cut short or damaged ({error}). Copy it again.") from None


def _twins(report: Path) -> list[Path]:
    """The vector picture of the result that is there now. A file of that name may otherwise be the user's."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        if (kind := json.loads(report.read_bytes())["vector"]) in VECTORS:
            return [report.with_name(f"result.{kind}")]
    return []


class _PictureError(Exception):
    """Drawing failed for a reason other than the disk."""


def _draw(draw: atomic.Writer, path: Path) -> None:
    try:
        draw(path)
    except OSError:
        raise
    except Exception as error:
        raise _PictureError(f"{type(error).__name__}: {error}") from error


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    try:
        versions["fem-gelfand"] = metadata.version("fem-gelfand")
    except metadata.PackageNotFoundError:
        versions["fem-gelfand"] = "not installed"
    for name in ("dolfinx", "basix", "ufl", "petsc4py", "mpi4py", "numpy", "scipy"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = version
    return versions


def _plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
