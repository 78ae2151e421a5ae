"""MATLAB files with one variable for each key or one struct of them."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import keys

MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, TEXT, SPARSE, OBJECT = 1, 2, 4, 5, 17
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
HEAD = 4096
"""Bytes that hold a variable's flags, shape and name."""


class _Variable(NamedTuple):
    """Its class, its number of values, and where its tag begins and its data end in the file."""

    category: int
    values: int
    start: int
    end: int


def read(path: Path, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The `wanted` variables that the file has, and the names of the others."""
    with open(path, "rb") as file:
        header = file.read(128)
    recent = header.startswith((b"\x89HDF", b"MATLAB 7.3")) or header[124:] in (b"\x00\x02IM", b"\x02\x00MI")
    if not recent and header[126:] not in (b"IM", b"MI"):
        raise InputError(
            "This is not a MAT-file of version 5 to 7.3. In MATLAB or Octave, run save(name, '-v7')."
        )
    if recent:
        from fem_gelfand.io import hdf5
    try:
        if recent:
            variables, others = hdf5.variables(path, wanted)
        else:
            variables, others = _variables(path, "<" if header[126:] == b"IM" else ">", wanted)
        arrays = {key: _full(key, value) for key, value in variables.items()}
        # [] is MATLAB's way to leave a value out.
        return {key: array for key, array in arrays.items() if array.size}, others
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The readers of SciPy and HDF5 raise many kinds.
        raise InputError(f"The file is cut short or damaged ({error}). Save or copy it again.") from None


def write(path: Path, values: Mapping[str, Any]) -> None:
    from scipy.io import savemat

    with open(path, "wb") as file:
        savemat(file, dict(values))


def _variables(path: Path, order: str, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    listed = _contents(path, order)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*spmatrix")  # Either class of sparse array will do.
        names, others = keys.match(listed, wanted)
        structs = [name for name in others if listed[name][:2] == (STRUCT, 1)]
        if not names and len(structs) == 1:
            record = _load(path, order, [listed[structs[0]]], wanted)[structs[0]][0, 0]
            variables = {name: record[name] for name in np.asarray(record).dtype.names or ()}
            names, others = keys.match(variables, wanted)
        else:
            for key, name in names.items():
                limits.check_values(key, listed[name].values)
            chosen = [listed[name] for name in names.values() if listed[name].category != OBJECT]
            variables = _load(path, order, chosen)
    return {key: variables.get(name) for key, name in names.items()}, others


def _full(key: str, value: Any) -> Array:
    """A plain array from a sparse one, from a cell that holds one, or from a cell for each source."""
    from scipy.sparse import issparse

    if issparse(value):
        limits.check_values(key, math.prod(value.shape))
        columns = value.tocsc()
        columns.check_format()  # A wrong index would crash the process.
        return np.asarray(columns.toarray())
    if type(value) is not np.ndarray or value.dtype.kind == "V":
        raise InputError(
            f"`{key}` is a struct or an object. Store a numeric array, or text in single quotes."
        )
    if value.dtype.kind != "O" or not value.size:
        return value
    cells: list[Array] = []
    for cell in value.flat:
        cells.append(_full(key, cell))
        limits.check_values(key, cells[-1].size * value.size)
    if value.size not in value.shape or len({cell.shape for cell in cells}) > 1:
        raise InputError(f"`{key}` is not one row of cells of one shape. Store one numeric array.")
    return cells[0] if len(cells) == 1 else np.stack([cell.squeeze() for cell in cells])


def _contents(path: Path, order: str) -> dict[str, _Variable]:
    """The file's variables, of which only the heads are read."""
    listed, start, file = {}, 128, np.memmap(path, np.uint8, "r").data
    while start < len(file):
        (kind, stored), rest = struct.unpack_from(order + "II", file, start), file[start + 8 :]
        head = rest[:stored]
        if kind == COMPRESSED:
            head = memoryview(zlib.decompressobj().decompress(head[:HEAD], HEAD)[8:])
        flags, first, second = (part for _, part, _ in islice(_elements(head, order), 3))
        category = struct.unpack_from(order + "I", flags)[0] & 0xFF
        if kind == MATRIX and category in (CELL, STRUCT, TEXT):
            stored = _true_size(rest, stored, order)
        if stored > len(rest):
            raise ValueError("its last variable is incomplete")
        name, shape = (first, ()) if category == OBJECT else (second, np.frombuffer(first, order + "i4"))
        variable = _Variable(category, math.prod(map(int, shape)), start, start := start + 8 + stored)
        if len(name):  # The nameless variable holds the insides of objects.
            listed[bytes(name).decode("latin-1")] = variable
    return listed


def _load(path: Path, order: str, chosen: list[_Variable], fields: Collection[str] = ()) -> dict[str, Any]:
    """These variables alone, or these `fields` of one struct.

    They are checked first, since a wrong tag crashes SciPy's reader.
    """
    from scipy.io import loadmat

    variables: dict[str, Any] = {}
    unpacked, file = 0, np.memmap(path, np.uint8, "r").data
    for variable in chosen:
        kind, size = struct.unpack_from(order + "II", file, variable.start)
        content = file[variable.start + 8 : variable.end]
        if kind == COMPRESSED:
            _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(content[:HEAD], 8))
        limits.check_bytes(max(len(content), unpacked := unpacked + size))
        if kind == COMPRESSED:
            content = memoryview(zlib.decompressobj().decompress(content, size + 9))[8:]
        if len(content) != _true_size(content, size, order):
            raise ValueError("a variable is not of its stated size")
        if fields:
            content = _emptied(content, order, fields)
        _check_parts(content, order)
        tag = struct.pack(order + "II", MATRIX, len(content))
        variables |= loadmat(io.BytesIO(b"".join([file[:128], tag, content])))
    return variables


