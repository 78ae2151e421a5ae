"""Files of keys and values: .npz, .csv and .mat, told apart by their extension."""

from collections.abc import Collection, Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from fem_gelfand.base.errors import InputError
from fem_gelfand.io import atomic

TABLES = (".csv", ".tsv", ".txt")
FORMATS = {".npz": "npz", ".mat": "matlab"} | dict.fromkeys(TABLES, "table")


def read(path: Path, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The `wanted` values that the file has, and the names of the others."""
    return _format(path).read(path, wanted)  # type: ignore[no-any-return]


def write(path: str | Path, values: Mapping[str, Any]) -> None:
    """Write the file atomically."""
    check_destination(path)
    atomic.write(path, lambda draft: _format(Path(path)).write(draft, values))


def check_destination(path: str | Path) -> None:
    """Refuse now what `write` would refuse after the work."""
    try:
        _format(Path(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    atomic.check_writable(path)


def _format(path: Path) -> ModuleType:
    if path.suffix.lower() not in FORMATS:
        raise InputError("The extension names no format of measurements. Use .npz, .csv or .mat.")
    return import_module(f"fem_gelfand.io.{FORMATS[path.suffix.lower()]}")
