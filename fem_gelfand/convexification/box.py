"""What makes stage 1 quick on a uniform grid. Tests hold both classes to the form of `gelfand`."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman.nodes import Nodes, assembled, assign, scalars
from fem_gelfand.carleman.solvers import Direct, Effort, Inverse
from fem_gelfand.convexification.gelfand import weak_form
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.setup import Setup
from fem_gelfand.fem.diagonalisation import Diagonalisation
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.krylov import Krylov, Product
from fem_gelfand.fem.line import Line
from fem_gelfand.fem.slabs import Slabs, to_petsc
from fem_gelfand.fem.temporaries import temporaries


class PrecomputedResidual:
    """The engine's `Residual` of `weak_form`, without a pass over the cells for each z.

    The form is quadratic in z, so its terms are assembled once: the mass M, the stiffness K, the transport T
    and the flux's load. Under vertex quadrature on a box the identity |∇z|² = ½Δz² - zΔz holds exactly, so K
    also gives the square.
    """

    def __init__(self, setup: Setup, levels: Levels) -> None:
        space, mesh = scalars(setup.space), setup.space.mesh
        self._levels, self._nodes, self._sources, self._comm = (
            levels,
            space.dofmap.index_map,
            setup.sources,
            mesh.comm,
        )
        self._z, z_t, flux = (fem.Function(space) for _ in range(3))
        self._source, self._t = fem.Constant(mesh, setup.sources[0].copy()), fem.Constant(mesh, np.inf)
        x = ufl.SpatialCoordinate(mesh) - self._source
        form = weak_form(self._z, z_t, flux, ufl.TestFunction(space), x, self._t)
        self._form, self._jacobian = compiled(form), compiled(ufl.derivative(form, self._z))

        self._mass, self._loads = self._load(z_t), self._load(flux) * setup.flux
        # At z = 0 the derivative is K + T/t.
        stiffness = self._matrix(0, np.inf)
        transports = [self._matrix(source, 1.0) - stiffness for source in range(len(setup.sources))]
        sizes = self._nodes.size_local, self._nodes.size_global
        self._K, *self._T = (Product(to_petsc(rows, sizes, self._comm)) for rows in (stiffness, *transports))

    def __call__(self, source: int, z: Array) -> Array:
        in_time = self._mass * z @ self._levels.derivative.T + self._T[source](z.T).T / self._levels.times
        return in_time + (1 - z) * self._K(z.T).T + self._K(z.T**2).T / 2 + self._loads[source]

    def transposed(self, source: int, z: Array, m: Array) -> Array:
        in_time = self._mass * m @ self._levels.derivative + self._T[source](m.T, True).T / self._levels.times
        return in_time + self._K(((1 - z) * m).T).T - m * self._K(z.T).T + z * self._K(m.T).T

    def jacobian(self, source: int, z: Array) -> PETSc.Mat:
        count, shape = len(self._levels.times), (self._nodes.size_local, self._nodes.size_global)
        mass = sparse.diags_array(self._mass[:, 0], offsets=self._nodes.local_range[0], shape=shape)
        in_time = sparse.kron(mass, self._levels.derivative, "csr")
        blocks = [self._matrix(source, t, z[:, [i]]).tocoo() for i, t in enumerate(self._levels.times)]
        places = np.hstack([count * np.array(block.coords) + i for i, block in enumerate(blocks)])
        in_space = sparse.csr_array((np.hstack([b.data for b in blocks]), tuple(places)), in_time.shape)
        return to_petsc(in_time + in_space, in_time.shape, self._comm)

    def destroy(self) -> None:
        for product in (self._K, *self._T):
            product.destroy()

    def _matrix(self, source: int, t: float, z: Array | float = 0.0) -> sparse.csr_array:
        """This rank's rows of the derivative of `weak_form` by z."""
        owned = self._nodes.size_local
        self._source.value, self._t.value = self._sources[source], t
        assign(self._z, z)
        matrix = fem.assemble_matrix(self._jacobian)
        matrix.scatter_reverse()
        numbers, starts = matrix.index_map(1), matrix.indptr[: owned + 1].copy()
        columns = np.r_[np.arange(*numbers.local_range), numbers.ghosts][matrix.indices[: starts[-1]]]
        # The pattern couples all nodes of a cell, and vertex quadrature only those along its edges.
        values = matrix.data[: starts[-1]]
        values = values * (abs(values) > 1e-12 * abs(values).max(initial=0))
        rows = sparse.csr_array((values, columns, starts), (owned, self._nodes.size_global))
        rows.eliminate_zeros()
        return rows

    def _load(self, function: fem.Function) -> Array:
        """(this rank's nodes, 1): the form where `function` is 1 and the others are 0."""
        function.x.array[:] = 1
        load = assembled(self._form)
        function.x.array[:] = 0
        return load


