"""Measurements as one CSV table, with a row for each time and a column for each sensor.

    kind,heat
    lower,1,1                       one row for each key that is a word, a number or a point
    x1,1,1.5,2                      the sensors' coordinates, each above its column
    x2,1,1,1.5
    time,dirichlet_1,dirichlet_2,neumann_1
    0.1,0.0054,0.00024,-1.3e-6
    end                             shows that the file is whole

Only these fixed words and numbers are written, so a spreadsheet finds no formula in it.
"""

import math
import re
from array import array
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import keys
from fem_gelfand.io.cells import Table

ARRAYS = ("points", "times", "dirichlet", "neumann_points", "neumann")
CORNERS = ("lower", "upper", "source")
AXES = ("x1", "x2", "x3")
HEADER, END = "time", "end"
SAMPLE = re.compile(r"[-+_−]?[.,]?\d|$|nan$|inf$")
Row = tuple[int, list[str]]


def write(path: Path, values: Mapping[str, Any]) -> None:
    """Write every number with the digits that it takes to read the same double back."""
    fields = {"dirichlet": values["points"]}
    if "neumann" in values:
        fields["neumann"] = values["neumann_points"]
    rows = [[key, *np.ravel(value).tolist()] for key, value in values.items() if key not in ARRAYS]
    rows += [[axis, *x] for axis, x in zip(AXES, np.vstack(list(fields.values())).T.tolist(), strict=False)]
    rows += [[HEADER, *(f"{key}_{i + 1}" for key, points in fields.items() for i in range(len(points)))]]
    with open(path, "w", encoding="ascii", newline="") as file:
        file.writelines(",".join(map(str, row)) + "\n" for row in rows)
        for i, time in enumerate(values["times"].tolist()):
            samples = [x for key in fields for x in values[key][i].tolist()]
            file.write(",".join(map(repr, [time, *samples])).replace("nan", "NaN") + "\n")
        file.write(END + "\n")


