"""A body's mesh as plain arrays: from a gmsh geometry, a gmsh mesh or a DOLFINx mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx.io.gmsh import cell_perm_array, ufl_mesh
from dolfinx.mesh import Mesh, create_mesh, to_type
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.gmsh_session import gmsh_session
from fem_gelfand.runtime.parallel import joined

GEOMETRIES, MESH = (".geo", ".step", ".stp", ".brep"), ".msh"
SHAPES = {2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}
MOST_CELLS = {2: 200_000, 3: 300_000}
"""Each rank factorises the whole body. At these counts that takes 2 to 4 GB."""
CELLS_IN_A_CUBE = {2: 2.3, 3: 4.7}
"""How many simplices of a given size gmsh puts in a square or a cube of that side."""
CELLS_IN_A_TURN = {2: 24, 3: 12}
"""On a curved surface. Quadratic cells then follow it to 1e-5 and 2e-4 of its radius."""
FOLDED = 0.05
"""The ratio of the least Jacobian of a curved cell to its straight one's, below which it is not curved."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Lagrange cells of one shape and degree, in DOLFINx's order of nodes.

    Attributes:
        nodes: (N, n).
        cells: (C, nodes of a cell).
        variant: Where the nodes lie in a cell of degree 3 or more: a value of `basix.LagrangeVariant`.
    """

    nodes: Array
    cells: Array
    shape: str
    degree: int
    variant: int = int(basix.LagrangeVariant.equispaced)

    def mesh(self, origin: Array, length: float) -> Mesh:
        """The whole mesh, on this rank alone, counted from `origin` in units of `length`."""
        variant = basix.LagrangeVariant(self.variant)
        element = basix.ufl.element("Lagrange", self.shape, self.degree, variant, shape=origin.shape)
        return create_mesh(MPI.COMM_SELF, self.cells, ufl.Mesh(element), (self.nodes - origin) / length)


def gathered(mesh: Mesh, dim: int) -> Cells:
    """A DOLFINx mesh, on every rank of its communicator."""
    _check_dimension(mesh.topology.dim, dim)
    _check_shape(mesh.topology.cell_name(), dim)
    counts, geometry = mesh.topology.index_map(dim), mesh.geometry
    _check_count(counts.size_global, dim)
    numbers, owned = geometry.index_map(), geometry.dofmaps[0][: counts.size_local]
    cells = numbers.local_to_global(owned.ravel()).reshape(owned.shape)
    nodes = joined(mesh.comm, geometry.x[: numbers.size_local].astype(float))
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return Cells(
        _in_plane(nodes, dim),
        joined(mesh.comm, cells),
        mesh.topology.cell_name(),
        element.degree,
        int(element.lagrange_variant),
    )


def read(
    path: Path, dim: int, size: Callable[[Array], float], foresee: Callable[[Array, Array], float]
) -> Cells:
    """The mesh in a file, or ours of the geometry in it. Not collective.

    Args:
        size: The size of the cells that we make at a point (n,).
        foresee: From the corners of a geometry's bounding box to the integral of size⁻ⁿ over it, roughly.
            It may refuse them.
    """
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"The body {path} does not exist. Give the path of a gmsh geometry or mesh.")
    if suffix not in (*GEOMETRIES, MESH):
        raise InputError(
            f"The body {path} is not a {', '.join(GEOMETRIES)} or {MESH} file. Convert it to one."
        )
    with gmsh_session() as gmsh:
        try:
            # gmsh runs as a script whatever it does not recognise.
            if suffix == MESH and not _begins_as_mesh(path):
                raise InputError(f"The body {path} cannot be read: it is empty or not a gmsh mesh.")
            gmsh.merge(str(path))
            if not gmsh.model.getEntities():
                raise InputError(f"The body {path} is empty. Give it a surface in 2-D, or a volume in 3-D.")
            _check_dimension(gmsh.model.getDimension(), dim)
            if suffix != MESH:
                _generate(gmsh, dim, size, foresee)
            return _extract(gmsh, dim)
        except Exception as error:
            if type(error) is not Exception and not isinstance(error, OSError):  # gmsh raises the bare class.
                raise
            raise InputError(
                f"The body {path} cannot be read or meshed: {error}. Check it in gmsh."
            ) from None


def _begins_as_mesh(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(64).startswith((b"$MeshFormat", b"$NOD", b"$Comments"))


def _generate(
    gmsh: ModuleType, dim: int, size: Callable[[Array], float], foresee: Callable[[Array, Array], float]
) -> None:
    model, mesher = gmsh.model, gmsh.model.mesh
    if len(model.occ.getEntities(dim)) > 1:
        model.occ.removeAllDuplicates()  # Parts that touch must share their faces, or nothing flows across.
        model.occ.synchronize()
    corners = _in_plane(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), dim)
    _check_count(CELLS_IN_A_CUBE[dim] * foresee(*corners), dim, "would need about")

    # The sizes are ours, whatever the file asks for.
    mesher.clear()
    mesher.removeConstraints()
    for field in mesher.field.list():
        mesher.field.remove(field)
    options = {"MeshSizeMin": 0, "MeshSizeMax": 1e22, "MeshSizeFactor": 1, "MeshSizeFromPoints": 0}
    options |= {"MeshSizeExtendFromBoundary": 0, "MeshSizeFromCurvature": CELLS_IN_A_TURN[dim]}
    options |= {
        "RecombineAll": 0,
        "SubdivisionAlgorithm": 0,
        "ElementOrder": 1,
        "LcIntegrationPrecision": 1e-3,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    mesher.setSizeCallback(lambda _, __, x, y, z, bent: min(bent, size(np.array([x, y, z][:dim]))))
    for level in range(1, dim + 1):
        mesher.generate(level)
        # Each edge or face carries a cell at least, so fine detail is refused before the costly step.
        _check_count(sum(map(len, mesher.getElements(level)[1])), dim, "would need at least")

    if any(model.getType(*x) not in ("Line", "Plane") for x in model.getEntities(dim - 1)):
        _curve(mesher, dim)


def _curve(mesher: Any, dim: int) -> None:
    """Make the cells quadratic, but leave straight those that would fold."""
    mesher.setOrder(2)
    _, (tags,), (nodes,) = mesher.getElements(dim)
    cells, edges = nodes.reshape(len(tags), -1), [(0, 1), (1, 2), (2, 0), (0, 3), (2, 3), (1, 3)]
    # Straightening a cell bends its neighbours anew. Each round straightens an edge at least.
    while len(folded := cells[mesher.getElementQualities(tags, "minSJ") < FOLDED]):
        moved = 0.0
        for cell in folded:
            x = np.array([mesher.getNode(node)[0] for node in cell])
            for node, before, ends in zip(cell[dim + 1 :], x[dim + 1 :], edges, strict=False):
                mesher.setNode(node, middle := x[list(ends)].mean(0), [])
                moved += abs(middle - before).sum()
        if not moved:
            break


def _extract(gmsh: ModuleType, dim: int) -> Cells:
    kinds, _, members = gmsh.model.mesh.getElements(dim)
    if not len(kinds):
        raise InputError(
            f"The body is empty: it has no {dim}-D cells. Mesh it in {dim}-D, and save them all."
        )
    if len(kinds) > 1:
        raise InputError("The body's mesh mixes kinds of cell. Mesh it with triangles or tetrahedra alone.")
    name, _, degree, count, *_ = gmsh.model.mesh.getElementProperties(kinds[0])
    try:
        shape = ufl_mesh(kinds[0], dim, float).ufl_cell().cellname
    except KeyError:
        shape = name
    _check_shape(shape, dim)
    _check_count(len(members[0]) // count, dim)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(members[0], return_inverse=True)
    order = np.argsort(tags)
    nodes = coordinates.reshape(-1, 3)[order[np.searchsorted(tags, used, sorter=order)]]
    cells = cells.reshape(-1, count)[:, cell_perm_array(to_type(shape), count)]
    return Cells(_in_plane(nodes, dim), np.ascontiguousarray(cells, np.int64), shape, degree)


def _in_plane(nodes: Array, dim: int) -> Array:
    if not np.isfinite(nodes).all():
        raise InputError("The body has coordinates that are not finite. Export it again.")
    if dim == 2 and np.ptp(nodes[:, 2]) > 1e-4 * np.ptp(nodes, axis=0).max():
        raise InputError(
            "The body is a surface in 3-D, but the record is 2-D. Put it in the plane of x1 and x2."
        )
    return nodes[:, :dim].copy()


def _check_dimension(found: int, dim: int) -> None:
    if found != dim:
        raise InputError(
            f"The body has dimension {found}, but the record is {dim}-D. "
            f"Give a {'surface' if dim == 2 else 'volume'}."
        )


def _check_shape(shape: str, dim: int) -> None:
    if shape not in SHAPES[dim]:
        raise InputError(f"The body's cells are of the kind {shape}. Give {' or '.join(SHAPES[dim])} cells.")


def _check_count(count: float, dim: int, verb: str = "has") -> None:
    if count > MOST_CELLS[dim]:
        raise InputError(
            f"The body {verb} {count:,.0f} cells, over the limit of {MOST_CELLS[dim]:,} in {dim}-D. "
            "Check its units, leave out fine detail, shrink the box, or give a coarser mesh."
        )
