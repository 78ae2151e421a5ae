"""Cells made into one connected, conforming body, or refused."""

from dataclasses import replace

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing.cells import Cells, check_count
from fem_gelfand.problem.checks import show

SAME_NODE = 1e-3
"""Nodes are one if they are nearer than this share of the shortest edge."""
FLAT = 1e-12
"""The height of a cell over its width, at which it is rounding."""
JOIN = "Mesh the parts together, so that they share their faces: in gmsh, by BooleanFragments."


def conforming(given: Cells) -> Cells:
    """With nodes that coincide joined, and each cell listed once, in the smallest of its groups.

    Raises:
        InputError: If cells are flat, lie over their neighbours, or are not all joined through facets.
    """
    topology = basix.topology(basix.CellType[given.shape])
    nodes, cells = _welded(given.nodes, given.cells, np.array(topology[1]))
    kept, labels = _distinct(cells[:, : len(topology[0])], given.labels)
    check_count(len(kept), nodes.shape[1])
    _check_facets(nodes, cells[kept, : len(topology[0])], np.array(topology[-2]))
    return replace(given, nodes=nodes, cells=np.ascontiguousarray(cells[kept], np.int64), labels=labels)


def overlap(place: Array) -> InputError:
    return InputError(f"The body has overlapping parts or folded cells, near {show(place)}. {JOIN}")


def _welded(nodes: Array, cells: Array, edges: Array) -> tuple[Array, Array]:
    used, cells = np.unique(cells, return_inverse=True)
    nodes = nodes[used]
    shortest = min(np.linalg.norm(nodes[cells[:, i]] - nodes[cells[:, j]], axis=1).min() for i, j in edges)
    if not shortest:
        return nodes, cells  # The flat cells are refused next.
    _, same = _components(KDTree(nodes).query_pairs(SAME_NODE * shortest, output_type="ndarray"), len(nodes))
    return nodes[np.unique(same, return_index=True)[1]], same[cells]


def _distinct(corners: Array, labels: Array) -> tuple[Array, Array]:
    """The first row of each cell, and its label: that of fewest cells, and of those the highest."""
    which = _numbered(corners)
    numbers, group = np.unique(labels, return_inverse=True)
    sizes = np.bincount(np.unique(which * len(numbers) + group) % len(numbers))
    order = np.lexsort((-labels, sizes[group], labels == 0, which))
    best = order[np.unique(which[order], return_index=True)[1]]
    kept = np.sort(np.unique(which, return_index=True)[1])
    return kept, labels[best[which[kept]]]


def _check_facets(nodes: Array, corners: Array, local: Array) -> None:
    """Each facet has at most one cell on each side, and the facets join all cells."""
    facets = corners[:, local].reshape(-1, local.shape[1])
    which, owners = _numbered(facets), np.arange(len(corners)).repeat(len(local))
    x = nodes[facets]
    centres, normals = x.mean(1), _normals(x)
    inward = nodes[corners].mean(1)[owners] - centres
    heights = np.einsum("fi,fi->f", normals, inward)
    widths = np.ptp(nodes[corners], axis=1).max(1)[owners]
    if flat := len(np.unique(owners[abs(heights) <= FLAT * widths ** nodes.shape[1]])):
        raise InputError(
            f"{flat} of the body's cells are flat, with no area or volume. "
            "Check the order of their corners, or mesh it again."
        )
    # Sides are told by the normal that the facet's first cell gave it.
    first = np.unique(which, return_index=True)[1][which]
    sides = 2 * which + (np.einsum("fi,fi->f", normals[first], inward) > 0)
    if (crowded := np.bincount(sides)[sides] > 1).any():
        raise overlap(centres[crowded.argmax()])
    count, part = _components(np.c_[owners, owners[first]], len(corners))
    if count > 1:
        place = nodes[corners[part == np.bincount(part).argmin()][0]].mean(0)
        raise InputError(
            f"The body is {count:,} unconnected or overlapping parts; "
            f"the smallest is at {show(place)}. {JOIN}"
        )


def _normals(x: Array) -> Array:
    """Of segments, triangles or quadrilaterals (F, corners, n), of any length and sense."""
    if x.shape[1] == 2:
        return (x[:, 1] - x[:, 0])[:, ::-1] * [1, -1]
    return np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1])


def _numbered(rows: Array) -> Array:
    """Numbers from 0, equal for rows with the same entries in any order."""
    rows = np.sort(rows, axis=1)
    order, numbers = np.lexsort(rows.T), np.empty(len(rows), int)
    numbers[order] = np.r_[0, np.diff(rows[order], axis=0).any(1).cumsum()]
    return numbers


def _components(pairs: Array, count: int) -> tuple[int, Array]:
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return connected_components(graph, directed=False)
