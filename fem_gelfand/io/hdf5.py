"""MATLAB files of version 7.3, which are HDF5 files with every array's axes reversed."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import keys


def variables(path: Path, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The `wanted` variables as SciPy gives those of older versions, and the names of the others."""
    # By its name, HDF5 would refuse a file that this process has open with other flags.
    with open(path, "rb") as stream, h5py.File(stream, "r") as file:
        members = _members(file)
        if not file.userblock_size and not any(map(_class, members.values())):
            raise InputError("This HDF5 file is not MATLAB's. In MATLAB or Octave, run save(name, '-v7').")
        names, others = keys.match(members, wanted)
        structs = [name for name in others if _class(members[name]) == "struct"]
        if not names and len(structs) == 1:
            members = _members(members[structs[0]])
            names, others = keys.match(members, wanted)
        reader = _Reader(file)
        return {key: reader.value(key, members[name]) for key, name in names.items()}, others


class _Reader:
    """Counts what it has unpacked, and refuses an array before it takes too much."""

    def __init__(self, file: h5py.File) -> None:
        self._file, self._unpacked = file, 0

    def value(self, key: str, node: Any, depth: int = 0) -> Any:
        """An array, a sparse array, an array of cells, or None for anything else."""
        if "MATLAB_sparse" in node.attrs:
            return self._sparse(key, node)
        if not isinstance(node, h5py.Dataset) or "MATLAB_object_decode" in node.attrs:
            return None
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        array = self._array(key, node)
        if h5py.check_ref_dtype(node.dtype):
            cells = np.empty(array.shape, object)
            for place in np.ndindex(array.shape) if depth < 3 else ():
                cells[place] = self.value(key, self._file[array[place]], depth + 1)
            return cells
        if _class(node) == "char":
            return np.array(array.astype("<u2").tobytes().decode("utf-16-le", "replace"))
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def _sparse(self, key: str, node: h5py.Group) -> Any:
        from scipy.sparse import csc_array

        parts = {name: self._array(key, part).ravel() for name, part in _members(node).items()}
        rows, starts = parts.get("ir", np.empty(0)).astype(int), parts["jc"].astype(int)
        shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
        return csc_array((parts.get("data", np.empty(0)), rows, starts), shape)

    def _array(self, key: str, node: h5py.Dataset) -> Any:
        if node.external or node.is_virtual:
            raise InputError(f"`{key}` is stored in another file. Save all of the record in one.")
        limits.check_values(key, math.prod(node.shape))
        self._unpacked += math.prod(node.shape) * node.dtype.itemsize
        limits.check_bytes(self._unpacked)
        return np.asarray(node[()]).T


def _members(group: h5py.Group) -> dict[str, Any]:
    """Without MATLAB's own groups, and without links, which may lead to other files."""
    own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in own if not name.startswith("#")}


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)
