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

A record by frequency is headed `frequency,dirichlet_1_re,dirichlet_1_im`, or has cells such as 1+2i. A
response for each pair has the rows `response_1`, `response_2` of each source, with a value for each sensor.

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
BY_REGION = ("regions", "diffusivity", "background")
AXES = ("x1", "x2", "x3")
HEADER, COUNTED, SPECTRAL, END = "time", "sample", "frequency", "end"
SAMPLE = re.compile(r"[-+_−]?[.,]?\d|$|nan$|inf$")
SOURCE = re.compile(r"source_?(\d*)")
RESPONSE = re.compile(r"response_?(\d*)")
IMAGINARY = re.compile(r"(?<![a-z])im(ag(inary)?)?(?![a-z])")
Row = tuple[int, list[str]]


def write(path: Path, values: Mapping[str, Any]) -> None:
    """Write every number with the digits that it takes to read the same double back."""
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with open(path, "w", encoding="ascii", newline="") as file:
        for row in _rows(values):
            file.write(delimiter.join(map(str, row)).replace("nan", "NaN") + "\n")


def _rows(values: Mapping[str, Any]) -> Iterator[list[Any]]:
    spectral, sources = "frequencies" in values, values["source"]
    parts = ("_re", "_im") if spectral else ("",)
    apart = [
        *ARRAYS,
        "frequencies",
        *["source"] * (sources.ndim == 2),
        *["gate"] * np.ndim(values.get("gate", 0)),
    ]
    yield from ([key, *np.ravel(value).tolist()] for key, value in values.items() if key not in apart)
    if (response := values.get("response")) is not None:
        for s, block in enumerate(response if response.ndim == 3 else [response.T], 1):
            label = f"response_{s}" if response.ndim == 3 else "response"
            yield from ([label, *row] for row in np.column_stack([values["response_times"], block]).tolist())
    sensors = {key: values[places] for key, places in TRACES.items() if key in values}
    gates = [values["gate"]] if "gate" in apart else []
    places = np.vstack([*sensors.values()]).repeat(len(parts), 0)
    yield from ([axis, *x] for axis, x in zip(AXES, places.T.tolist(), strict=False))
    headings = [f"{key}_{i + 1}{part}" for key in sensors for i in range(len(sensors[key])) for part in parts]
    yield [SPECTRAL if spectral else HEADER, *headings, *["gate"] * len(gates)]
    for s, source in enumerate(np.atleast_2d(sources)):
        if sources.ndim == 2:
            yield [f"source_{s + 1}", *source.tolist()]
        traces = [values[key][s] if sources.ndim == 2 else values[key] for key in sensors]
        columns = [np.ascontiguousarray(block).view(float) for block in traces]
        first = values["frequencies" if spectral else "times"]
        yield from (row.tolist() for row in np.column_stack([first, *columns, *gates]))
    yield [END]


@dataclass
class _Sheet:
    """A table's rows, sorted by their first cell.

    Attributes:
        samples: The rows of samples one after the other, each with its time in front.
        imaginary: By frequency: the imaginary parts of the same cells.
        responses: The rows of the response, under the number of their source or under "".
        blocks: The line and the count of earlier rows at which each source's samples begin.
        numbered: Whether the sources are, as in `source_1`. That makes even one of them a survey.
        counted: Whether the first column counts the samples, in place of their times.
        spectral: Whether it holds frequencies.
        others: The labels that are no key.
    """

    labelled: dict[str, Row] = field(default_factory=dict)
    sources: list[Row] = field(default_factory=list)
    responses: dict[str, list[Row]] = field(default_factory=dict)
    samples: "array[float]" = field(default_factory=lambda: array("d"))
    imaginary: "array[float]" = field(default_factory=lambda: array("d"))
    blocks: list[tuple[int, int]] = field(default_factory=list)
    width: int = 0
    numbered: bool = False
    counted: bool = False
    spectral: bool = False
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
    lists = ("frequencies", *(BY_REGION if "regions" in labelled else ()))
    values = {key: _setting(table, key, *labelled[key], key in lists) for key in settings if key in labelled}
    values = {key: value for key, value in values.items() if len(value)}
    keys.require(labelled, AXES[: 3 if len(values.get("lower", ())) == 3 else 2], sheet.others)
    values |= _sources(table, sheet) | _responses(table, sheet.responses)
    columns = _columns(table, sheet)
    table.check_marks()
    if twice := [key for key in ("gate", "response", "frequencies") if key in values and key in columns]:
        raise InputError(f"It gives `{twice[0]}` both in rows and as a column. Keep one.")
    if sheet.counted and "time_step" not in values:
        raise InputError("Its first column counts samples. Add the rows `time_start` and `time_step`.")
    return values | columns, sheet.others


