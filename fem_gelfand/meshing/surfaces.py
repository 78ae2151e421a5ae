"""Surfaces of triangles, as in an STL file, made into a geometry. For the child process."""

from math import pi, radians

import gmsh
import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing.extraction import coordinates
from fem_gelfand.problem.checks import show

CREASE = radians(40)
"""Triangles that meet at a greater angle make an edge of the body, which the new mesh keeps."""


def is_discrete(dim: int, tag: int) -> bool:
    return bool(gmsh.model.getType(dim, tag).startswith("Discrete"))


def enclose() -> None:
    """Add the volume that all the surfaces bound."""
    geo = gmsh.model.geo
    geo.addVolume([geo.addSurfaceLoop([tag for _, tag in gmsh.model.getEntities(2)])])
    geo.synchronize()


def parametrise() -> None:
    """Cut a model's surfaces, all of triangles, into patches that can be meshed anew."""
    model, geo = gmsh.model, gmsh.model.geo
    model.mesh.removeDuplicateNodes()
    bounds = {tag: set(map(abs, model.getAdjacencies(3, tag)[1])) for _, tag in model.getEntities(3)}
    for faces in bounds.values():
        _check_closed(faces)
    before = {tag: set(_corners(tag)) for _, tag in model.getEntities(2)}
    model.mesh.classifySurfaces(CREASE, True, True, pi)
    model.mesh.createGeometry()

    def origin(patch: int) -> int:
        nodes = set(_corners(patch))
        return max(before, key=lambda face: len(before[face] & nodes))

    origins = {tag: origin(tag) for _, tag in model.getEntities(2)}
    geo.remove([(3, tag) for tag in bounds])
    for tag, faces in bounds.items():
        geo.addVolume([geo.addSurfaceLoop([x for x, face in origins.items() if face in faces])], tag)
    geo.synchronize()


def _corners(surface: int) -> Array:
    return gmsh.model.mesh.getElementsByType(2, surface)[1]


def _check_closed(surfaces: set[int]) -> None:
    triangles = np.concatenate([_corners(tag) for tag in surfaces])
    ends = np.sort(triangles.reshape(-1, 3)[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges, counts = np.unique(ends, axis=0, return_counts=True)
    if len(loose := edges[counts != 2]):
        raise InputError(
            f"The body's surface is not closed: {len(loose):,} edges do not join two triangles, as at "
            f"{show(coordinates(loose[0]).mean(0))}. Repair it, or export it again."
        )
