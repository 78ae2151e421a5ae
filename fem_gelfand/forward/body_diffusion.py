"""Pulses in a bounded body, exact in time.

Without units and without the factor exp(bt), the field of a pulse at x0 solves

    u_t = Δu + a u,   ∂u/∂n + κu = 0 on the surface,   u(x, 0) = δ(x - x0).

On a mesh that is M u' + K u = 0 with M u(0) = f. One factorisation of K + σM serves every fibre and
every time: Lanczos's method on (K + σM)⁻¹M turns each field into a short sum of decaying modes.
"""

from dataclasses import dataclass
from math import ceil, log

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from ufl import ds, dx, grad, inner

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.body import Body
from fem_gelfand.fem.direct import factorise, use_mumps
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.runtime.parallel import joined, share

BATCH = 32
"""Fibres whose fields are computed at once."""


@dataclass(frozen=True)
class Window:
    """The dimensionless times at which fields are accurate."""

    first: float
    last: float

    @property
    def shift(self) -> float:
        """σ. A greater one favours early times, and a smaller one late times."""
        return 2.5 / (self.first**0.8 * self.last**0.2)

    @property
    def steps(self) -> int:
        """Of Lanczos's method. It gives a curve to about 1e-7 of its peak, and the power is the theory's."""
        return ceil(16 * (self.last / self.first) ** 0.25)

    def times(self, per_e_fold: float) -> Array:
        """Evenly spaced in the logarithm."""
        return np.geomspace(self.first, self.last, ceil(per_e_fold * log(self.last / self.first)) + 1)


