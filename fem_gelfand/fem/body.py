"""A bounded body with its fibres: the sources and the sensors."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, meshtags
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem import body_surface
from fem_gelfand.fem.body_cells import cells_of, mesh_of
from fem_gelfand.fem.body_fibres import Fibres
from fem_gelfand.fem.sensors import locate, push_forward
from fem_gelfand.meshing.cells import SHAPES, Cells
from fem_gelfand.meshing.conformity import JOIN, overlap
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.problem.checks import show
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.problem.projected import Projected

BodyLike: TypeAlias = str | os.PathLike | Mesh | tuple[Any, ...] | Projected
"""A file; a DOLFINx mesh or (mesh, cell tags, names); (nodes, cells, labels, names); or one `Projected`."""


@dataclass(frozen=True, eq=False)
class Body:
    """Every rank holds all of it. Coordinates count from `origin`, in units of `length`.

    Attributes:
        sources: (S, n), in or on the mesh.
        points: (P, n), likewise.
        moved: How far the fibre that lay farthest outside was moved.
        ours: Whether we meshed it.
        labels: (C,): the number of the physical group of each of `mesh`'s cells, or 0 if it has none.
            Of a cell in several groups, it is the group of fewest cells.
        names: For each number in `labels`, in increasing order: the group's name, or else the number as text.
        projected: How far a fibre was moved at most, if the fibres were projected onto the surface.
    """

    mesh: Mesh
    sources: Array
    points: Array
    origin: Array
    length: float
    moved: float
    ours: bool
    labels: Array
    names: Mapping[int, str]
    projected: float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def cell_count(self) -> int:
        return len(self.mesh.geometry.dofmaps[0])

    def cell_tags(self) -> MeshTags:
        """`labels`, as the `subdomain_data` of a UFL measure."""
        cells = np.arange(self.cell_count, dtype=np.int32)
        return meshtags(self.mesh, len(self.origin), cells, self.labels.astype(np.int32))

    def contains(self, points: Array) -> Array:
        """For dimensionless points (..., n)."""
        flat = points.reshape(-1, points.shape[-1])
        return np.bincount(locate(self.mesh, flat)[0], minlength=len(flat)).reshape(points.shape[:-1]) > 0

    def inside(self, prism: Prism, cells: tuple[int, ...]) -> Array:
        """Which cells of a grid on a dimensionless prism have their centres in the body."""
        inside = self.contains(grid_points(prism.centres(cells))).reshape(cells)
        if not inside.any():
            raise InputError(
                "The box between `lower` and `upper` misses the body. Give one that overlaps it."
            )
        return inside

    def surface(self) -> tuple[Array, Array]:
        """Its vertices (V, n), in the user's coordinates, and its segments or triangles (F, n)."""
        dim = len(self.origin)
        nodes = entities_to_geometry(self.mesh, dim - 1, body_surface.facets(self.mesh))
        if self.mesh.topology.cell_name() == "hexahedron":
            nodes = np.r_[nodes[:, :3], nodes[:, 3:0:-1]]
        used, facets = np.unique(nodes[:, :dim], return_inverse=True)
        return self.origin + self.length * self.mesh.geometry.x[used, :dim], facets.reshape(-1, dim)

    def digest(self) -> str:
        """The same for the same mesh, however its nodes are numbered. Projected fibres count too."""
        nodes = np.sort(self.mesh.geometry.x.round(9) + 0.0, axis=0)
        fibres = (np.r_[self.sources, self.points].round(9) + 0.0).tobytes() if self.projected else b""
        return hashlib.sha256(nodes.tobytes() + str(self.cell_count).encode() + fibres).hexdigest()


def load_body(body: BodyLike, sources: Array, points: Array, grading: Grading, comm: MPI.Comm) -> Body:
    """Read or mesh a body, and put the fibres in it. The arguments are in the user's units. Collective."""
    if not isinstance(body, Projected):
        return _fitted(cells_of(body, grading, comm), sources, points, grading, None)
    found = _fitted(cells_of(body.body, grading, comm), sources, points, grading, body.source_depth)
    if not found.ours:
        return found
    # The mesh must be fine where the fibres end up.
    grading = replace(grading, fibres=found.origin + found.length * np.r_[found.sources, found.points])
    return _fitted(cells_of(body.body, grading, comm), sources, points, grading, body.source_depth)


def _fitted(cells: Cells, sources: Array, points: Array, grading: Grading, depth: float | None) -> Body:
    """`depth` is that of the sources, if the fibres are projected."""
    origin, length = sources[0], grading.box.length
    grading.check_extent(Prism(cells.nodes.min(0), cells.nodes.max(0)))
    mesh = mesh_of(cells, origin, length)
    _check_mesh(mesh, origin, length)
    fibres = Fibres(mesh, (np.r_[sources, points] - origin) / length, len(sources), origin, length)
    try:
        placed = fibres.placed() if depth is None else fibres.projected(depth)
    except InputError as error:
        raise InputError(" ".join([str(error), *cells.warnings])) from None
    farthest = float(np.linalg.norm(placed - fibres.places, axis=1).max())
    return Body(
        mesh,
        placed[: len(sources)],
        placed[len(sources) :],
        origin,
        length,
        moved=farthest if depth is None else 0.0,
        ours=cells.ours,
        labels=cells.labels[mesh.topology.original_cell_index],
        names={number: cells.names.get(number, str(number)) for number in np.unique(cells.labels).tolist()},
        projected=0.0 if depth is None else farthest,
        warnings=cells.warnings + (fibres.warnings() if depth is None else ()),
    )


def _check_mesh(mesh: Mesh, origin: Array, length: float) -> None:
    """What the corners alone do not show: a cell that folds over, and a surface inside the body."""
    cells, dim = np.arange(len(mesh.geometry.dofmaps[0])), len(origin)
    simplex = mesh.topology.cell_name() == SHAPES[dim][0]
    if not simplex or mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        # The Jacobian must keep its sign over the points of a Gauss rule.
        rule = basix.make_quadrature(basix.CellType[mesh.topology.cell_name()], 2)[0]
        maps = [push_forward(mesh, cells, np.tile(X, (len(cells), 1))) for X in rule]
        signs = np.sign([np.linalg.det(slopes) for _, slopes in maps])
        if (folded := abs(signs.sum(0)) < len(rule)).any():
            raise overlap(origin + length * maps[0][0][folded.argmax()])
    if len(places := origin + length * body_surface.buried(mesh)):
        raise InputError(
            f"The body has overlapping parts, or parts that touch without sharing nodes, "
            f"near {show(places[0])}. {JOIN}"
        )
