"""N(z) = z_t - Δz + (x/t)·∇z - |∇z|² on the prism, in UFL. For the true z = ln(u/u0) it equals a(x)."""

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from mpi4py import MPI
from scipy import sparse
from ufl import dot, grad

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.boundary import BoundaryData
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.line import nodal_quadrature


class WeakResidual:
    """The weak form of N(z), with the given flux, against each Q1 basis function and at each level.

    Arrays have shape (owned nodes, levels), in the order of DOLFINx. Every method is collective.

    Attributes:
        index: (owned nodes, n): each node's place in the grid.
    """

    def __init__(self, boundary: BoundaryData, levels: Levels, comm: MPI.Comm) -> None:
        axes = boundary.surface.axes
        corners, cells = [[x[0] for x in axes], [x[-1] for x in axes]], [len(x) - 1 for x in axes]
        if len(axes) == 2:
            domain = mesh.create_rectangle(comm, corners, cells, mesh.CellType.quadrilateral)
        else:
            domain = mesh.create_box(comm, corners, cells, mesh.CellType.hexahedron)
        space = fem.functionspace(domain, ("Q", 1))
        self.levels, self.nodes = levels, space.dofmap.index_map
        places = space.tabulate_dof_coordinates()[: self.nodes.size_local, : len(axes)] - corners[0]
        self.index = np.rint(places / np.diff(corners, axis=0) * cells).astype(int)
        number = boundary.surface.number[tuple(self.index.T)]
        self._fluxes = boundary.flux[number] * (number >= 0)[:, None]

        self._functions = {name: fem.Function(space) for name in ("z", "z_t", "flux", "multiplier")}
        z, z_t, flux, multiplier = self._functions.values()
        self._t = t = fem.Constant(domain, 1.0)
        x, q = ufl.SpatialCoordinate(domain), ufl.TestFunction(space)
        # Vertex quadrature lumps the mass and keeps the stencil at 2n + 1 points.
        dx, ds = (measure(domain=domain, metadata=nodal_quadrature(1)) for measure in (ufl.dx, ufl.ds))
        form = (z_t * q + dot(grad(z), grad(q)) + dot(x / t - grad(z), grad(z)) * q) * dx - flux * q * ds
        self._form, self._jacobian = compiled(form), compiled(ufl.derivative(form, z))
        self._transposed = compiled(ufl.derivative(ufl.action(form, multiplier), z, q))
        self._set(0, z_t=np.ones(len(number)))
        self.mass = self._assembled(self._form)

    def __call__(self, z: Array) -> Array:
        z_t, columns = z @ self.levels.derivative.T, []
        for i in range(len(self.levels.times)):
            self._set(i, z=z[:, i], z_t=z_t[:, i], flux=self._fluxes[:, i])
            columns.append(self._assembled(self._form))
        return np.stack(columns, 1)

    def transposed(self, z: Array, multiplier: Array) -> Array:
        """The transpose of the derivative at `z`, times `multiplier`."""
        columns = []
        for i in range(len(self.levels.times)):
            self._set(i, z=z[:, i], multiplier=multiplier[:, i])
            columns.append(self._assembled(self._transposed))
        return np.stack(columns, 1) + self.mass[:, None] * multiplier @ self.levels.derivative

    def jacobian(self, z: Array) -> sparse.csr_array:
        """This rank's rows of the derivative at `z`. Unknown (node, level) is node * levels + level."""
        count, owned = len(self.levels.times), self.nodes.size_local
        matrix = fem.create_matrix(self._jacobian)
        numbers, starts = matrix.index_map(1), matrix.indptr[: owned + 1]
        row = np.repeat(np.arange(owned), np.diff(starts))
        column = np.r_[np.arange(*numbers.local_range), numbers.ghosts][matrix.indices[: starts[-1]]]
        values = np.empty((len(row), count))
        for i in range(count):
            self._set(i, z=z[:, i])
            matrix.set_value(0.0)
            fem.assemble_matrix(matrix, self._jacobian)
            matrix.scatter_reverse()
            values[:, i] = matrix.data[: len(row)]
        # The pattern couples all nodes of a cell, and vertex quadrature only those along its edges.
        entry, level = np.nonzero(abs(values) > 1e-12 * abs(values).max(0, initial=0))
        places = row[entry] * count + level, column[entry] * count + level
        shape = (owned, self.nodes.size_global)
        mass = sparse.diags_array(self.mass, offsets=self.nodes.local_range[0], shape=shape)
        in_time = sparse.kron(mass, self.levels.derivative, "csr")
        return in_time + sparse.csr_array((values[entry, level], places), shape=in_time.shape)

    def _set(self, level: int, **values: Array) -> None:
        self._t.value = self.levels.times[level]
        for name, owned in values.items():
            self._functions[name].x.array[: len(owned)] = owned
            self._functions[name].x.scatter_forward()

    def _assembled(self, form: fem.Form) -> Array:
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.nodes.size_local].copy()