@dataclass(frozen=True, eq=False)
class Modes:
    """The fields of F pulses at R places: u(t) = Σ shapes exp(-rates t).

    Attributes:
        rates: (F, m).
        shapes: (F, m, R).
    """

    rates: Array
    shapes: Array

    def at(self, times: Array, background: float = 0.0) -> Array:
        """(F, T, R), times exp(background t)."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.exp(times[:, None] * (background - self.rates[:, None])) @ self.shapes

    def transformed(self, s: Array) -> Array:
        """(F, R, len(s)): the Laplace transforms."""
        return (self.shapes.swapaxes(1, 2) @ (1 / (self.rates[..., None] + s)).view(float)).view(complex)

    def split(self, count: int) -> tuple["Modes", "Modes"]:
        """At the first `count` places, and at the rest."""
        return Modes(self.rates, self.shapes[..., :count]), Modes(self.rates, self.shapes[..., count:])


class Diffusion:
    """The equation on Lagrange elements. Each rank holds the matrices, and the ranks share the fibres.

    Attributes:
        sources: (S, unknowns): the loads f of the body's sources.
        sensors: (P, unknowns): the readings at its sensors, which are also their loads.
    """

    def __init__(self, body: Body, degree: int, leakage: float, window: Window, comm: MPI.Comm) -> None:
        self.space, self.window, self._comm = fem.functionspace(body.mesh, ("Lagrange", degree)), window, comm
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        kappa, sigma = (fem.Constant(body.mesh, float(x)) for x in (leakage, window.shift))
        dx_, ds_ = dx(degree=2 * degree), ds(degree=2 * degree)
        self._mass = assembled(u * v * dx_)
        self._shifted = assembled((inner(grad(u), grad(v)) + sigma * u * v) * dx_ + kappa * u * v * ds_)
        self.sources, self.sensors = (Sensors(self.space, x).matrix for x in (body.sources, body.points))
        self._solver: PETSc.KSP | None = None

    def factorise(self, gain: sparse.csr_array | None = None) -> None:
        """Prepare for `pulses` with a coefficient whose matrix, of ∫ a u v, is `gain`."""
        self.destroy()
        entries = self._shifted if gain is None else (self._shifted - gain).tocsr()
        entries.sort_indices()
        layout = (x.astype(PETSc.IntType) for x in (entries.indptr, entries.indices))
        matrix = PETSc.Mat().createAIJ(entries.shape, csr=(*layout, entries.data), comm=MPI.COMM_SELF)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver = PETSc.KSP().create(MPI.COMM_SELF)
        self._solver.setOperators(matrix)
        matrix.destroy()
        use_mumps(self._solver, "cholesky")
        factor = self._solver.pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 5)  # METIS's ordering, which is the same on every rank.
        factorise(self._solver, "the body's matrix")
        if factor.getMumpsInfog(12):  # The number of negative pivots.
            raise ConvergenceError("The field in the body grows too fast to be followed.")

    def pulses(self, loads: sparse.csr_array, readings: sparse.csr_array) -> Modes:
        """The fields of the `loads` (F, unknowns), read by (R, unknowns), on every rank. Collective."""
        mine, steps = share(loads.shape[0], self._comm.rank, self._comm.size), self.window.steps
        rates = np.empty((mine.stop - mine.start, steps))
        shapes = np.empty((*rates.shape, readings.shape[0]))
        for start in range(0, len(rates), BATCH):
            batch = slice(start, start + BATCH)
            rates[batch] = self._lanczos(loads[mine][batch].toarray(), readings, shapes[batch])
        return Modes(joined(self._comm, rates), joined(self._comm, shapes))

    def curves(self, times: Array, background: float = 0.0) -> Array:
        """(S, T, P), from the sources' fields or, by reciprocity, from the sensors' if they are fewer."""
        if self.sensors.shape[0] < self.sources.shape[0]:
            return self.pulses(self.sensors, self.sources).at(times, background).swapaxes(0, 2)
        return self.pulses(self.sources, self.sensors).at(times, background)

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None

    def _lanczos(self, loads: Array, readings: sparse.csr_array, shapes: Array) -> Array:
        """Fill in the shapes and return the rates. Lost orthogonality harmlessly repeats modes."""
        alpha, beta = np.empty((2, *shapes.shape[:2]))
        w, v = self._solve(loads), np.zeros_like(loads)
        for k in range(shapes.shape[1]):
            weighted = (self._mass @ w.T).T
            beta[:, k] = np.sqrt(np.einsum("fi,fi->f", w, weighted)) + 1e-300
            before, v, weighted = v, w / beta[:, k, None], weighted / beta[:, k, None]
            shapes[:, k] = (readings @ v.T).T
            w = self._solve(weighted) - beta[:, k, None] * before
            alpha[:, k] = np.einsum("fi,fi->f", w, weighted)
            w -= alpha[:, k, None] * v
        rates = np.empty_like(alpha)
        for f, (diagonal, off) in enumerate(zip(alpha, beta, strict=True)):
            values, vectors = eigh_tridiagonal(diagonal, off[1:])
            values = values.clip(1e-14 * values[-1])
            # The first vector was (K + σM)⁻¹f, so each mode is weaker than in M⁻¹f by its eigenvalue.
            shapes[f] = (vectors * (off[0] * vectors[0] / values)).T @ shapes[f]
            rates[f] = 1 / values - self.window.shift
        return rates

    def _solve(self, loads: Array) -> Array:
        assert self._solver is not None
        loads, fields = np.ascontiguousarray(loads), np.empty(loads.shape)
        pair = [
            PETSc.Mat().createDense(x.shape[::-1], array=x.T, comm=MPI.COMM_SELF) for x in (loads, fields)
        ]
        self._solver.pc.getFactorMatrix().matSolve(*pair)
        for matrix in pair:
            matrix.destroy()
        return fields


def assembled(form: ufl.Form) -> sparse.csr_array:
    """The matrix of a bilinear form on a mesh that one rank holds."""
    return sparse.csr_array(fem.assemble_matrix(compiled(form)).to_scipy(), copy=True)


def gauss_points(prism: Prism, cells: Array, per_length: int) -> tuple[Array, Array]:
    """A quadrature over the marked cells of a grid, which is exact across the jumps of a.

    Returns:
        The points (q cells, n), with the cells running fastest, and the weights (q,) of any cell's.
    """
    steps = prism.sides / cells.shape
    rules = [np.polynomial.legendre.leggauss(max(ceil(per_length * h / prism.length), 2)) for h in steps]
    offsets, weights = (grid_points(axes) * steps / 2 for axes in zip(*rules, strict=True))
    centres = grid_points(prism.centres(cells.shape))[cells.ravel()]
    return (offsets[:, None] + centres).reshape(-1, prism.dim), weights.prod(1)
