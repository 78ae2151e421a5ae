"""A bounded body with its fibres: the sources and the sensors."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem import body_cells
from fem_gelfand.fem.sensors import in_space, locate, pull_back, push_forward
from fem_gelfand.problem.checks import show
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.runtime.parallel import on_root

BodyLike: TypeAlias = str | os.PathLike | Mesh
"""A gmsh geometry or mesh by its path, or a DOLFINx mesh."""

SLACK = 0.01
"""How far a fibre may lie outside the body through rounding, in units of the prism's length."""
SAGITTA = 1 / 8
"""A facet no longer than the radius of curvature lies within this share of its length from the surface."""
UNITS = (10, 25.4, 100, 1000)
"""The ratios of units of length that are tried on a body that seems too large."""
LARGEST = 300
"""The greatest believable ratio of a body's size to that of the box and the fibres."""


@dataclass(frozen=True, eq=False)
class Grading:
    """The size of the cells of our meshes, in the user's units.

    Attributes:
        at_fibres: At the `fibres` (F, n).
        in_box: At most, in the `box`, where a varies.
        in_span: At most, in the `span` of the box and the fibres, which the light crosses.
        growth: Cells grow by this times their distance from a fibre, and twice as fast outside the boxes.
    """

    fibres: Array
    box: Prism
    span: Prism
    at_fibres: float
    in_box: float
    in_span: float
    growth: float

    def __call__(self, point: Array) -> float:
        size = self.at_fibres + self.growth * np.sqrt(((self.fibres - point) ** 2).sum(1).min())
        for region, within in (self.box, self.in_box), (self.span, self.in_span):
            size = min(size, within + 2 * self.growth * max(float(region.distance(point)), 0))
        return float(size)

    def foresee(self, lower: Array, upper: Array) -> float:
        """The integral of size⁻ⁿ over a body with these corners, roughly, if they suit the record."""
        _check_extent(Prism(lower, upper), self)
        sides = np.minimum(upper, self.span.upper) - np.maximum(lower, self.span.lower)
        # Around a fibre on the surface, each e-fold of the size has a half shell of so many cubes.
        shell = (len(sides) - 1) * np.pi / self.growth ** len(sides)
        graded = len(self.fibres) * shell * max(np.log(self.in_span / self.at_fibres) - 1.5, 0)
        return float(np.prod(sides.clip(0) / self.in_span) + graded)


@dataclass(frozen=True, eq=False)
class Body:
    """Every rank holds all of it. Coordinates count from `origin`, in units of `length`.

    Attributes:
        sources: (S, n), in or on the mesh.
        points: (P, n), likewise.
        moved: How far the fibre that lay farthest outside was moved.
        ours: Whether we meshed it.
    """

    mesh: Mesh
    sources: Array
    points: Array
    origin: Array
    length: float
    moved: float
    ours: bool
    projected: float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def cell_count(self) -> int:
        return len(self.mesh.geometry.dofmaps[0])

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
        nodes = entities_to_geometry(self.mesh, dim - 1, _surface_facets(self.mesh))
        if self.mesh.topology.cell_name() == "hexahedron":
            nodes = np.r_[nodes[:, :3], nodes[:, 3:0:-1]]
        used, facets = np.unique(nodes[:, :dim], return_inverse=True)
        return self.origin + self.length * self.mesh.geometry.x[used, :dim], facets.reshape(-1, dim)

    def touches_surface(self) -> Array:
        """For each cell."""
        nodes = entities_to_geometry(self.mesh, len(self.origin) - 1, _surface_facets(self.mesh))
        return np.isin(self.mesh.geometry.dofmaps[0], nodes).any(1)

    def digest(self) -> str:
        """The same for the same mesh, however its nodes are numbered."""
        nodes = np.sort(self.mesh.geometry.x.round(9) + 0.0, axis=0)
        return hashlib.sha256(nodes.tobytes() + str(self.cell_count).encode()).hexdigest()


