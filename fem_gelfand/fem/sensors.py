"""Values of a finite-element function at points, under MPI."""

import numpy as np
from dolfinx import fem, geometry
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.ball import affine_maps
from fem_gelfand.runtime.parallel import total

TOLERANCE = 1e-8


class Sensors:
    """Reads a Lagrange function on simplices, or its derivative along `axis`, at points (P, n).

    A point that lies in several cells gets their mean, so that a derivative, which jumps there, does
    not depend on the partition. Making and calling it are collective.
    """

    def __init__(self, space: fem.FunctionSpace, points: Array, axis: int | None = None) -> None:
        mesh, dim = space.mesh, space.mesh.geometry.dim
        self._comm = mesh.comm
        tree = geometry.bb_tree(mesh, dim, padding=TOLERANCE)
        near = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - dim))))
        rows, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
        origins, edges = affine_maps(mesh, cells)
        inverses = np.linalg.inv(edges)
        X = np.einsum("ci,cij->cj", points[rows] - origins, inverses)
        inside = (X.min(1) > -TOLERANCE) & (X.sum(1) < 1 + TOLERANCE)
        hit = inside & (cells < mesh.topology.index_map(dim).size_local)
        rows, dofs = rows[hit], space.dofmap.list[cells[hit]]

        counts = total(self._comm, np.bincount(rows, minlength=len(points)))
        if not counts.all():
            raise ValueError(f"The point {points[counts.argmin()].tolist()} is outside the mesh.")
        basis = space.element.basix_element.tabulate(1, X[hit])[..., 0]
        weights = basis[0] if axis is None else np.einsum("cj,jcd->cd", inverses[hit, axis], basis[1:])
        entries = (weights / counts[rows, None]).ravel(), (rows.repeat(dofs.shape[1]), dofs.ravel())
        layout = space.dofmap.index_map
        self._matrix = sparse.csr_array(entries, shape=(len(points), layout.size_local + layout.num_ghosts))

    def __call__(self, function: fem.Function) -> Array:
        """The readings (P,), on every rank. The function's ghost values must be up to date."""
        return total(self._comm, self._matrix @ function.x.array)

    def spread(self, weights: Array) -> Array:
        """The transpose: this rank's part of the load of point sources (P,), with its ghost entries."""
        return self._matrix.T @ weights
