"""A mesh from arrays of nodes, cells and labels, as iso2mesh, NIRFAST and meshio give them."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing.cells import SHAPES, Cells, in_plane
from fem_gelfand.problem import checks

TENSOR_ORDER = (0, 1, 3, 2, 4, 5, 7, 6)
"""From corners that go round each face, as in gmsh and VTK, to DOLFINx's."""


def from_arrays(dim: int, nodes: Any, cells: Any, labels: Any = None, names: Any = None) -> Cells:
    """Straight cells. Nodes count from 0, or from 1 if the cells name a node N of N."""
    x, corners = checks.finite("nodes", nodes), _whole("cells", cells)
    if x.ndim != 2 or x.shape[1] not in (dim, 3):
        raise InputError(f"The body's `nodes` have shape {x.shape}. Give (N, {dim}), without any labels.")
    shapes = dict(zip((dim + 1, 2**dim), SHAPES[dim], strict=True))
    if corners.ndim != 2 or corners.shape[1] not in shapes or not len(corners):
        raise InputError(
            f"The body's `cells` have shape {corners.shape}. Give (C, {dim + 1}) or (C, {2**dim}), "
            "and any labels as a third array."
        )
    first = int(corners.max() == len(x))
    if corners.min() < first or corners.max() > len(x):
        raise InputError(
            f"The body's `cells` name the nodes {corners.min()} to {corners.max()}, but there are {len(x)}. "
            "Give the arrays of one mesh."
        )
    groups = np.zeros(len(corners), int) if labels is None else _whole("labels", labels).ravel()
    if len(groups) != len(corners):
        raise InputError(f"The body has {len(groups)} `labels` for {len(corners)} cells. Give one a cell.")
    shape = shapes[corners.shape[1]]
    if corners.shape[1] == 2**dim:
        corners = corners[:, TENSOR_ORDER[: 2**dim]]
    return Cells(in_plane(x, dim), corners - first, groups, shape, names=checked_names(names))


def checked_names(names: Any) -> dict[int, str]:
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not all(isinstance(number, Integral) for number in names):
        raise InputError("The body's `names` are not by number. Give a dict such as {1: 'skin'}.")
    return {int(number): str(name) for number, name in names.items()}


def _whole(key: str, value: Any) -> Array:
    """MATLAB stores them as doubles."""
    array = checks.finite(key, value)
    if (array != array.round()).any() or (abs(array) >= 2**31).any():
        raise InputError(
            f"The body's `{key}` are not whole numbers below 2³¹. Check the order of the arrays."
        )
    return array.astype(np.int64)
