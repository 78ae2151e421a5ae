"""A graded simplex mesh of a disk or a ball around the prism, from the gmsh sources in meshes/."""

from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.gmsh_session import gmsh_session
from fem_gelfand.problem.prism import Prism
from fem_gelfand.runtime.parallel import on_root

# A wheel carries the checkout's meshes/ beside this file.
_CARRIED = Path(__file__).parent / "meshes"
SOURCES = _CARRIED if _CARRIED.is_dir() else Path(__file__).parents[2] / "meshes"


def ball(
    prism: Prism, radius: float, size: float, growth: float, comm: MPI.Comm, face: float | None = None
) -> Mesh:
    """A mesh with the prism's centre that contains its faces. It is the same on any number of ranks.

    Args:
        size: The width of the cells in the prism.
        growth: Cells outside are wider by this times their distance from the prism.
        face: Their width on the face of largest x1, if it is less than `size`.
    """
    dim = prism.dim
    numbers = {"radius": radius, "size": size, "growth": growth, "face": face or size}
    numbers |= {f"side{i + 1}": side for i, side in enumerate(prism.sides)}
    cells, nodes = on_root(comm, lambda: _generate(dim, numbers))
    if comm.rank:
        cells, nodes = cells[:0], nodes[:0]
    element = basix.ufl.element("Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    return create_mesh(comm, cells, ufl.Mesh(element), nodes + (prism.lower + prism.upper) / 2)


def affine_maps(mesh: Mesh, cells: Array) -> tuple[Array, Array]:
    """The origins (C, n) and edges (C, n, n) of simplices: x = origin + X @ edges."""
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
    return corners[:, 0], corners[:, 1:] - corners[:, :1]


def _generate(dim: int, numbers: dict[str, float]) -> tuple[Array, Array]:
    with gmsh_session() as gmsh:
        for name, number in numbers.items():
            gmsh.parser.setNumber(name, [number])
        gmsh.merge(str(SOURCES / ("disk.geo" if dim == 2 else "ball.geo")))
        gmsh.model.mesh.generate(dim)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        used, cells = np.unique(gmsh.model.mesh.getElements(dim)[2][0], return_inverse=True)
    nodes = np.empty((tags.max() + 1, dim))
    nodes[tags] = coordinates.reshape(-1, 3)[:, :dim]
    return cells.reshape(-1, dim + 1).astype(np.int64), nodes[used]
