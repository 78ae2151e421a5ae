"""The cells and the physical groups of gmsh's current model. For the child process."""

import re
from dataclasses import replace
from pathlib import Path

import basix
import gmsh
import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing.cells import SHAPES, Cells, check_dimension, check_shape, in_plane

Groups = dict[int, list[int]]
"""The entities of the top dimension that make the body, each with the numbers of its physical groups."""


def groups(dim: int) -> Groups:
    """The entities in physical groups or, if there is none, all."""
    tags = [tag for _, tag in gmsh.model.getEntities(dim)]
    # A negative number only reverses the entity.
    found = {tag: [abs(int(x)) for x in gmsh.model.getPhysicalGroupsForEntity(dim, tag)] for tag in tags}
    return {tag: numbers for tag, numbers in found.items() if numbers} or {tag: [0] for tag in tags}


def names(dim: int) -> dict[int, str]:
    found = {
        number: gmsh.model.getPhysicalName(dim, number) for _, number in gmsh.model.getPhysicalGroups(dim)
    }
    return {number: name for number, name in found.items() if name}


def saved(file: Path, dim: int) -> Cells:
    """The mesh in a .msh file."""
    with file.open("rb") as stream:
        by_cell = not re.search(rb"\$MeshFormat\s+[3-9]", stream.read(2**16))
    # Before version 3 each cell states its group, but gmsh keeps groups by entity, and many tools write all
    # cells in one. So the groups are read as entities.
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_cell)
    gmsh.merge(str(file))
    if gmsh.model.getDimension() > dim or len(gmsh.model.mesh.getElementTypes(dim - 1)) == 0:
        check_dimension(max(gmsh.model.getDimension(), dim), dim)
    every = [tag for _, tag in gmsh.model.getEntities(dim)]
    chosen = groups(dim)
    if by_cell:
        # A partition's entity is the child of its group's.
        numbers = {tag: tag if (parent := gmsh.model.getParent(dim, tag)[1]) < 0 else parent for tag in every}
        chosen = {tag: [number] for tag, number in numbers.items() if number or not any(numbers.values())}
    cells = extract(chosen, dim)
    named = {int(number): gmsh.model.getPhysicalName(dim, number) for number in np.unique(cells.labels)}
    others = [tag for tag in every if tag not in chosen and "Ghost" not in gmsh.model.getType(dim, tag)]
    left_out = sum(len(tags) for tag in others for tags in gmsh.model.mesh.getElements(dim, tag)[1])
    warning = f"{left_out:,} cells of the mesh are in no physical group, so they are left out of the body."
    return replace(cells, names={n: x for n, x in named.items() if x}, warnings=(warning,) * bool(left_out))


def extract(chosen: Groups, dim: int) -> Cells:
    """With a cell listed once for each of its groups."""
    kinds, members, labels = set(), [], []
    for tag, numbers in chosen.items():
        for kind, tags, nodes in zip(*gmsh.model.mesh.getElements(dim, tag), strict=True):
            kinds.add(int(kind))
            members += [nodes.reshape(len(tags), -1)] * len(numbers)
            labels += [np.full(len(tags), number) for number in numbers]
    if not kinds:
        raise InputError(
            f"The body is empty: it has no {dim}-D cells. Mesh it in {dim}-D, and save them all."
        )
    if len(kinds) > 1:
        raise InputError("The body's mesh mixes kinds of cell. Mesh it with triangles or tetrahedra alone.")
    used, cells = np.unique(np.vstack(members), return_inverse=True)
    nodes, cells, shape, degree = _lagrange(kinds.pop(), in_plane(coordinates(used), dim), cells)
    return Cells(nodes, cells, np.concatenate(labels), shape, degree)


def coordinates(nodes: Array) -> Array:
    """(..., 3) of the nodes with these tags."""
    tags, x, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    return x.reshape(-1, 3)[order[np.searchsorted(tags, nodes, sorter=order)]]


def _lagrange(kind: int, nodes: Array, cells: Array) -> tuple[Array, Array, str, int]:
    """gmsh's cells as DOLFINx's. Serendipity cells gain their inner nodes, and keep their shape."""
    name, dim, degree, count, places, _ = gmsh.model.mesh.getElementProperties(kind)
    check_shape(shape := name.split()[0].lower(), dim)
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant.equispaced
    )
    wanted = element.points if shape == SHAPES[dim][0] else 2 * element.points - 1
    if count == len(wanted):
        order = abs(wanted[:, None] - places.reshape(count, dim)).sum(-1).argmin(1)
        return nodes, cells[:, order], shape, degree
    at = np.pad(wanted, ((0, 0), (0, 3 - dim))).ravel()
    x = gmsh.model.mesh.getBasisFunctions(kind, at, "Lagrange")[1].reshape(-1, count) @ nodes[cells]
    return x.reshape(-1, dim), np.arange(x.size // dim).reshape(len(x), -1), shape, degree
