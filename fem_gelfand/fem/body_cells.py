"""From whatever names a body to its cells, and from those to a DOLFINx mesh."""

import os
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags, create_mesh
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing import files
from fem_gelfand.meshing.arrays import checked_names, from_arrays
from fem_gelfand.meshing.cells import Cells, check_count, check_dimension, check_shape, in_plane
from fem_gelfand.meshing.conformity import conforming
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.runtime.parallel import joined, on_root


def cells_of(body: Any, grading: Grading, comm: MPI.Comm) -> Cells:
    """Conforming, and on every rank. Collective."""
    dim = grading.box.dim
    if isinstance(body, str | os.PathLike):
        return on_root(comm, lambda: conforming(files.read(Path(body), grading)))
    if isinstance(body, MeshData):
        names = {group.tag: name for name, group in body.physical_groups.items() if group.dim == dim}
        body = body.mesh, body.cell_tags, names
    parts = tuple(body) if isinstance(body, tuple | list) else (body,)
    if 1 <= len(parts) <= 3 and isinstance(parts[0], Mesh):
        return conforming(_gathered(dim, *parts))
    if 2 <= len(parts) <= 4:
        return on_root(comm, lambda: conforming(from_arrays(dim, *parts)))
    raise InputError(
        f"`body` is a {type(body).__name__}. Give a file's path, a DOLFINx mesh, or (nodes, cells, labels)."
    )


def mesh_of(cells: Cells, origin: Array, length: float) -> Mesh:
    """The whole mesh, on this rank alone, counted from `origin` in units of `length`."""
    variant = basix.LagrangeVariant[cells.variant]
    element = basix.ufl.element("Lagrange", cells.shape, cells.degree, variant, shape=origin.shape)
    return create_mesh(MPI.COMM_SELF, cells.cells, ufl.Mesh(element), (cells.nodes - origin) / length)


def _gathered(dim: int, mesh: Mesh, tags: Any = None, names: Any = None) -> Cells:
    """A DOLFINx mesh, on every rank of its communicator."""
    check_dimension(mesh.topology.dim, dim)
    check_shape(mesh.topology.cell_name(), dim)
    counts, geometry = mesh.topology.index_map(dim), mesh.geometry
    check_count(counts.size_global, dim)
    labels = np.zeros(counts.size_local + counts.num_ghosts, np.int64)
    if tags is not None:
        if not isinstance(tags, MeshTags) or tags.dim != dim:
            raise InputError(
                "The body's labels are not tags of its cells. Give MeshTags of the top dimension."
            )
        labels[tags.indices] = tags.values
    numbers, owned = geometry.index_map(), geometry.dofmaps[0][: counts.size_local]
    cells = numbers.local_to_global(owned.ravel()).reshape(owned.shape)
    nodes = joined(mesh.comm, geometry.x[: numbers.size_local].astype(float))
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return Cells(
        in_plane(nodes, dim),
        joined(mesh.comm, cells),
        joined(mesh.comm, labels[: counts.size_local]),
        mesh.topology.cell_name(),
        element.degree,
        checked_names(names),
        element.lagrange_variant.name,
    )
