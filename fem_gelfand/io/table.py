"""Measurements as one CSV table, with a row for each time and a column for each sensor.

    kind,heat
    lower,1,1                       one row for each key that is a word, a number or a point
    response,0.01,37                one row for each of the response's times
    x1,1,1.5,2                      the sensors' coordinates, each above its column
    x2,1,1,1.5
    time,dirichlet_1,dirichlet_2,neumann_1
    source_1,0,0                    a survey has one block of samples for each source
    0.1,0.0054,0.00024,-1.3e-6
    end                             shows that the file is whole

Only these fixed words and numbers are written, so a spreadsheet finds no formula in it.
"""

import math
import re
from array import array
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import keys
from fem_gelfand.io.cells import Table

# The keys that have a column for each sensor, and the keys of those sensors.
TRACES = {"dirichlet": "points", "neumann": "neumann_points", "reference": "points"}
COLUMNS = (*TRACES, "gate", "response")
ARRAYS = (*TRACES, *TRACES.values(), "times", "response_times", "response")
CORNERS = ("lower", "upper", "source")
AXES = ("x1", "x2", "x3")
HEADER, COUNTED, END = "time", "sample", "end"
SAMPLE = re.compile(r"[-+_−]?[.,]?\d|$|nan$|inf$")
SOURCE = re.compile(r"source_?(\d*)")
Row = tuple[int, list[str]]


def write(path: Path, values: Mapping[str, Any]) -> None:
    """Write every number with the digits that it takes to read the same double back."""
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with open(path, "w", encoding="ascii", newline="") as file:
        for row in _rows(values):
            file.write(delimiter.join(map(str, row)).replace("nan", "NaN") + "\n")


def _rows(values: Mapping[str, Any]) -> Iterator[list[Any]]:
    times, sources = values["times"], values["source"]
    apart = [*ARRAYS, *["source"] * (sources.ndim == 2), *["gate"] * np.ndim(values.get("gate", 0))]
    yield from ([key, *np.ravel(value).tolist()] for key, value in values.items() if key not in apart)
    if "response" in values:
        course = np.vstack([values["response_times"], values["response"]])
        yield from (["response", *row] for row in course.T.tolist())
    sensors = {key: values[places] for key, places in TRACES.items() if key in values}
    gates = [values["gate"]] if "gate" in apart else []
    yield from ([axis, *x] for axis, x in zip(AXES, np.vstack([*sensors.values()]).T.tolist(), strict=False))
    headings = [f"{key}_{i + 1}" for key, points in sensors.items() for i in range(len(points))]
    yield [HEADER, *headings, *["gate"] * len(gates)]
    for s, source in enumerate(np.atleast_2d(sources)):
        if sources.ndim == 2:
            yield [f"source_{s + 1}", *source.tolist()]
        traces = [values[key][s] if sources.ndim == 2 else values[key] for key in sensors]
        yield from (row.tolist() for row in np.column_stack([times, *traces, *gates]))
    yield [END]


@dataclass
class _Sheet:
    """A table's rows, sorted by their first cell.

    Attributes:
        samples: The rows of samples one after the other, each with its time in front.
        blocks: The line and the count of earlier rows at which each source's samples begin.
        numbered: Whether the sources are, as in `source_1`. That makes even one of them a survey.
        counted: Whether the first column counts the samples, in place of their times.
        others: The labels that are no key.
    """

    labelled: dict[str, Row] = field(default_factory=dict)
    sources: list[Row] = field(default_factory=list)
    responses: list[Row] = field(default_factory=list)
    samples: "array[float]" = field(default_factory=lambda: array("d"))
    blocks: list[tuple[int, int]] = field(default_factory=list)
    width: int = 0
    numbered: bool = False
    counted: bool = False
    others: list[str] = field(default_factory=list)


