"""The surface of a mesh that one rank holds: its facets, its nearest points, and where it meets itself."""

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.sensors import NEWTON_STEPS, in_space, locate, pull_back, push_forward

GAP = 1e-4
"""Two faces touch if they are nearer than this share of a cell's height."""


def facets(mesh: Mesh) -> Array:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def nearest(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """The steps (P, n) from points to the hull of the nearest facet's nodes, and those facets (P,)."""
    dim, outer, x = mesh.topology.dim, facets(mesh), in_space(points)
    tree = geometry.bb_tree(mesh, dim - 1, entities=outer)
    found = geometry.compute_closest_entity(
        tree, geometry.create_midpoint_tree(mesh, dim - 1, outer), mesh, x
    )
    corners = mesh.geometry.x[entities_to_geometry(mesh, dim - 1, found)]
    steps = [geometry.compute_distance_gjk(facet, point) for facet, point in zip(corners, x, strict=True)]
    return np.array(steps)[:, :dim], found


def behind(mesh: Mesh, outer: Array) -> Array:
    """The cell of each of the surface's facets."""
    cells = mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return cells.array[cells.offsets[outer]]


def feet(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """The nearest points (P, n) of the surface, straight or curved, and the inward unit normals there."""
    near = points
    # From afar, the nearest hull may be that of the next curved facet. So slide along the tangent.
    for _ in range(3):
        x, normals = _feet(mesh, near)
        near = points - normals * ((points - x) * normals).sum(1, keepdims=True)
    return x, normals


def _feet(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    steps, outer = nearest(mesh, points)
    cells, corners, centre = _in_reference(mesh, outer)
    start, edges = corners[:, 0], corners[:, 1 : len(centre)] - corners[:, :1]
    along = np.linalg.pinv(edges)
    s = (pull_back(mesh, cells, points + steps)[0] - start)[:, None] @ along
    # The foot on the hull is near that on a curved facet. Gauss-Newton steps close the gap.
    for _ in range(NEWTON_STEPS):
        s = s.clip(0, 1)
        s /= np.maximum(s.sum(2, keepdims=True), 1) if corners.shape[1] == 3 else 1
        x, slopes = push_forward(mesh, cells, start + (s @ edges)[:, 0])
        s += (points + steps - x)[:, None] @ np.linalg.pinv(edges @ slopes)
    inward = (centre - start)[:, None]
    normals = np.linalg.solve(slopes, (inward - inward @ along @ edges).swapaxes(1, 2))[..., 0]
    return x, normals / np.linalg.norm(normals, axis=1, keepdims=True)


def buried(mesh: Mesh) -> Array:
    """Points (B, n) just outside the surface but in a cell: where the body touches or overlaps itself."""
    cells, corners, centre = _in_reference(mesh, facets(mesh))
    middles, found = corners.mean(1), []
    for X in (middles, *(0.8 * corners + 0.2 * middles[:, None]).swapaxes(0, 1)):
        points = push_forward(mesh, cells, X + GAP * (X - centre))[0]
        found.append(points[locate(mesh, points)[0]])
    return np.vstack(found)


def _in_reference(mesh: Mesh, outer: Array) -> tuple[Array, Array, Array]:
    """The facets' cells (F,), their corners (F, corners, n) in the reference cell, and its centre (n,)."""
    dim, cells, shape = mesh.topology.dim, behind(mesh, outer), basix.CellType[mesh.topology.cell_name()]
    mesh.topology.create_connectivity(dim, dim - 1)
    local, corners = np.array(basix.topology(shape)[-2]), basix.geometry(shape)
    places = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(local))[cells] == outer[:, None]
    return cells, corners[local[places.argmax(1)]], corners.mean(0)