def _emptied(content: memoryview, order: str, kept: Collection[str]) -> memoryview:
    """A 1 x 1 struct with [] in every field but the `kept`."""
    elements = list(_elements(content, order))
    (width,), names = struct.unpack(order + "i", elements[3][1]), bytes(elements[4][1])
    labels = (names[i : i + width].split(b"\0")[0].decode("latin-1") for i in range(0, len(names), width))
    empty = struct.pack(order + "II", MATRIX, 0)
    values = (
        x[2] if keys.plain(label) in kept else empty for label, x in zip(labels, elements[5:], strict=True)
    )
    return memoryview(b"".join([*(x[2] for x in elements[:5]), *values]))


def _true_size(content: memoryview, size: int, order: str) -> int:
    """Of an array that states `size`. Octave overstates it by 4 for each small matrix of text within."""
    place = excess = 0
    while place + excess + 8 <= size:
        kind, stated = struct.unpack_from(order + "II", content, place)
        if kind == MATRIX:
            true = _true_size(content[place + 8 :], stated, order)
            place, excess = place + 8 + true, excess + stated - true
        else:
            place += 8 + (0 if kind >> 16 else stated + -stated % 8)
    return min(place, size)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview, memoryview]]:
    """The type, the data and the whole of each part of an array: flags, shape, name, values."""
    place = 0
    while place < len(content):
        kind, size = struct.unpack_from(order + "II", content, place)
        if kind == MATRIX:
            size = _true_size(content[place + 8 :], size, order)
        tag, start, place = place, place + 8, place + 8 + (0 if kind >> 16 else size + -size % 8)
        if kind >> 16:  # Up to four bytes share their tag's space.
            kind, size, start = kind & 0xFFFF, kind >> 16, start - 4
        yield kind, content[start : start + size], content[tag:place]


def _check_parts(content: memoryview, order: str) -> None:
    parts: list[memoryview] = []
    nested = False
    for kind, part, _ in _elements(content, order):
        if kind == MATRIX:
            _check_parts(part, order)
            nested = True
        elif kind not in PLAIN_TYPES:
            raise ValueError(f"it has the unknown type {kind}")
        parts = [*parts[:7], part]
    if parts:
        (flags,) = struct.unpack_from(order + "I", parts[0])
        category, imaginary = flags & 0xFF, bool(flags & 0x800)
        if len(parts[0]) != 8 or (category != OBJECT and len(parts[1]) < 4):
            raise ValueError("an array lacks its flags or its shape")
        if 4 <= category <= 15 and (nested or len(parts) != 4 + imaginary + 2 * (category == SPARSE)):
            raise ValueError("an array lacks a part")
