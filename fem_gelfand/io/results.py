"""The output folder of an inversion."""

import json
import math
import platform
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.errors import InputError
from fem_gelfand.io import atomic, npz, vtk
from fem_gelfand.plots.isosurfaces import Renderer
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.result import Result
from fem_gelfand.runtime.parallel import on_root

FILES = ("result.npz", "summary.json", "result.vtk", "result.png")


def prepare_folder(folder: str | Path) -> None:
    """Make the folder, refuse it if the result could not be saved there, and clear a killed run's drafts."""
    for name in FILES:
        atomic.check_writable(Path(folder, name))
        atomic.remove_drafts(Path(folder, name))


@contextmanager
def early_renderer() -> Iterator[Renderer]:
    """A renderer for `save_result`, to be started on rank 0 before a 3-D inversion.

    PyVista loads while Matplotlib does and the data are prepared, when the other ranks sleep. Any later, it
    would take a core from a rank, and all the others would wait for that one.
    """
    with Renderer() as renderer:
        with suppress(Exception):  # `save_result` reports it, once the numbers are safe.
            import_module("fem_gelfand.plots.result")
        yield renderer


def save_result(
    result: Result,
    folder: str | Path,
    truth: Coefficient | None = None,
    comm: MPI.Comm | None = None,
    renderer: Renderer | None = None,
) -> None:
    """Write `FILES` from rank 0, with any `truth` beside the result in the picture. Collective.

    Args:
        renderer: From `early_renderer`, so that it is ready by now.
    """
    on_root(comm or MPI.COMM_WORLD, lambda: _save(result, Path(folder), truth, renderer))


class _PictureError(Exception):
    """Drawing failed for a reason other than the disk."""


def _save(result: Result, folder: Path, truth: Coefficient | None, renderer: Renderer | None) -> None:
    maps = {"a": result.a, "a_convex": result.a_convex}
    if result.resolution is not None:
        maps["resolution"] = result.resolution
    axes = {f"x{i + 1}": x for i, x in enumerate(result.axes)}
    version = {"format_version": 1}
    arrays = version | axes | maps | {"gradient_norms": np.array(result.gradient_norms, float)}
    verdict = {"converged": result.converged, "warnings": result.warnings, "versions": _versions()}
    summary = json.dumps(_plain(version | result.summary | verdict), indent=2, ensure_ascii=False) + "\n"
    archive, report, grid, picture = (folder / name for name in FILES)
    numbers: dict[Path, atomic.Writer] = {
        archive: lambda draft: npz.write(draft, arrays),
        report: lambda draft: draft.write_text(summary, encoding="utf-8"),
        grid: lambda draft: vtk.write(draft, result.axes, maps),
    }
    drawing: dict[Path, atomic.Writer] = {picture: lambda draft: _draw(result, draft, truth, renderer)}
    try:
        if archive.exists():
            # An earlier result gives way only to a complete one.
            atomic.write_together(numbers | drawing)
        else:
            # The numbers are safe even if the renderer crashes or freezes.
            atomic.write_together(numbers, obsolete=[picture])
            atomic.write_together(drawing)
    except _PictureError as error:
        atomic.write_together(numbers, obsolete=[picture])
        warnings.warn(f"{picture}: Could not be drawn ({error}). The other files are complete.", stacklevel=2)


def _draw(result: Result, path: Path, truth: Coefficient | None, renderer: Renderer | None) -> None:
    try:
        from fem_gelfand.plots.result import draw_result

        draw_result(result, path, truth, renderer)
    except InputError as error:
        # A full disk, reported under the draft's name: let the caller report it under the picture's.
        raise error.__cause__ or error from None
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
