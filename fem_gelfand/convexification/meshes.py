"""The meshes of stage 1. On all of them the prism's lower corner is at the origin, and its length is 1."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import (
    CellType,
    Mesh,
    compute_midpoints,
    create_box,
    create_geometry,
    create_mesh,
    create_rectangle,
    exterior_facet_indices,
)
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.convexification.coverage import ON_PRISM
from fem_gelfand.fem.ball import ball
from fem_gelfand.fem.body_cells import cells_of
from fem_gelfand.fem.sensors import locate
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.problem.checks import show
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.runtime.parallel import total

MeshLike: TypeAlias = str | os.PathLike | Mesh
"""A gmsh geometry or mesh by its path, or a DOLFINx mesh."""

GROWTH = {2: 0.3, 3: 0.6}
"""By dimension: outside the prism, cells are wider by this times their distance from it."""
COARSER = {2: 1.0, 3: 2.0}
"""By dimension: the width of a simplex in the prism over that of the box's cells. LU factors limit it."""


def box_mesh(sides: Array, cells: Sequence[int], comm: MPI.Comm) -> Mesh:
    if len(sides) == 2:
        return create_rectangle(comm, [0 * sides, sides], cells, CellType.quadrilateral)
    return create_box(comm, [0 * sides, sides], cells, CellType.hexahedron)


def ball_mesh(prism: Prism, sensors: Array, duration: float, nodes: int, comm: MPI.Comm) -> Mesh:
    """A ball that reaches two diffusion lengths beyond the prism and the sensors."""
    reach = np.linalg.norm(np.r_[sensors, [prism.upper]] - prism.upper / 2, axis=1).max()
    size = COARSER[prism.dim] / (nodes - 1)
    return ball(prism, reach + max(2 * np.sqrt(duration), 1), size, GROWTH[prism.dim], comm)


def users_mesh(given: MeshLike, prism: Prism, nodes: int, comm: MPI.Comm) -> Mesh:
    """As a DOLFINx mesh. Both it and `prism` are in the data's coordinates. Collective."""
    if isinstance(given, str | os.PathLike):
        return _read(Path(given), prism, nodes, comm)
    if not isinstance(given, Mesh):
        raise InputError(f"`mesh` is a {type(given).__name__}. Give a gmsh file's path, or a DOLFINx mesh.")
    if (given.topology.dim, given.geometry.dim) != (prism.dim, prism.dim):
        raise InputError(
            f"The mesh has {given.topology.dim}-D cells in {given.geometry.dim}-D. "
            f"Give a {prism.dim}-D one, as the record is."
        )
    if MPI.Comm.Compare(given.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The mesh is on other ranks than `comm`. Give the mesh's communicator, or none.")
    return given


def mapped(mesh: Mesh, origin: Array, length: float) -> Mesh:
    """The same cells, counted from `origin` in units of `length`. Its spaces number their nodes alike."""
    old, element = mesh.geometry, mesh.ufl_domain().ufl_coordinate_element()
    x = (old.x[:, : old.dim].astype(float) - origin) / length
    shapes = fem.coordinate_element(element.basix_element)
    new = create_geometry(old.index_map(), old.dofmaps[0], shapes, x, old.input_global_indices)
    return Mesh(
        cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, new._cpp_object), ufl.Mesh(element)
    )


def is_prism(mesh: Mesh, prism: Prism) -> bool:
    """Whether a mesh that holds the prism holds nothing else. Collective."""
    return all(mesh.comm.allgather((prism.distance(mesh.geometry.x[:, : prism.dim]) < ON_PRISM).all()))


def check_holds(mesh: Mesh, prism: Prism, sensors: Array, cells: Sequence[int]) -> None:
    """Refuse a mesh that misses a sensor or a node of a grid on `prism`, which is in the data's units."""
    grid = grid_points(Prism(0 * prism.sides, prism.sides / prism.length).nodes(cells))
    for what, points in (("the prism's point", grid), ("the sensor at", sensors)):
        found = total(mesh.comm, np.bincount(locate(mesh, points)[0], minlength=len(points)))
        if not found.all():
            raise InputError(
                f"The mesh misses {what} {show(prism.lower + prism.length * points[found.argmin()])}. "
                "Give one that holds the prism and the sensors, in the data's coordinates."
            )


def too_tight(mesh: Mesh, prism: Prism, duration: float) -> tuple[str, ...]:
    """A warning, if the boundary is within a diffusion length of `prism`, which is in the data's units."""
    facet = prism.dim - 1
    mesh.topology.create_connectivity(facet, prism.dim)
    middles = compute_midpoints(mesh, facet, exterior_facet_indices(mesh.topology))[:, : prism.dim]
    distances = prism.dimensionless(prism.lower).distance(middles)
    if (room := min(mesh.comm.allgather(distances.min(initial=np.inf)))) >= np.sqrt(duration):
        return ()
    return (
        f"The mesh ends {room * prism.length:.3g} from the prism, and what its boundary reflects will "
        f"distort a. Let it reach {2 * np.sqrt(duration) * prism.length:.3g} beyond it and the sensors.",
    )


def _read(path: Path, prism: Prism, nodes: int, comm: MPI.Comm) -> Mesh:
    """A geometry gets the cell sizes of `ball_mesh`."""
    dim, width = prism.dim, COARSER[prism.dim] * prism.length / (nodes - 1)
    corners, unbinding = np.array([prism.lower, prism.upper]), 10 * prism.length
    grading = Grading(corners, prism, prism, unbinding, width, width, GROWTH[dim] / 2)
    try:
        cells = cells_of(path, grading, comm)
    except InputError as error:
        raise InputError(f"`mesh` cannot be used. {error}") from None
    variant, mine = basix.LagrangeVariant[cells.variant], slice(0 if comm.rank else None)
    element = basix.ufl.element("Lagrange", cells.shape, cells.degree, variant, shape=(dim,))
    return create_mesh(comm, cells.cells[mine], ufl.Mesh(element), cells.nodes[mine])
