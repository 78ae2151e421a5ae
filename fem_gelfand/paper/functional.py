"""The Carleman-weighted functional with its H³ penalty, distributed over the ranks by nodes."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.slabs import to_petsc
from fem_gelfand.paper.grid import GRADIENT, LAPLACIAN, VALUE
from fem_gelfand.paper.settings import Printed
from fem_gelfand.paper.system import System
from fem_gelfand.runtime.parallel import joined, share


class Functional(ExitStack):
    """J(V) = Σ_i ∫ L_i² exp(2λ(ξ² - c)) dx + α‖V‖², of V at the free nodes. Use it in a `with` block.

    Attributes:
        x: A vector of unknowns, free node by free node with the levels running fastest.
        target: What L should be, (this rank's inner nodes, levels): zero in the paper.
    """

    def __init__(self, system: System, settings: Printed, comm: MPI.Comm) -> None:
        super().__init__()
        self.system, self.comm, self._alpha = system, comm, settings.alpha
        grid = system.grid
        self._free = share(int(grid.free.sum()), comm.rank, comm.size)
        self.inner = share(int(grid.inner.sum()), comm.rank, comm.size)
        xi = 1 + (grid.points[grid.inner][self.inner, :1] - grid.prism.lower[0]) / grid.prism.sides[0]
        self._weight = grid.volume * np.exp(
            2 * settings.carleman_exponent * (xi**2 - settings.carleman_shift)
        )
        self._initial = system.jets(system.initial)[self.inner]
        self._lift = system.jets(system.lift)[self.inner]
        self.target = np.zeros_like(self._lift[:, VALUE])
        rows = slice(self.inner.start * (grid.dim + 2), self.inner.stop * (grid.dim + 2))
        self._jets = self._on_every_level((grid.jets @ grid.extension)[rows])
        self._sobolev = grid.sobolev(3)
        self.gram = self._on_every_level((grid.extension.T @ self._sobolev @ grid.extension)[self._free])
        self.x, self._jet_values = self._jets.createVecs()
        self._step, self._gram_step = self.x.duplicate(), self.x.duplicate()
        for vector in (self.x, self._jet_values, self._step, self._gram_step):
            self.callback(vector.destroy)
        self.centre_penalty(np.zeros_like(system.lift))

    def centre_penalty(self, centre: Array) -> None:
        """Penalise V - centre, (nodes, levels). The paper's centre is zero."""
        # Expanded about a smooth function, the norm loses no digits to cancellation.
        anchor = self.system.start()
        self._anchor = anchor[self._free].ravel()
        offset = self.system.lift + self.system.grid.extension @ anchor - centre
        pull = self._sobolev @ offset
        self._pull = (self.system.grid.extension.T @ pull)[self._free].ravel()
        self._constant = float((offset * pull).sum())

    def assign(self, free_values: Array) -> None:
        """Set `x` from values (free nodes, levels) that every rank holds."""
        self.x.array[:] = free_values[self._free].ravel()

    def solution(self) -> Array:
        """V of `x`, (nodes, levels), on every rank."""
        free_values = joined(self.comm, self.x.array_r)
        return self.system.lift + self.system.grid.extension @ free_values.reshape(
            -1, len(self.system.levels)
        )

    def __call__(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """J at `x`. Its partial derivatives go into `gradient`."""
        levels = self.system.levels
        v, residual, grad_w = self._state(x)
        r = 2 * self._weight * residual
        dual = self._jet_values.array.reshape(v.shape)
        dual[:, VALUE] = -r @ levels.difference
        dual[:, LAPLACIAN] = r
        dual[:, GRADIENT] = 2 * (r[:, None] * grad_w + (r[:, None] * v[:, GRADIENT]) @ levels.volterra)
        self._jets.multTranspose(self._jet_values, gradient)
        self._step.array[:] = x.array_r - self._anchor
        self.gram.mult(self._step, self._gram_step)
        gradient.array[:] += 2 * self._alpha * (self._gram_step.array_r + self._pull)
        penalty = self._step.array_r @ (self._gram_step.array_r + 2 * self._pull)
        value = self.comm.allreduce((r * residual).sum() / 2 + self._alpha * penalty)
        return float(value + self._alpha * self._constant)

    def hessian(self, x: PETSc.Vec, exact: bool = False) -> PETSc.Mat:
        """The Gauss-Newton Hessian at `x`, or the whole one. The caller destroys it."""
        levels = self.system.levels
        v, residual, grad_w = self._state(x)
        points, parts, count = v.shape
        slope = np.zeros((points, count, parts, count))
        slope[:, :, VALUE] = -levels.difference
        slope[:, :, LAPLACIAN] = np.eye(count)
        by_gradient = grad_w[..., None] * np.eye(count) + v[:, GRADIENT, :, None] * levels.volterra
        slope[:, :, GRADIENT] = 2 * by_gradient.swapaxes(1, 2)
        jacobian = slope.reshape(points, count, parts * count)
        blocks = jacobian.swapaxes(1, 2) @ jacobian
        if exact:
            bend = 2 * residual[..., None] * levels.volterra
            for part in range(parts)[GRADIENT]:
                own = slice(part * count, (part + 1) * count)
                blocks[:, own, own] += bend + bend.swapaxes(1, 2)
        blocks *= 2 * self._weight[..., None]
        columns = np.arange(self.inner.start, self.inner.stop)
        shape = (v.size, self._jets.size[0])
        middle = self._matrix(sp.bsr_matrix((blocks, columns, np.arange(points + 1)), shape).tocsr(), v.size)
        hessian = middle.ptap(self._jets)
        middle.destroy()
        hessian.axpy(2 * self._alpha, self.gram)
        return hessian

    def _state(self, x: PETSc.Vec) -> tuple[Array, Array, Array]:
        self._jets.mult(x, self._jet_values)
        v = self._lift + self._jet_values.array_r.reshape(self._lift.shape)
        residual, grad_w = self.system.residual(v, self._initial)
        return v, residual - self.target, grad_w

    def _on_every_level(self, rows: sp.csr_matrix) -> PETSc.Mat:
        count = len(self.system.levels)
        own_columns = (self._free.stop - self._free.start) * count
        matrix = self._matrix(sp.kron(rows, sp.identity(count), format="csr"), own_columns)
        self.callback(matrix.destroy)
        return matrix

    def _matrix(self, rows: sp.csr_matrix, own_columns: int) -> PETSc.Mat:
        rows.eliminate_zeros()
        return to_petsc(rows, (own_columns, rows.shape[1]), self.comm)
