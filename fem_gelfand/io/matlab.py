"""MATLAB files up to version 7, with one variable for each key or one struct of them."""

import math
import struct
import warnings
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_gelfand.io import keys
from fem_gelfand.problem import limits
from fem_gelfand.problem.errors import InputError

COMPRESSED = 15
SAVE = "save(name, '-v7')"


def read(path: Path, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The `wanted` variables that the file has, and the names of the others."""
    with open(path, "rb") as file:
        header = file.read(128)
    if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"This is a version 7.3 (HDF5) file. In MATLAB, load it and then run {SAVE}.")
    if header[126:] not in (b"IM", b"MI"):
        raise InputError(f"This is not a MAT-file of version 5 to 7. In MATLAB or Octave, run {SAVE}.")
    try:
        _check_size(path, "<" if header[126:] == b"IM" else ">")
        return _variables(path, wanted)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy's reader raises many kinds.
        raise InputError(f"The file is cut short or damaged ({error}). Save or copy it again.") from None


def write(path: Path, values: Mapping[str, Any]) -> None:
    from scipy.io import savemat

    with open(path, "wb") as file:
        savemat(file, dict(values))


def _variables(path: Path, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    from scipy.io import loadmat, whosmat

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        listed = {name: (shape, kind) for name, shape, kind in whosmat(path)}
        names, others = keys.match(listed, wanted)
        structs = [name for name in others if listed[name] == ((1, 1), "struct")]
        if not names and len(structs) == 1:
            record = loadmat(path, variable_names=structs)[structs[0]][0, 0]
            variables = {name: record[name] for name in record.dtype.names or ()}
            names, others = keys.match(variables, wanted)
        else:
            for key, name in names.items():
                limits.check_values(key, math.prod(listed[name][0]))
            variables = loadmat(path, variable_names=list(names.values()))
    for key, name in names.items():
        if type(variables[name]) is not np.ndarray or variables[name].dtype.kind in "OV":
            raise InputError(
                f"`{key}` is a cell, a struct, a sparse array or a string object. "
                "Store a full numeric array, or text in single quotes."
            )
    # [] is MATLAB's way to leave a value out.
    return {key: variables[name] for key, name in names.items() if variables[name].size}, others


def _check_size(path: Path, order: str) -> None:
    """Add up the unpacked sizes of the variables, which their first bytes state."""
    unpacked, place, end = 0, 128, path.stat().st_size
    with open(path, "rb") as file:
        while place < end:
            file.seek(place)
            kind, size = struct.unpack(order + "II", file.read(8))
            place += 8 + size
            if kind == COMPRESSED:
                _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(file.read(4096), 8))
            unpacked += size
            limits.check_bytes(unpacked)
    if place > end:
        raise ValueError("its last variable is incomplete")
