"""Values of a finite-element function at points, under MPI."""

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.runtime.parallel import total

TOLERANCE = 1e-8
NEWTON_STEPS = 6


def in_space(points: Array) -> Array:
    """Points (P, n) with three coordinates, as DOLFINx wants them."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def push_forward(mesh: Mesh, cells: Array, X: Array) -> tuple[Array, Array]:
    """The images (C, n) of one reference point (C, n) in each cell, and ∂x_j/∂X_i there, (C, n, n)."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
    basis = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, X)[..., 0]
    values = basis.swapaxes(0, 1) @ nodes
    return values[:, 0], values[:, 1:]


def pull_back(mesh: Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """Newton's method for the reference point of one point in each cell, held within the reference cell.

    Returns:
        The reference points (C, n), and by how much (C,) the last step left the reference cell.
    """
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    simplex = mesh.topology.cell_name() in ("triangle", "tetrahedron")
    X = np.tile(basix.geometry(element.cell_type).mean(0), (len(cells), 1))
    excess, near = np.zeros(len(cells)), np.arange(len(cells))
    for _ in range(1 if simplex and element.degree == 1 else NEWTON_STEPS):
        x, slopes = push_forward(mesh, cells[near], X[near])
        free = X[near] + np.linalg.solve(slopes.swapaxes(1, 2), (points[near] - x)[..., None])[..., 0]
        held = free.clip(0, 1)
        held /= np.maximum(held.sum(1, keepdims=True), 1) if simplex else 1
        moved = abs(held - X[near]).max(1)
        X[near], excess[near] = held, abs(free - held).max(1)
        near = near[(excess[near] < 0.5) & (moved > TOLERANCE / 10)]
    return X, excess


def locate(mesh: Mesh, points: Array) -> tuple[Array, Array, Array]:
    """For every point and owned cell that holds it: the point's index, the cell and the reference point."""
    dim = mesh.geometry.dim
    # A curved cell may bulge out of the box of its nodes.
    curved = mesh.ufl_domain().ufl_coordinate_element().degree > 1
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    padding = 0.05 * np.median(mesh.h(dim, owned)) if curved else TOLERANCE
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dim, padding=padding), in_space(points))
    rows, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
    X, excess = pull_back(mesh, cells, points[rows])
    hit = (excess < TOLERANCE) & (cells < len(owned))
    return rows[hit], cells[hit], X[hit]


class Sensors:
    """Reads a Lagrange function, or its derivative along `axis`, at points (P, n).

    A point that lies in several cells gets their mean, so that a derivative, which jumps there, does
    not depend on the partition. Making and calling it are collective.

    Args:
        anywhere: Whether a point may lie outside the mesh, where it reads 0.

    Attributes:
        matrix: (P, this rank's unknowns with their ghosts): this rank's part of the readings.
    """

    def __init__(
        self, space: fem.FunctionSpace, points: Array, axis: int | None = None, anywhere: bool = False
    ) -> None:
        self._comm = space.mesh.comm
        rows, cells, X = locate(space.mesh, points)
        counts = total(self._comm, np.bincount(rows, minlength=len(points)))
        if not (anywhere or counts.all()):
            raise ValueError(f"The point {points[counts.argmin()].tolist()} is outside the mesh.")
        basis = space.element.basix_element.tabulate(int(axis is not None), X)[..., 0]
        weights, dofs = basis[0], space.dofmap.list[cells]
        if axis is not None:
            inverses = np.linalg.inv(push_forward(space.mesh, cells, X)[1])
            weights = np.einsum("cj,jcd->cd", inverses[:, axis], basis[1:])
        entries = (weights / counts[rows, None]).ravel(), (rows.repeat(dofs.shape[1]), dofs.ravel())
        layout = space.dofmap.index_map
        self.matrix = sparse.csr_array(entries, shape=(len(points), layout.size_local + layout.num_ghosts))

    def __call__(self, function: fem.Function) -> Array:
        """The readings (P,), on every rank. The function's ghost values must be up to date."""
        return total(self._comm, self.matrix @ function.x.array)

    def spread(self, weights: Array) -> Array:
        """The transpose: this rank's part of the load of point sources (P,), with its ghost entries."""
        return self.matrix.T @ weights
