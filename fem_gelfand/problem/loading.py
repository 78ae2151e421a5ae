"""Measurements and coefficients from their files."""

from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import formats, keys, matlab, npz
from fem_gelfand.problem import checks
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.measurements import Measurements

DEFAULTS = {field.name: field.default for field in fields(Measurements)}
CLOCK = ("time_start", "time_step")
KEYS = ("format_version", *DEFAULTS, *CLOCK)
UNUSED = {"heat": ("speed", "pulse_width"), "wave": ("diffusivity", "background")}
# A .geo file can run commands, so only the user's own flag may name a body.
BODY_WORDS = ("body", "mesh", "geometry")


def load(path: str | Path) -> Measurements:
    """Read a measurement file, by its extension. A key that is not used draws a warning.

    Raises:
        InputError: If the file is missing, damaged, too large or not a valid record.
    """
    path = Path(path)
    with keys.reading(path):
        values, others = formats.read(path, KEYS)
        keys.check_version(values.pop("format_version", 1))
        if "dirichlet" not in values and "a" in others:
            raise InputError("It holds a coefficient or a result, not measurements. Name a measurement file.")
        values |= {key: _text(values[key]) for key in ("kind", "noise_model") if key in values}
        _wind_clock(values)
        axis = (
            "frequencies" if any(keys.hint(name, ["frequencies"]) for name in [*values, *others]) else "times"
        )
        keys.require(
            values, [*_required(Measurements), *[axis] * ("times" not in values), "dirichlet"], others
        )
        if "response" in values and "response_times" not in values and path.suffix.lower() in formats.TABLES:
            values["response_times"] = values.get("times")  # It is a column beside them.
        data = Measurements(**values)
    for name in others:
        advice = " A file cannot name a body: use --body." if keys.plain(name).startswith(BODY_WORDS) else ""
        keys.warn(path, f"`{name}` is not a key, and is ignored.{advice or keys.hint(name, KEYS)}")
    for key in UNUSED[data.kind]:
        if np.any(getattr(data, key) != DEFAULTS[key]):
            keys.warn(path, f"`{key}` does not apply to {data.kind} data, and is ignored.")
    return data


def load_coefficient(path: str | Path) -> Coefficient:
    """Read a .npz or .mat coefficient file. Other keys are ignored, with a warning if they look misspelt."""
    path, wanted = Path(path), [field.name for field in fields(Coefficient)]
    with keys.reading(path):
        read = matlab.read if path.suffix.lower() == ".mat" else npz.read
        values, others = read(path, ("format_version", *wanted))
        keys.check_version(values.pop("format_version", 1))
        if np.size(values.get("speed", ())) > 1:
            values.setdefault("a", np.zeros(values["speed"].shape))
        else:  # One number is no image, and belongs to `simulate`.
            values.pop("speed", None)
        keys.require(values, _required(Coefficient), others)
        if read is matlab.read:  # It makes a row of one source, and drops a last axis of length 1.
            values |= {"source": values["source"].squeeze()} if "source" in values else {}
            images = [key for key in ("a", "speed", "d") if key in values and values["lower"].size == 3]
            values |= {key: np.atleast_3d(values[key]) for key in images}
        coefficient = Coefficient(**values)
    for name in others:
        if hint := keys.hint(name, [key for key in wanted if key not in values]):
            keys.warn(path, f"`{name}` is not a key, and is ignored.{hint}")
    return coefficient


def _required(value: type) -> list[str]:
    return [field.name for field in fields(value) if field.default is MISSING]


def _wind_clock(values: dict[str, Any]) -> None:
    """Put `times` in the place of a start and a step."""
    clock = {key: values.pop(key) for key in CLOCK if key in values}
    if not clock or "dirichlet" not in values:
        return
    for key in ("times", "frequencies"):
        if key in values:
            raise InputError(f"It has both `{key}` and `{next(iter(clock))}`. Give the {key} in one way.")
    if len(clock) == 1:
        raise InputError("Only one of `time_start` and `time_step` is given. Give both, or `times`.")
    start, step = checks.number(CLOCK[0], clock[CLOCK[0]]), checks.positive(CLOCK[1], clock[CLOCK[1]])
    # Counted without regard to the axes, so that `Measurements` can say what is wrong with those.
    dim, traces = max(np.size(values.get("lower", ())), 1), np.atleast_2d(values["dirichlet"])
    curves = max(np.size(values.get("source", ())) * np.size(values.get("points", ())) // dim**2, 1)
    samples = traces.shape[-2] if traces.size % curves else traces.size // curves
    limits.check_record(samples, 1)
    values["times"] = start + step * np.arange(samples)


def _text(value: Any) -> str:
    items = np.ravel(value)[:20].tolist()
    return " ".join(x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in items).strip().lower()