def read(path: Path, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The keys that the table holds, and the labels of the rows that are no key."""
    table = Table(path, ("kind", "lower", "upper"))
    settings = [key for key in wanted if key not in ARRAYS]
    sheet = _scan(table, [*settings, *AXES, HEADER, END])
    labelled = sheet.labelled
    if HEADER not in labelled:
        raise InputError("It has no header row. Put `time,dirichlet,dirichlet,...` above the samples.")
    if END not in labelled or any(labelled[END][0] < line for line, _ in sheet.blocks[1:]):
        raise InputError(
            "It has no row `end`, so it may be cut short. If it is whole, add `end` as its last row."
        )
    if not sheet.samples:
        raise InputError(
            f"No samples follow the header on line {labelled[HEADER][0]}. Add a row for each time."
        )
    values = {key: _setting(table, key, *labelled[key]) for key in settings if key in labelled}
    values = {key: value for key, value in values.items() if len(value)}
    keys.require(labelled, AXES[: 3 if len(values.get("lower", ())) == 3 else 2], sheet.others)
    values |= _sources(table, sheet) | _response(table, sheet.responses)
    columns = _columns(table, sheet)
    table.check_marks()
    if twice := [key for key in ("gate", "response") if key in values and key in columns]:
        raise InputError(f"It gives `{twice[0]}` both in rows and as a column. Keep one.")
    if sheet.counted and "time_step" not in values:
        raise InputError("Its first column counts samples. Add the rows `time_start` and `time_step`.")
    return values | columns, sheet.others


def _scan(table: Table, labels: Collection[str]) -> _Sheet:
    sheet = _Sheet()
    for line, cells in table.rows():
        label = keys.plain(cells[0])
        if sheet.width and SAMPLE.match(label):
            _add_sample(sheet, line, _sample(table, line, cells, sheet.width))
            continue
        row = line, _trimmed(cells[1:])
        if label == COUNTED and any(keys.plain(cell).startswith("dirichlet") for cell in cells):
            label, sheet.counted = HEADER, True
        label = HEADER if label == "times" else label
        if source := SOURCE.fullmatch(label):
            sheet.sources.append(row)
            sheet.numbered |= bool(source[1])
            if source[1] and source[1].lstrip("0") != str(len(sheet.sources)):
                raise InputError(f"Line {line} has `{label[:20]}` out of turn. Number the sources from 1.")
        elif label == "response":
            sheet.responses.append(row)
        elif label in labels:
            if label in sheet.labelled and row[1] != sheet.labelled[label][1]:
                raise InputError(
                    f"Lines {sheet.labelled[label][0]} and {line} both give `{label}`. Keep one."
                )
            sheet.labelled[label] = row
            if label == "format_version":
                keys.check_version(_setting(table, label, *row) or keys.FORMAT_VERSION)
            if label == HEADER:
                sheet.width = 1 + len(_fields(*row))
        elif sheet.labelled or keys.hint(re.sub(r"_?[(\[].*", "", label), labels):  # On top stands a title.
            _check_stray(line, cells, labels, sheet.width)
            if re.search(r"\w", "".join(cells)) and len(sheet.others) < 20:
                sheet.others.append(cells[0].strip()[:40] or f"line {line}")
    return sheet


def _add_sample(sheet: _Sheet, line: int, values: list[float]) -> None:
    """Where the time goes back, the next source's block begins."""
    rows = len(sheet.samples) // sheet.width
    before = sheet.samples[-sheet.width] if rows else math.inf
    if values[0] <= before:
        if len(sheet.blocks) >= max(len(sheet.sources), 1):
            raise InputError(
                f"Line {line} has the time {values[0]:g} after {before:g}. Sort the rows by increasing time, "
                "and merge those that repeat. In a survey, put a row `source` above each block."
            )
        sheet.blocks.append((line, rows))
    sheet.samples.extend(values)
    limits.check_record(rows + 1 - sheet.blocks[-1][1], 1)


def _sources(table: Table, sheet: _Sheet) -> dict[str, Any]:
    places = [_setting(table, "source", *row) for row in sheet.sources]
    if not places or (len(sheet.blocks) == 1 and not sheet.numbered and places == places[:1] * len(places)):
        return {"source": places[0]} if places else {}
    if len(places) != len(sheet.blocks):
        raise InputError(
            f"Up to line {sheet.sources[-1][0]} it gives `source` {len(places)} times, but the samples make "
            f"{len(sheet.blocks)} block(s). Give one block of rows for each source."
        )
    return {"source": places}


def _response(table: Table, rows: list[Row]) -> dict[str, Array]:
    course = [table.numbers(*row) for row in rows]
    for (line, _), values in zip(rows, course, strict=True):
        if len(values) != max(len(course[0]), 2) or not np.isfinite(values).all():
            raise InputError(
                f"Line {line} is no sample of `response`. Give its time, "
                "and then one value or one for each source."
            )
    return {"response_times": np.array(course)[:, 0], "response": np.array(course)[:, 1:].T} if rows else {}


def _columns(table: Table, sheet: _Sheet) -> dict[str, Array]:
    """The keys that the samples and the coordinates above them hold."""
    samples, fields = _stacked(sheet), np.array(_fields(*sheet.labelled[HEADER]))
    sensors = np.isin(fields, list(TRACES))
    axes = [_axis(table, axis, *sheet.labelled[axis], sensors) for axis in AXES if axis in sheet.labelled]
    points, times = np.array(axes).T, samples[0, :, 0].copy()
    if sheet.counted and (np.diff(times) != 1).any():
        raise InputError("Its first column skips a sample. Give each a row, with empty cells for a gap.")
    values = {} if sheet.counted else {"times": times}
    for key in COLUMNS:
        if not (columns := np.flatnonzero(fields == key)).size:
            continue
        block = samples.take(columns + 1, axis=2)
        if key in TRACES:
            values[key] = block if sheet.numbered or len(block) > 1 else block[0]
            if not np.array_equal(values.setdefault(TRACES[key], points[columns]), points[columns]):
                raise InputError(
                    "The columns of `reference` are not those of `dirichlet`. "
                    "Give the same sensors, in the same order."
                )
        elif len(columns) > 1:
            raise InputError(f"It has {len(columns)} columns headed `{key}`. Keep one.")
        else:
            values[key] = block[0, :, 0] if (block == block[0]).all() else block[..., 0]
    return values


def _stacked(sheet: _Sheet) -> Array:
    """(sources, times, 1 + columns)."""
    blocks = np.split(np.frombuffer(sheet.samples).reshape(-1, sheet.width), [n for _, n in sheet.blocks[1:]])
    for (line, _), block in zip(sheet.blocks, blocks, strict=True):
        if not np.array_equal(block[:, 0], blocks[0][:, 0]):
            raise InputError(
                f"The block from line {line} has other times than the first. "
                "Give each source a row for every time, with empty cells for a gap."
            )
    return np.frombuffer(sheet.samples).reshape(len(blocks), -1, sheet.width)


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


def _sample(table: Table, line: int, cells: list[str], width: int) -> list[float]:
    if len(cells) < width or _trimmed(cells[width:]):
        raise InputError(
            f"Line {line} has {len(cells)} cells and the header has {width}. The file may be cut short. "
            "If not, write NaN for each gap, and use semicolons between numbers that have decimal commas."
        )
    values = table.numbers(line, cells[:width])
    if not math.isfinite(values[0]):
        raise InputError(f"Line {line} has no time in its first cell. Add it, or remove the row.")
    if math.inf in values or -math.inf in values:
        raise InputError(f"Line {line} has an infinite value. Mark a gap with NaN or an empty cell.")
    return values


def _setting(table: Table, key: str, line: int, cells: list[str]) -> Any:
    if len(cells) > (3 if key in CORNERS else 1):
        raise InputError(
            f"Line {line} gives `{key}` {len(cells)} values, which is too many. Put notes on a row that "
            "begins with #, and use semicolons between numbers that have decimal commas."
        )
    if key in ("kind", "noise_model"):
        return cells
    if key == "noise" and cells and cells[0].rstrip().endswith("%"):
        return [table.numbers(line, [cells[0].rstrip()[:-1]])[0] / 100]
    values = table.numbers(line, cells)
    if key in ("noise", "noise_floor", "gate", "leakage") and np.isnan(values).all():
        return []
    if len(values) < (2 if key in CORNERS else 1) or not np.isfinite(values).all():
        raise InputError(f"Line {line} lacks a number for `{key}`. Give each number in a cell of its own.")
    return values


def _axis(table: Table, axis: str, line: int, cells: list[str], sensors: Array) -> list[float]:
    values = table.numbers(line, cells) + [math.nan] * (len(sensors) - len(cells))
    if len(values) != len(sensors) or not np.isfinite(values)[sensors].all():
        raise InputError(
            f"Line {line} gives `{axis}` for {np.isfinite(values).sum()} sensors, but the header "
            f"names {sensors.sum()}. Put one coordinate above each column."
        )
    return values


def _fields(line: int, cells: list[str]) -> list[str]:
    """The key that each column belongs to."""
    fields = [re.split(r"[^a-z]", keys.plain(cell))[0] for cell in cells]
    limits.check_record(1, fields.count("dirichlet") + fields.count("neumann"))
    for column, (cell, key) in enumerate(zip(cells, fields, strict=True), 2):
        if key not in COLUMNS:
            raise InputError(
                f"Line {line} heads column {column} with {cell.strip()[:40]!r}. "
                f"Begin each heading with one of {', '.join(COLUMNS)}, and remove other columns."
            )
    return fields


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells with which a spreadsheet pads a row."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]
