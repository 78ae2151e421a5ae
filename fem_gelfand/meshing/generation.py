"""Our mesh of the geometry in gmsh's current model. For the child process."""

from collections.abc import Mapping

import gmsh
import numpy as np

from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing import surfaces
from fem_gelfand.meshing.cells import check_count
from fem_gelfand.meshing.extraction import Groups
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.meshing.outlines import check_outlines

CELLS_IN_A_CUBE = {2: 2.3, 3: 4.7}
"""How many simplices of a given size gmsh puts in a square or a cube of that side."""
CELLS_IN_A_TURN = {2: 24, 3: 12}
"""On a curved surface. Quadratic cells then follow it to 1e-5 and 2e-4 of its radius."""
FOLDED = 0.05
"""The ratio of the least Jacobian of a curved cell to its straight one's, below which it is not curved."""
EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (2, 3), (1, 3))
"""The corners between which gmsh puts each further node of a quadratic simplex."""
OPTIONS = {
    "MeshSizeMin": 0,
    "MeshSizeMax": 1e22,
    "MeshSizeFactor": 1,
    "MeshSizeFromPoints": 0,
    "MeshSizeFromParametricPoints": 0,
    "MeshSizeExtendFromBoundary": 0,
    "MeshOnlyVisible": 0,
    "RecombineAll": 0,
    "Recombine3DAll": 0,
    "SubdivisionAlgorithm": 0,
    "ElementOrder": 1,
    "SecondOrderLinear": 0,
    "LcIntegrationPrecision": 1e-3,
}
"""The sizes and the kind of cell are ours, whatever the file asks for."""


def set_options(options: Mapping[str, float], prefix: str = "") -> None:
    for name, value in options.items():
        gmsh.option.setNumber(prefix + name, value)


def generate(groups: Groups, grading: Grading, scale: float) -> Groups:
    """Mesh these entities, and return them as they are once joined.

    Args:
        scale: The length in the record's units of the geometry's unit.
    """
    model, mesher, dim = gmsh.model, gmsh.model.mesh, grading.box.dim
    groups = _joined(groups, dim)
    _keep_only(groups, dim)
    discrete = [surfaces.is_discrete(*face) for face in model.getEntities(dim - 1)]
    if triangulated := dim == 3 and all(discrete):
        mesher.removeEmbedded(model.getEntities(3))
        _keep_only(groups, dim)
        surfaces.parametrise()
        _keep_only(groups, dim)
    corners = scale * np.reshape(model.getBoundingBox(-1, -1), (2, 3))[:, :dim]
    check_count(CELLS_IN_A_CUBE[dim] * grading.foresee(*corners), dim, "would need about")

    if not any(discrete):
        mesher.clear()
    mesher.removeConstraints()
    for field in mesher.field.list():
        mesher.field.remove(field)
    set_options(OPTIONS | {"MeshSizeFromCurvature": 0 if triangulated else CELLS_IN_A_TURN[dim]}, "Mesh.")
    mesher.setSizeCallback(
        lambda _, __, x, y, z, bent: min(bent, grading(scale * np.array([x, y, z][:dim])) / scale)
    )
    for level in range(1, dim + 1):
        mesher.generate(level)
        # Each edge or face carries a cell at least, so fine detail is refused before the costly step.
        check_count(sum(map(len, mesher.getElements(level)[1])), dim, "would need at least")
        if level == 1:
            check_outlines(dim, scale)
    if empty := [tag for tag in groups if not len(mesher.getElementTypes(dim, tag))]:
        raise InputError(
            f"gmsh made no cells in the body's {'surface' if dim == 2 else 'volume'} {empty[0]}. "
            "Check that its boundary is closed, and that it is not several unconnected or overlapping parts."
        )
    if any(model.getType(*x) not in ("Line", "Plane") for x in model.getEntities(dim - 1)):
        _curve(dim)
    return groups


def _joined(groups: Groups, dim: int) -> Groups:
    """Parts that touch must share their faces, or nothing flows across. Where they overlap, they are cut."""
    occ = gmsh.model.occ
    parts = [part for part in occ.getEntities(dim) if part[1] in groups]
    if len(parts) < 2:
        return groups
    joined = {tag: numbers for tag, numbers in groups.items() if (dim, tag) not in parts}
    for (_, tag), pieces in zip(parts, occ.fragment(parts, [])[1], strict=True):
        for _, piece in pieces:
            joined[piece] = joined.get(piece, []) + groups[tag]
    occ.synchronize()
    return dict(sorted(joined.items()))


def _keep_only(groups: Groups, dim: int) -> None:
    """Remove what is not the body or part of its boundary, such as a hole's tool."""
    model = gmsh.model
    needed = {(dim, tag) for tag in groups}
    for level in range(dim, -1, -1):
        here = [entity for entity in needed if entity[0] == level]
        model.removeEntities([entity for entity in model.getEntities(level) if entity not in needed])
        for entity in here if level else ():
            needed |= {(level - 1, abs(int(tag))) for tag in model.getAdjacencies(*entity)[1]}
            needed |= set(model.mesh.getEmbedded(*entity)) if level > 1 else set()


def _curve(dim: int) -> None:
    """Make the cells quadratic, but leave straight those that would fold."""
    mesher = gmsh.model.mesh
    mesher.setOrder(2)
    _, (tags,), (nodes,) = mesher.getElements(dim)
    cells = nodes.reshape(len(tags), -1)
    # Straightening a cell bends its neighbours anew. Each round straightens an edge at least.
    while len(folded := cells[mesher.getElementQualities(tags, "minSJ") < FOLDED]):
        moved = 0.0
        for cell in folded:
            x = np.array([mesher.getNode(node)[0] for node in cell])
            for node, before, ends in zip(cell[dim + 1 :], x[dim + 1 :], EDGES, strict=False):
                mesher.setNode(node, middle := x[list(ends)].mean(0), [])
                moved += abs(middle - before).sum()
        if not moved:
            break
