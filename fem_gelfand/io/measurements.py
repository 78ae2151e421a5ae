"""Measurement files: .npz, .csv and .mat, with the same keys."""

from dataclasses import MISSING, fields
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from fem_gelfand.base.errors import InputError
from fem_gelfand.io import atomic, keys
from fem_gelfand.problem.measurements import Measurements

FORMATS = {".npz": "npz", ".csv": "table", ".tsv": "table", ".txt": "table", ".mat": "matlab"}
DEFAULTS = {field.name: field.default for field in fields(Measurements)}
UNUSED = {"heat": ("speed", "pulse_width"), "wave": ("diffusivity", "background")}


def load(path: str | Path) -> Measurements:
    """Read a measurement file, by its extension. A key that is not used draws a warning.

    Raises:
        InputError: If the file is missing, damaged, too large or not a valid record.
    """
    path = Path(path)
    with keys.reading(path):
        values, others = _format(path).read(path, keys.MEASUREMENT_KEYS)
        keys.check_version(values.pop("format_version", keys.FORMAT_VERSION))
        if "dirichlet" not in values and "a" in others:
            raise InputError("It holds a coefficient or a result, not measurements. Name a measurement file.")
        keys.require(values, [key for key, default in DEFAULTS.items() if default is MISSING], others)
        data = Measurements(
            **values | {key: _text(values[key]) for key in ("kind", "noise_model") if key in values}
        )
    for name in others:
        keys.warn(path, f"`{name}` is not a key, and is ignored.{keys.hint(name, keys.MEASUREMENT_KEYS)}")
    for key in UNUSED[data.kind]:
        if getattr(data, key) != DEFAULTS[key]:
            keys.warn(path, f"`{key}` does not apply to {data.kind} data, and is ignored.")
    return data


def save(data: Measurements, path: str | Path) -> None:
    """Write a measurement file atomically, by its extension."""
    check_destination(path)
    values = {key: getattr(data, key) for key in DEFAULTS}
    stated = {key: x for key, x in values.items() if isinstance(x, np.ndarray) or x != DEFAULTS[key]}
    version = 2 if _needs_format_2(data, stated) else 1
    write = _format(Path(path)).write
    atomic.write(path, lambda draft: write(draft, {"format_version": version} | stated))


def check_destination(path: str | Path) -> None:
    """Refuse now what `save` would refuse after the work."""
    try:
        _format(Path(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    atomic.check_writable(path)


def _needs_format_2(data: Measurements, stated: dict[str, Any]) -> bool:
    new = ("noise_model", "response", "gate", "reference", "leakage")
    outside = data.prism.distance(data.points).max() > 1e-9 * data.prism.length
    return data.source.ndim == 2 or outside or any(key in stated for key in new)


def _format(path: Path) -> ModuleType:
    if path.suffix.lower() not in FORMATS:
        raise InputError("The extension names no format of measurements. Use .npz, .csv or .mat.")
    return import_module(f"fem_gelfand.io.{FORMATS[path.suffix.lower()]}")


def _text(value: Any) -> str:
    items = np.ravel(value)[:20].tolist()
    return " ".join(x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in items).strip().lower()
