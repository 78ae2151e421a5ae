"""NumPy archives, read without pickle and sized up before they are unpacked."""

import math
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import keys


def read(path: Path, wanted: Collection[str]) -> tuple[dict[str, Array], list[str]]:
    """The `wanted` arrays that the file has, and the names of the others, which stay unread."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise InputError(
                "This is not a .npz archive. Write it with numpy.savez, or correct its extension."
            )
        try:
            with zipfile.ZipFile(file) as archive:
                members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
                names, others = keys.match(members, wanted)
                limits.check_bytes(sum(members[name].file_size for name in names.values()))
                for key, name in names.items():
                    _check_header(key, archive, members[name])
                return {key: _array(archive, members[name]) for key, name in names.items()}, others
        except (InputError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib and NumPy's header parser each raise their own kinds.
            raise InputError(
                f"The archive is cut short or damaged ({error}). Save or copy it again."
            ) from None


def write(path: Path, values: Mapping[str, Any]) -> None:
    with open(path, "wb") as file:
        np.savez(file, **values)


def _check_header(key: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    with archive.open(member) as file:
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise InputError(
            f"`{key}` holds Python objects, such as None, which are not safe to read. "
            "Store a plain array, or leave an optional key out."
        )
    limits.check_values(key, math.prod(shape))
    if key in ("dirichlet", "neumann") and len(shape) == 2:
        # Sorted, so that a transposed array is told so later and not refused for its size.
        limits.check_record(max(shape), min(shape))
    if math.prod(shape) * dtype.itemsize > member.file_size:
        raise ValueError(f"`{key}` is shorter than its shape {shape}")


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as file:
        array = npy.read_array(file, allow_pickle=False)
        file.read()  # The checksum is tested at the member's end.
    return array