def _scan(table: Table, labels: Collection[str]) -> _Sheet:
    sheet = _Sheet()
    for line, cells in table.rows():
        label = keys.plain(cells[0])
        if sheet.width and SAMPLE.match(label):
            if sheet.spectral:
                cells, imaginary = map(list, zip(*map(_complex_parts, cells), strict=True))
                sheet.imaginary.extend(table.numbers(line, imaginary[: sheet.width]))
            _add_sample(sheet, line, _sample(table, line, cells, sheet.width))
            continue
        row = line, _trimmed(cells[1:])
        label = "frequencies" if label == SPECTRAL else label
        if label in (COUNTED, "frequencies") and any(keys.plain(x).startswith("dirichlet") for x in cells):
            label, sheet.counted, sheet.spectral = HEADER, label == COUNTED, label != COUNTED
        label = HEADER if label == "times" else label
        if source := SOURCE.fullmatch(label):
            sheet.sources.append(row)
            sheet.numbered |= bool(source[1])
            if source[1] and source[1].lstrip("0") != str(len(sheet.sources)):
                raise InputError(f"Line {line} has `{label[:20]}` out of turn. Number the sources from 1.")
        elif response := RESPONSE.fullmatch(label):
            sheet.responses.setdefault(response[1].lstrip("0") or response[1], []).append(row)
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
            axis = SPECTRAL if sheet.spectral else HEADER
            raise InputError(
                f"Line {line} has the {axis} {values[0]:g} after {before:g}. Sort the rows by increasing "
                f"{axis}, and merge those that repeat. In a survey, put a row `source` above each block."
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


def _responses(table: Table, blocks: dict[str, list[Row]]) -> dict[str, Array]:
    if not blocks:
        return {}
    first, *others = courses = [_course(table, rows, gaps=bool(name)) for name, rows in blocks.items()]
    if list(blocks) == [""]:
        return {"response_times": first[:, 0], "response": first[:, 1:].T}
    alike = all(x.shape == first.shape and np.array_equal(x[:, 0], first[:, 0]) for x in others)
    if not alike or list(blocks) != [str(s + 1) for s in range(len(blocks))]:
        raise InputError(
            "Its rows of `response` do not make one block for each source. Label them `response_1`, "
            "`response_2` and so on, all with the same times and with one value for each sensor."
        )
    return {"response_times": first[:, 0], "response": np.array(courses)[..., 1:]}


def _course(table: Table, rows: list[Row], gaps: bool) -> Array:
    course = [table.numbers(*row) for row in rows]
    for (line, _), values in zip(rows, course, strict=True):
        if len(values) != max(len(course[0]), 2) or not np.isfinite(values[: 1 if gaps else None]).all():
            raise InputError(
                f"Line {line} is no sample of `response`. Give its time, "
                f"and then one value {'for each sensor' if gaps else 'or one for each source'}."
            )
    return np.array(course)


def _columns(table: Table, sheet: _Sheet) -> dict[str, Array]:
    """The keys that the samples and the coordinates above them hold."""
    samples, fields = _stacked(sheet), np.array(_fields(*sheet.labelled[HEADER]))
    times = samples[0, :, 0].copy()
    if sheet.spectral:
        samples = samples + 1j * np.frombuffer(sheet.imaginary).reshape(samples.shape)
        _join_parts(samples[..., 1:], fields, *sheet.labelled[HEADER])
    sensors = np.isin(fields, list(TRACES))
    axes = [_axis(table, axis, *sheet.labelled[axis], sensors) for axis in AXES if axis in sheet.labelled]
    points = np.array(axes).T
    if sheet.counted and (np.diff(times) != 1).any():
        raise InputError("Its first column skips a sample. Give each a row, with empty cells for a gap.")
    values = {} if sheet.counted else {"frequencies" if sheet.spectral else "times": times}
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
        elif key == "response" and 1 < len(columns) == (fields == "dirichlet").sum():
            values[key] = block
        elif len(columns) > 1:
            raise InputError(f"It has {len(columns)} columns headed `{key}`. Keep one.")
        else:
            values[key] = block[0, :, 0] if (block == block[0]).all() else block[..., 0]
    return values


def _join_parts(samples: Array, fields: Array, line: int, headings: list[str]) -> None:
    """Add each column of imaginary parts to its column of real parts, and strike it from `fields`."""
    imaginary = np.array([bool(IMAGINARY.search(keys.plain(cell))) for cell in headings])
    for key in np.unique(fields[imaginary]):
        first, second = (fields == key) & ~imaginary, (fields == key) & imaginary
        if first.sum() != second.sum():
            raise InputError(
                f"Line {line} heads {first.sum()} real and {second.sum()} imaginary parts of `{key}`. "
                f"Give each sensor the columns `{key}_re` and `{key}_im`."
            )
        samples[..., first] += 1j * samples[..., second]
    fields[imaginary] = ""


def _complex_parts(cell: str) -> tuple[str, str]:
    """The real and the imaginary part of a cell such as 1-2i or (1-2j), as text."""
    text = "".join(cell.split()).strip("()")
    if not text.endswith(("i", "j")):
        return cell, "0"
    *real, imaginary = re.split(r"(?<=[^eE])(?=[-+])", text[:-1], maxsplit=1)
    return "".join(real) or "0", imaginary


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
        label = SPECTRAL if bare.startswith("freq") else bare if bare in labels else HEADER
        raise InputError(
            f"Line {line} begins with {first!r}. Write just `{label}`. "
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


def _setting(table: Table, key: str, line: int, cells: list[str], is_list: bool = False) -> Any:
    if len(cells) > (3 if key in CORNERS else 1) and not is_list:
        raise InputError(
            f"Line {line} gives `{key}` {len(cells)} values, which is too many. Put notes on a row that "
            "begins with #, and use semicolons between numbers that have decimal commas."
            + " Values for each region need a row `regions`."
            * (key in BY_REGION)
        )
    if key in ("kind", "noise_model"):
        return cells
    if key == "noise" and cells and cells[0].rstrip().endswith("%"):
        return [table.numbers(line, [cells[0].rstrip()[:-1]])[0] / 100]
    values = table.numbers(line, cells)
    if key in ("noise", "noise_floor", "gate", "leakage", "period", "regions") and np.isnan(values).all():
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
    imaginary = sum(bool(IMAGINARY.search(keys.plain(cell))) for cell in cells)
    limits.check_record(1, fields.count("dirichlet") + fields.count("neumann") - imaginary)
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