def read(path: Path, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The keys that the table holds, and the labels of the rows that are no key."""
    table = Table(path, ("kind", "lower", "upper"))
    settings = [key for key in wanted if key not in ARRAYS]
    labelled, samples, others = _scan(table, [*settings, *AXES, HEADER, END])
    if HEADER not in labelled:
        raise InputError("It has no header row. Put `time,dirichlet,dirichlet,...` above the samples.")
    if END not in labelled:
        raise InputError(
            "It has no row `end`, so it may be cut short. If it is whole, add `end` as its last row."
        )
    if not len(samples):
        raise InputError(
            f"No samples follow the header on line {labelled[HEADER][0]}. Add a row for each time."
        )
    values = {key: _setting(table, key, *labelled[key]) for key in settings if key in labelled}
    values = {key: value for key, value in values.items() if len(value)}
    keys.require(labelled, AXES[: 3 if len(values.get("lower", ())) == 3 else 2], others)
    fields = np.array(_fields(*labelled[HEADER]))
    points = np.array(
        [_axis(table, axis, *labelled[axis], len(fields)) for axis in AXES if axis in labelled]
    ).T
    table.check_marks()
    values["times"] = samples[:, 0].copy()
    for key, places in (("dirichlet", "points"), ("neumann", "neumann_points")):
        if (columns := np.flatnonzero(fields == key)).size:
            values[key], values[places] = samples.take(columns + 1, axis=1), points[columns]
    return values, others


def _scan(table: Table, labels: Collection[str]) -> tuple[dict[str, Row], Array, list[str]]:
    """The labelled rows, the samples (M, 1 + sensors) with their times in front, and unknown labels."""
    labelled: dict[str, Row] = {}
    others: list[str] = []
    samples, width = array("d"), 0
    for line, cells in table.rows():
        label = keys.plain(cells[0])
        label = HEADER if label == "times" else label
        if label in labels:
            row = line, _trimmed(cells[1:])
            if label in labelled and row[1] != labelled[label][1]:
                raise InputError(f"Lines {labelled[label][0]} and {line} both give `{label}`. Keep one.")
            labelled[label] = row
            if label == "format_version":
                keys.check_version(_setting(table, label, *row) or keys.FORMAT_VERSION)
            if label == HEADER:
                width = 1 + len(_fields(*row))
        elif width and SAMPLE.match(label):
            samples.extend(_sample(table, line, cells, width, samples[-width] if samples else -math.inf))
            limits.check_record(len(samples) // width, width - 1)
        elif labelled or keys.hint(re.sub(r"_?[(\[].*", "", label), labels):  # On top stands a title.
            _check_stray(line, cells, labels, width)
            if re.search(r"\w", "".join(cells)) and len(others) < 20:
                others.append(cells[0].strip()[:40] or f"line {line}")
    return labelled, np.frombuffer(samples).reshape(-1, width or 1), others


def _check_stray(line: int, cells: list[str], labels: Collection[str], width: int) -> None:
    """Refuse a row of unknown label that is plainly meant to be read."""
    first, rest = cells[0].strip()[:40], _trimmed(cells[1:])
    bare = keys.plain(re.sub(r"[(\[].*", "", first))
    if rest and (bare in labels or keys.plain(rest[0]).startswith(("dirichlet", "neumann"))):
        raise InputError(
            f"Line {line} begins with {first!r}. Write just `{bare if bare in labels else HEADER}`. "
            "Units are not converted: use one system throughout, and name it on a row that begins with #."
        )
    if rest and not width and re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", first, re.I):
        raise InputError(f"Line {line} has samples but no header above it. Put `time,dirichlet,...` first.")
    if width and len(cells) >= width and re.search(r"\d[.,]|[.,]\d|^#", first) and rest:
        raise InputError(f"Line {line} has the time {first!r}, which is not a number. Correct it.")


def _sample(table: Table, line: int, cells: list[str], width: int, before: float) -> list[float]:
    if len(cells) < width or _trimmed(cells[width:]):
        raise InputError(
            f"Line {line} has {len(cells)} cells and the header has {width}. The file may be cut short. "
            "If not, write NaN for each gap, and use semicolons between numbers that have decimal commas."
        )
    values = table.numbers(line, cells[:width])
    if not math.isfinite(values[0]):
        raise InputError(f"Line {line} has no time in its first cell. Add it, or remove the row.")
    if values[0] <= before:
        raise InputError(
            f"Line {line} has the time {values[0]:g} after {before:g}. "
            "Sort the rows by increasing time, and merge those that repeat."
        )
    if math.inf in values or -math.inf in values:
        raise InputError(f"Line {line} has an infinite value. Mark a gap with NaN or an empty cell.")
    return values


def _setting(table: Table, key: str, line: int, cells: list[str]) -> Any:
    if len(cells) > (3 if key in CORNERS else 1):
        raise InputError(
            f"Line {line} gives `{key}` {len(cells)} values, which is too many. Put notes on a row that "
            "begins with #, and use semicolons between numbers that have decimal commas."
        )
    if key == "kind":
        return cells
    if key == "noise" and cells and cells[0].rstrip().endswith("%"):
        return [table.numbers(line, [cells[0].rstrip()[:-1]])[0] / 100]
    values = table.numbers(line, cells)
    if key in ("noise", "noise_floor") and np.isnan(values).all():
        return []
    if len(values) < (2 if key in CORNERS else 1) or not np.isfinite(values).all():
        raise InputError(f"Line {line} lacks a number for `{key}`. Give each number in a cell of its own.")
    return values


def _axis(table: Table, axis: str, line: int, cells: list[str], count: int) -> list[float]:
    values = table.numbers(line, cells)
    if len(values) != count or not np.isfinite(values).all():
        raise InputError(
            f"Line {line} gives `{axis}` for {np.isfinite(values).sum()} sensors, but the header "
            f"names {count}. Put one coordinate above each column."
        )
    return values


def _fields(line: int, cells: list[str]) -> list[str]:
    """The key that each sensor's column belongs to."""
    limits.check_record(1, len(cells))
    fields = [re.split(r"[^a-z]", keys.plain(cell))[0] for cell in cells]
    for column, (cell, field) in enumerate(zip(cells, fields, strict=True), 2):
        if field not in ("dirichlet", "neumann"):
            raise InputError(
                f"Line {line} heads column {column} with {cell.strip()[:40]!r}. "
                "Begin each sensor's heading with `dirichlet` or `neumann`, and remove other columns."
            )
    return fields


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells with which a spreadsheet pads a row."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]
