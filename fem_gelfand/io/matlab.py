"""MATLAB files with one variable for each key or one struct of them."""

import math
import struct
import warnings
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import keys

MATRIX, COMPRESSED = 14, 15
STRUCT, SPARSE, OBJECT = 2, 5, 17
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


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
            variables, others = _variables(
                path, _contents(path, "<" if header[126:] == b"IM" else ">"), wanted
            )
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


def _variables(
    path: Path, listed: dict[str, tuple[int, int]], wanted: Collection[str]
) -> tuple[dict[str, Any], list[str]]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*spmatrix")  # Either class of sparse array will do.
        names, others = keys.match(listed, wanted)
        structs = [name for name in others if listed[name] == (STRUCT, 1)]
        if not names and len(structs) == 1:
            record = loadmat(path, variable_names=structs)[structs[0]][0, 0]
            variables = {name: record[name] for name in np.asarray(record).dtype.names or ()}
            names, others = keys.match(variables, wanted)
        else:
            for key, name in names.items():
                limits.check_values(key, listed[name][1])
            variables = loadmat(path, variable_names=[x for x in names.values() if listed[x][0] != OBJECT])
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


def _contents(path: Path, order: str) -> dict[str, tuple[int, int]]:
    """Each variable's class and number of values.

    Sizes and tags are checked on the way, since SciPy's reader crashes the process on a wrong tag.
    """
    listed = {}
    unpacked = 0
    with open(path, "rb") as file:
        file.seek(128)
        while tag := file.read(8):
            kind, stored = struct.unpack(order + "II", tag)
            start, size = file.tell(), stored
            if start + stored > path.stat().st_size:
                raise ValueError("its last variable is incomplete")
            if kind == COMPRESSED:
                _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(file.read(4096), 8))
            limits.check_bytes(max(stored, unpacked := unpacked + size))
            file.seek(start)
            content = memoryview(file.read(stored))
            if kind == COMPRESSED:
                content = memoryview(zlib.decompressobj().decompress(content, size + 9))[8:]
            if len(content) != size:
                raise ValueError("a variable is not of its stated size")
            flags, first, second, *_ = _parts(content, order)
            category = struct.unpack_from(order + "I", flags)[0] & 0xFF
            name, shape = (first, ()) if category == OBJECT else (second, np.frombuffer(first, order + "i4"))
            if len(name):  # The nameless variable holds the insides of objects.
                listed[bytes(name).decode("latin-1")] = category, math.prod(map(int, shape))
    return listed


def _parts(content: memoryview, order: str) -> list[memoryview]:
    """The first parts of an array: flags, shape, name, values."""
    parts: list[memoryview] = []
    place, nested = 0, False
    while place < len(content):
        kind, size = struct.unpack_from(order + "II", content, place)
        start, place = place + 8, place + 8 + (0 if kind >> 16 else size + -size % 8)
        if kind >> 16:  # Up to four bytes share their tag's space.
            kind, size, start = kind & 0xFFFF, kind >> 16, start - 4
        if kind == MATRIX:
            _parts(content[start : start + size], order)
            nested = True
        elif kind not in PLAIN_TYPES:
            raise ValueError(f"it has the unknown type {kind}")
        parts = [*parts[:7], content[start : start + size]]
    if parts:
        (flags,) = struct.unpack_from(order + "I", parts[0])
        category, imaginary = flags & 0xFF, bool(flags & 0x800)
        if 4 <= category <= 15 and (nested or len(parts) != 4 + imaginary + 2 * (category == SPARSE)):
            raise ValueError("an array lacks a part")
    return parts