def load_body(body: BodyLike, sources: Array, points: Array, grading: Grading, comm: MPI.Comm) -> Body:
    """Read or mesh a body, and put the fibres in it. The arguments are in the user's units. Collective."""
    dim, origin, length = grading.box.dim, sources[0], grading.box.length
    if isinstance(body, Mesh):
        cells, ours = body_cells.gathered(body, dim), False
    elif isinstance(body, str | os.PathLike):
        path = Path(body)
        cells = on_root(comm, lambda: body_cells.read(path, dim, grading, grading.foresee))
        ours = path.suffix.lower() != body_cells.MESH
    else:
        raise InputError(f"`body` is a {type(body).__name__}. Give a gmsh file's path, or a DOLFINx mesh.")
    extent = Prism(cells.nodes.min(0), cells.nodes.max(0))
    _check_extent(extent, grading)
    mesh, fibres = cells.mesh(origin, length), np.r_[sources, points]
    _check_cells(mesh)
    wanted = (fibres - origin) / length
    placed, allowed = _placed(mesh, wanted)
    gaps = np.linalg.norm(placed - wanted, axis=1)
    if (gaps > allowed).any():
        i = int((gaps / allowed).argmax())
        name = f"Source {i + 1}" if i < len(sources) else f"Sensor {i - len(sources) + 1}"
        raise InputError(
            f"{name}, at {show(fibres[i])}, lies {gaps[i] * length:.3g} outside the body, which spans "
            f"{show(extent.lower)} to {show(extent.upper)}. Give both the same units and coordinates."
        )
    _check_units(mesh, points / length, origin / length)
    return Body(mesh, placed[: len(sources)], placed[len(sources) :], origin, length, gaps.max(), ours)


def _check_extent(body: Prism, grading: Grading) -> None:
    size, span = body.sides.max(), grading.span
    if not np.ptp(grading.fibres, axis=0).max() / 4 < size < LARGEST * span.sides.max():
        raise InputError(
            f"The body spans {show(body.lower)} to {show(body.upper)}, but the box and the fibres span "
            f"{show(span.lower)} to {show(span.upper)}. Give both the same units and coordinates."
        )


def _check_cells(mesh: Mesh) -> None:
    cells, dim = np.arange(len(mesh.geometry.dofmaps[0])), mesh.geometry.dim
    slopes = push_forward(mesh, cells, np.full((len(cells), dim), 1 / (dim + 1)))[1]
    if flat := int((abs(np.linalg.det(slopes)) <= 1e-12 * abs(slopes).max((1, 2)) ** dim).sum()):
        raise InputError(f"{flat} of the body's cells are flat, with no area or volume. Mesh it again.")


def _check_units(mesh: Mesh, points: Array, origin: Array) -> None:
    """Sensors may all lie deep inside, but not if a change of unit would put them all on the surface."""

    def on_surface(factor: float) -> Array:
        gaps = np.linalg.norm(_to_surface(mesh, factor * points - origin)[0], axis=1)
        return gaps < 5 * SLACK * factor

    if not on_surface(1).any():
        for factor in UNITS:
            if on_surface(factor).all():
                raise InputError(
                    f"The sensors lie deep in the body, but on its surface if it were {factor:g} "
                    "times smaller. Give the body in the record's units."
                )


def _placed(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """The points, with those outside moved onto the surface; and how far each may be moved."""
    steps, cells = _to_surface(mesh, points)
    outside = np.setdiff1d(np.arange(len(points)), locate(mesh, points)[0])
    placed = points.copy()
    if len(outside):
        # The step ends on a straight facet, but under a curved one, where the point is the better start.
        behind, starts = cells[outside], (points[outside], (points + steps)[outside])
        ends = np.array([push_forward(mesh, behind, pull_back(mesh, behind, x)[0])[0] for x in starts])
        nearer = np.linalg.norm(ends - points[outside], axis=-1).argmin(0)
        placed[outside] = ends[nearer, np.arange(len(outside))]
    flat = mesh.ufl_domain().ufl_coordinate_element().degree == 1
    return placed, SLACK + flat * SAGITTA * mesh.h(mesh.topology.dim, cells)


def _to_surface(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """The steps (P, n) from points to the nearest facet of the surface, and the cell (P,) behind it."""
    dim, facets, x = mesh.topology.dim, _surface_facets(mesh), in_space(points)
    tree = geometry.bb_tree(mesh, dim - 1, entities=facets)
    nearest = geometry.compute_closest_entity(
        tree, geometry.create_midpoint_tree(mesh, dim - 1, facets), mesh, x
    )
    corners = mesh.geometry.x[entities_to_geometry(mesh, dim - 1, nearest)]
    steps = [geometry.compute_distance_gjk(facet, point) for facet, point in zip(corners, x, strict=True)]
    behind = mesh.topology.connectivity(dim - 1, dim)
    return np.array(steps)[:, :dim], behind.array[behind.offsets[nearest]]


def _surface_facets(mesh: Mesh) -> Array:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)