class Sweeps(Direct):
    """The metric's solvers for a large grid, at a cost near to linear in the unknowns.

    Args:
        axes: The grid.
        free: Its interior nodes.
    """

    effort = Effort(negligible=6.0, block=4, iterations=100)

    def __init__(self, axes: Sequence[Array], free: Nodes, setup: Setup, levels: Levels) -> None:
        self._axes, self._places, self._sources, self._levels = axes, free.places, setup.sources, levels
        self._slabs = Slabs(setup.space.mesh.comm, [len(x) - 2 for x in axes])

    def operator(self, matrix: PETSc.Mat, experiment: int) -> Inverse:
        lines = [Line.shared(x - at, 1) for x, at in zip(self._axes, self._sources[experiment], strict=True)]
        order = self._reordering(len(self._levels.times))
        with temporaries() as keep:
            return _InSlabs(_Swept(keep(matrix).ptap(order), lines, self._slabs, self._levels), order)

    def regulariser(self, matrix: PETSc.Mat) -> Inverse:
        matrix.destroy()
        return _InSlabs(_Poisson(self._axes, self._slabs), self._reordering(1))

    def _reordering(self, width: int) -> PETSc.Mat:
        """From the order of the slabs to that of DOLFINx."""
        columns = (self._places[:, None] * width + np.arange(width)).ravel()
        sizes, rows = (self._slabs.local_size * width, self._slabs.size * width), np.arange(len(columns))
        ones = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(rows), sizes[1]))
        return to_petsc(ones, sizes, self._slabs.comm)


class _InSlabs:
    """An inverse that works in slabs, for values in the order of DOLFINx."""

    def __init__(self, inverse: Inverse, reordering: PETSc.Mat) -> None:
        self._inverse, self._reorder = inverse, Product(reordering)

    def solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        return self._reorder(self._inverse.solve(self._reorder(right, True), tolerance, transpose))

    def destroy(self) -> None:
        self._inverse.destroy()
        self._reorder.destroy()


class _Poisson:
    """The inverse of the stiffness matrix, by fast diagonalisation."""

    def __init__(self, axes: Sequence[Array], slabs: Slabs) -> None:
        self._shape, self._volume = slabs.local_shape, np.prod([x[1] - x[0] for x in axes])
        self._inverse = Diagonalisation(slabs, [Line.shared(x, 1).diffusion[1:-1, 1:-1] for x in axes], 0.0)

    def solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        return (
            self._inverse.solve(right.reshape(len(right), *self._shape)).reshape(right.shape) / self._volume
        )

    def destroy(self) -> None:
        """It holds nothing of PETSc's."""


class _Swept:
    """The inverse of the heat operator, by GMRES. A sweep through the time levels preconditions it."""

    def __init__(self, matrix: PETSc.Mat, lines: Sequence[Line], slabs: Slabs, levels: Levels) -> None:
        self._product, self._krylov = Product(matrix), Krylov(slabs.comm, "sweep_")
        self._slabs, self._lower = slabs, np.tril(levels.derivative)
        self._inverses = [
            Diagonalisation(slabs, [line.operator(t)[1:-1, 1:-1] for line in lines], shift, rough=True)
            for t, shift in zip(levels.times, self._lower.diagonal(), strict=True)
        ]

    def solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        count, shape = len(self._inverses), (len(right), *self._slabs.local_shape)
        coupling = self._lower.T if transpose else self._lower

        def sweep(flat: Array) -> Array:
            r = flat.reshape(-1, count).T.copy()
            for i in reversed(range(count)) if transpose else range(count):
                done = slice(i + 1, count) if transpose else slice(i)
                r[i] -= coupling[i, done] @ r[done]
                r[i] = self._inverses[i].solve(r[i].reshape(shape), transpose).ravel()
            return r.T

        def operator(flat: Array) -> Array:
            return self._product(flat.reshape(right.shape), transpose)

        return self._krylov.solve(operator, sweep, right, tolerance)

    def destroy(self) -> None:
        self._product.destroy()
        self._krylov.destroy()
