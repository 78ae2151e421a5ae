"""What makes stage 1 quick on a uniform grid. Tests hold both classes to the form of `gelfand`."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman.nodes import Nodes, assembled, scalars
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
from fem_gelfand.runtime.parallel import joined


class PrecomputedResidual:
    """The engine's `Residual` of `weak_form`, without a pass over the cells for each z.

    The form is quadratic in z, so its terms are assembled once: the mass M, the stiffness K, the transport T
    and the flux's load. Under vertex quadrature on a box the identity |∇z|² = ½Δz² - zΔz holds exactly, so K
    also gives the square.
    """

    def __init__(self, setup: Setup, levels: Levels) -> None:
        space, mesh = scalars(setup.space), setup.space.mesh
        self._levels, self._nodes, self._comm = levels, space.dofmap.index_map, mesh.comm
        z, z_t, flux = (fem.Function(space) for _ in range(3))
        source, t = fem.Constant(mesh, setup.sources[0].copy()), fem.Constant(mesh, np.inf)
        form = weak_form(z, z_t, flux, ufl.TestFunction(space), ufl.SpatialCoordinate(mesh) - source, t)
        residual, derivative = compiled(form), compiled(ufl.derivative(form, z))
        self._mass, self._loads = _load(residual, z_t), _load(residual, flux) * setup.flux

        # At z = 0 the derivative is K + T/t.
        self._K, self._T, t.value = Product(self._assembled(derivative)), [], 1.0
        for source.value in setup.sources:
            self._T.append(Product(self._assembled(derivative)))
            self._T[-1].matrix.axpy(-1.0, self._K.matrix)

    def __call__(self, source: int, z: Array) -> Array:
        in_time = self._mass * z @ self._levels.derivative.T + self._T[source](z.T).T / self._levels.times
        return in_time + (1 - z) * self._K(z.T).T + self._K(z.T**2).T / 2 + self._loads[source]

    def transposed(self, source: int, z: Array, m: Array) -> Array:
        in_time = self._mass * m @ self._levels.derivative + self._T[source](m.T, True).T / self._levels.times
        return in_time + self._K(((1 - z) * m).T).T - m * self._K(z.T).T + z * self._K(m.T).T

    def jacobian(self, source: int, z: Array) -> PETSc.Mat:
        times, shape = self._levels.times, (self._nodes.size_local, self._nodes.size_global)
        mass = sparse.diags_array(self._mass[:, 0], offsets=self._nodes.local_range[0], shape=shape)
        blocks = [self._in_space(source, t, level) for t, level in zip(times, z.T, strict=True)]
        places = np.hstack([len(times) * np.array(block.coords) + i for i, block in enumerate(blocks)])
        rows = sparse.kron(mass, self._levels.derivative, "csr")
        rows += sparse.csr_array((np.hstack([b.data for b in blocks]), tuple(places)), rows.shape)
        return to_petsc(rows, rows.shape, self._comm)

    def destroy(self) -> None:
        for product in (self._K, *self._T):
            product.destroy()

    def _in_space(self, source: int, t: float, z: Array) -> sparse.coo_array:
        """This rank's rows of T/t + (1 - z)K + Kz - diag(Kz), for one level."""
        with temporaries() as keep:
            result, other = (keep(self._K.matrix.copy()) for _ in range(2))
            factors = keep(result.createVecLeft())
            factors.array_w[:] = 1 - z
            result.diagonalScale(L=factors)
            factors.array_w[:] = z
            other.diagonalScale(R=factors)
            result.axpy(1.0, other, PETSc.Mat.Structure.SAME)
            result.axpy(1 / t, self._T[source].matrix)
            factors.array_w[:] = -self._K(z[None])[0]
            result.setDiagonal(factors, PETSc.InsertMode.ADD_VALUES)
            return sparse.csr_array(result.getValuesCSR()[::-1], (len(z), self._nodes.size_global)).tocoo()

    def _assembled(self, form: fem.Form) -> PETSc.Mat:
        """A new matrix, without its zeros."""
        owned, matrix = self._nodes.size_local, fem.assemble_matrix(form)
        matrix.scatter_reverse()
        numbers, starts = matrix.index_map(1), matrix.indptr[: owned + 1].copy()
        columns = np.r_[np.arange(*numbers.local_range), numbers.ghosts][matrix.indices[: starts[-1]]]
        # The pattern couples all nodes of a cell, and vertex quadrature only those along its edges.
        values = matrix.data[: starts[-1]]
        values = values * (abs(values) > 1e-12 * abs(values).max(initial=0))
        rows = sparse.csr_array((values, columns, starts), (owned, self._nodes.size_global))
        rows.eliminate_zeros()
        return to_petsc(rows, rows.shape, self._comm)


