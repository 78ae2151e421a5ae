"""N(z) = z_t - Δz + (x/t)·∇z - |∇z|² on the prism, in UFL. For the true z = ln(u/u0) it equals a(x)."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from mpi4py import MPI
from scipy import sparse
from ufl import dot, grad
from ufl.core.expr import Expr

from fem_gelfand.base.arrays import Array
from fem_gelfand.convexification.boundary import BoundaryData
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.krylov import Product
from fem_gelfand.fem.line import nodal_quadrature
from fem_gelfand.fem.slabs import to_petsc


def weak_form(z: Expr, z_t: Expr, flux: Expr, q: Expr, x: Expr, t: Expr) -> ufl.Form:
    """N(z) at one time against q, where `flux` is ∂z/∂n and x is measured from the source."""
    # Vertex quadrature lumps the mass and keeps the stencil at 2n + 1 points.
    dx, ds = (measure(metadata=nodal_quadrature(1)) for measure in (ufl.dx, ufl.ds))
    return (z_t * q + dot(grad(z), grad(q)) + dot(x / t - grad(z), grad(z)) * q) * dx - flux * q * ds


class WeakResidual:
    """`weak_form` against each Q1 basis function and at each level, for any one of the sources.

    The form is quadratic in z, so its terms are assembled once: the mass M, the stiffness K, the transport T
    and the flux's load. Under vertex quadrature the identity |∇z|² = ½Δz² - zΔz holds exactly, so K also
    gives the square. Arrays have shape (owned nodes, levels), in the order of DOLFINx. Every method is
    collective.

    Attributes:
        space: The Q1 functions on the prism, whose lower corner is at the origin.
        index: (owned nodes, n): each node's place in the grid.
    """

    def __init__(self, boundaries: Sequence[BoundaryData], levels: Levels, comm: MPI.Comm) -> None:
        surface = boundaries[0].surface
        sides, cells = np.array([x[-1] - x[0] for x in surface.axes]), [len(x) - 1 for x in surface.axes]
        if len(sides) == 2:
            domain = mesh.create_rectangle(comm, [0 * sides, sides], cells, mesh.CellType.quadrilateral)
        else:
            domain = mesh.create_box(comm, [0 * sides, sides], cells, mesh.CellType.hexahedron)
        self.space = space = fem.functionspace(domain, ("Q", 1))
        self.levels, self.nodes = levels, space.dofmap.index_map
        places = space.tabulate_dof_coordinates()[: self.nodes.size_local, : len(sides)]
        self.index = np.rint(places / sides * cells).astype(int)
        number = surface.number[tuple(self.index.T)]

        z, z_t, flux = (fem.Function(space) for _ in range(3))
        self._z = z
        self._corner, self._t = fem.Constant(domain, 0 * sides), fem.Constant(domain, np.inf)
        x = self._corner + ufl.SpatialCoordinate(domain)
        form = weak_form(z, z_t, flux, ufl.TestFunction(space), x, self._t)
        self._form, self._jacobian = compiled(form), compiled(ufl.derivative(form, z))
        self._corners = [[x[0] for x in boundary.surface.axes] for boundary in boundaries]

        # At z = 0 the derivative is K + T/t.
        self._mass, minus_area = self._load(z_t), self._load(flux)
        self._loads = [minus_area * boundary.flux[number] for boundary in boundaries]
        stiffness = self._matrix(0, np.inf)
        transports = [self._matrix(source, 1.0) - stiffness for source in range(len(boundaries))]
        sizes = self.nodes.size_local, self.nodes.size_global
        self._K, *self._T = (Product(to_petsc(rows, sizes, comm)) for rows in (stiffness, *transports))

    def __call__(self, source: int, z: Array) -> Array:
        in_time = self._mass * z @ self.levels.derivative.T + self._T[source](z.T).T / self.levels.times
        return in_time + (1 - z) * self._K(z.T).T + self._K(z.T**2).T / 2 + self._loads[source]

    def transposed(self, source: int, z: Array, m: Array) -> Array:
        """The transpose of the derivative at `z`, times `m`."""
        in_time = self._mass * m @ self.levels.derivative + self._T[source](m.T, True).T / self.levels.times
        return in_time + self._K(((1 - z) * m).T).T - m * self._K(z.T).T + z * self._K(m.T).T

    def jacobian(self, source: int, z: Array) -> sparse.csr_array:
        """This rank's rows of the derivative at `z`. Unknown (node, level) is node * levels + level."""
        count, shape = len(self.levels.times), (self.nodes.size_local, self.nodes.size_global)
        mass = sparse.diags_array(self._mass[:, 0], offsets=self.nodes.local_range[0], shape=shape)
        in_time = sparse.kron(mass, self.levels.derivative, "csr")
        blocks = [self._matrix(source, t, z[:, i]).tocoo() for i, t in enumerate(self.levels.times)]
        places = np.hstack([count * np.array(block.coords) + i for i, block in enumerate(blocks)])
        return in_time + sparse.csr_array((np.hstack([b.data for b in blocks]), tuple(places)), in_time.shape)

    def destroy(self) -> None:
        for product in (self._K, *self._T):
            product.destroy()

    def _matrix(self, source: int, t: float, z: Array | float = 0.0) -> sparse.csr_array:
        """This rank's rows of the derivative of `weak_form` by z."""
        owned = self.nodes.size_local
        self._corner.value, self._t.value, self._z.x.array[:owned] = self._corners[source], t, z
        self._z.x.scatter_forward()
        matrix = fem.assemble_matrix(self._jacobian)
        matrix.scatter_reverse()
        numbers, starts = matrix.index_map(1), matrix.indptr[: owned + 1].copy()
        columns = np.r_[np.arange(*numbers.local_range), numbers.ghosts][matrix.indices[: starts[-1]]]
        # The pattern couples all nodes of a cell, and vertex quadrature only those along its edges.
        values = matrix.data[: starts[-1]]
        values = values * (abs(values) > 1e-12 * abs(values).max(initial=0))
        rows = sparse.csr_array((values, columns, starts), (owned, self.nodes.size_global))
        rows.eliminate_zeros()
        return rows

    def _load(self, function: fem.Function) -> Array:
        """(owned nodes, 1): the form where `function` is 1 and the others are 0."""
        function.x.array[:] = 1
        vector = fem.assemble_vector(self._form)
        vector.scatter_reverse(la.InsertMode.add)
        function.x.array[:] = 0
        return vector.array[: self.nodes.size_local, None].copy()