def _load(form: fem.Form, function: fem.Function) -> Array:
    """(this rank's nodes, 1): the form where `function` is 1 and its other coefficients are 0."""
    function.x.array[:] = 1
    load = assembled(form)
    function.x.array[:] = 0
    return load


class Sweeps(Direct):
    """The metric's solvers for a large grid, at a cost near to linear in the unknowns.

    Args:
        axes: The grid.
        free: Its interior nodes.
    """

    effort = Effort(negligible=15.0, block=4, iterations=100)

    def __init__(self, axes: Sequence[Array], free: Nodes, setup: Setup, levels: Levels) -> None:
        self._axes, self._sources, self._levels = axes, setup.sources, levels
        comm = setup.space.mesh.comm
        self._slabs, self._krylov = Slabs(comm, [len(x) - 2 for x in axes]), Krylov(comm, "sweep_")
        self._numbers = np.argsort(joined(comm, free.places))[self._slabs.first :][: self._slabs.local_size]

    def operator(self, matrix: PETSc.Mat, experiment: int) -> Inverse:
        lines = [Line.shared(x - at, 1) for x, at in zip(self._axes, self._sources[experiment], strict=True)]
        with temporaries() as keep:
            order = keep(self._order(len(self._levels.times)))
            reordered = keep(matrix).createSubMatrix(order, order)
            return _InSlabs(_Swept(reordered, lines, self._slabs, self._levels, self._krylov), matrix, order)

    def regulariser(self, matrix: PETSc.Mat) -> Inverse:
        with temporaries() as keep:
            return _InSlabs(_Poisson(self._axes, self._slabs), keep(matrix), keep(self._order(1)))

    def destroy(self) -> None:
        self._krylov.destroy()

    def _order(self, width: int) -> PETSc.IS:
        """A new index set: the numbers that DOLFINx gives to the unknowns of this rank's slab."""
        return PETSc.IS().createBlock(width, self._numbers.astype(PETSc.IntType), self._slabs.comm)


class _InSlabs:
    """An inverse that works in slabs, for values in the order of `matrix`."""

    def __init__(self, inverse: Inverse, matrix: PETSc.Mat, order: PETSc.IS) -> None:
        self._inverse = inverse
        self._vectors = matrix.createVecLeft(), PETSc.Vec().createMPI(order.sizes, comm=order.comm)
        self._scatter = PETSc.Scatter().create(self._vectors[0], order, self._vectors[1], None)

    def solve(self, right: Array, tolerance: float, transpose: bool = False) -> Array:
        return self._moved(self._inverse.solve(self._moved(right, False), tolerance, transpose), True)

    def destroy(self) -> None:
        for part in (self._inverse, self._scatter, *self._vectors):
            part.destroy()

    def _moved(self, batch: Array, back: bool) -> Array:
        x, y = self._vectors[::-1] if back else self._vectors
        result = np.empty((len(batch), y.local_size))
        for row, moved in zip(batch, result, strict=True):
            x.array_w[:] = row
            self._scatter.scatter(x, y, mode=back)
            moved[:] = y.array_r
        return result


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

    def __init__(
        self, matrix: PETSc.Mat, lines: Sequence[Line], slabs: Slabs, levels: Levels, krylov: Krylov
    ) -> None:
        self._product, self._krylov = Product(matrix), krylov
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
