"""Pulses in a bounded body, exact in time.

On a mesh, the field of a pulse solves M u' + K u = 0 with M u(0) = f, where K is the matrix of
`body_form`. One factorisation of K + σM serves every fibre, time and frequency: Lanczos's method on
(K + σM)⁻¹M turns each field into a short sum of decaying modes.
"""

from dataclasses import dataclass
from math import ceil, log

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError, InputError
from fem_gelfand.equations.body import body_form
from fem_gelfand.fem.body import Body
from fem_gelfand.fem.cholesky import SparseCholesky
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.quadrature import Quadrature
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.runtime.parallel import blocks, joined, share

BATCH = 32
"""Fibres whose fields are computed at once."""


@dataclass(frozen=True)
class Window:
    """The dimensionless times at which fields are accurate, and what Lanczos's method needs for that.

    Attributes:
        shift: σ. A greater one favours early times, and a smaller one late times.
    """

    first: float
    last: float
    shift: float
    steps: int

    @classmethod
    def in_time(cls, first: float, last: float) -> "Window":
        """It gives a curve to about 1e-7 of its peak, and the power in `steps` is the theory's."""
        return cls(first, last, 2.5 / (first**0.8 * last**0.2), ceil(16 * (last / first) ** 0.25))

    @classmethod
    def by_frequency(cls, s: Array, growth: float) -> "Window":
        """For the Laplace transforms at the points s, of fields that grow at the rate `growth` at most."""
        low, high = abs(s).min() + 1, abs(s).max() + 1
        return cls(1 / high, 1 / low, np.sqrt(low * high) + max(growth, 0), ceil(24 * (high / low) ** 0.25))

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

    def read(self, readings: sparse.csr_array) -> "Modes":
        """At other places, by (places, R)."""
        used = np.unique(readings.indices)
        return Modes(self.rates, self.shapes[..., used] @ readings[:, used].toarray().T)

    def joined(self, comm: MPI.Comm) -> "Modes":
        """Of all ranks' pulses."""
        return Modes(joined(comm, self.rates), joined(comm, self.shapes))


class Diffusion:
    """The equation on Lagrange elements. Every method is collective.

    Each rank holds the mesh and the matrices. The ranks share the fibres, and the factors if they are large.
    Coefficients are numbers, or values at the points of `quadrature`, of shape (cells, 1 or q).

    Args:
        lumped: For linear elements: whether M is replaced by the diagonal of its rows' sums.

    Attributes:
        sources: (S, unknowns): the loads f of the body's sources.
        sensors: (P, unknowns): the readings at its sensors, which are also their loads.
    """

    def __init__(
        self, body: Body, degree: int, leakage: float, window: Window, comm: MPI.Comm, lumped: bool = False
    ) -> None:
        self.space, self.window, self.comm = fem.functionspace(body.mesh, ("Lagrange", degree)), window, comm
        self.quadrature, self._leakage = Quadrature(body.mesh, 2 * degree), leakage
        at_points = self.quadrature.space()
        self._D, self._c, self._kappa = (
            fem.Function(at_points),
            fem.Function(at_points),
            fem.Constant(body.mesh, 0.0),
        )
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self._form = compiled(
            body_form(u, v, self._D, self._c, self._kappa, ufl.dx, ufl.ds(degree=2 * degree))
        )
        self._matrix = fem.create_matrix(self._form)
        self._mass = self.matrix(0.0, -1.0)
        if lumped:
            self._mass = sparse.diags_array(self._mass.sum(1), format="csr")
        self.sources, self.sensors = (Sensors(self.space, x).matrix for x in (body.sources, body.points))
        self._lumped, self._factors = lumped, SparseCholesky(self._mass.shape[0], comm)

    def matrix(
        self, diffusivity: Array | float, gain: Array | float, leakage: float = 0.0
    ) -> sparse.csr_array:
        """Of `body_form`."""
        for function, values in (self._D, diffusivity), (self._c, gain):
            function.x.array[function.function_space.dofmap.list] = values
        self._kappa.value = leakage
        self._matrix.set_value(0)
        return sparse.csr_array(fem.assemble_matrix(self._matrix, self._form).to_scipy(), copy=True)

    def factorise(self, diffusivity: Array | float, gain: Array | float) -> None:
        """Prepare for `pulses`."""
        shift = self.window.shift
        entries = self.matrix(diffusivity, gain - shift * (not self._lumped), self._leakage)
        if self._lumped:
            entries.setdiag(entries.diagonal() + shift * self._mass.diagonal())
        if not np.isfinite(entries.data).all():
            raise ConvergenceError("The body's coefficients are too large to be followed.")
        if not self._factors.factorise(entries, "the body's matrix"):
            raise ConvergenceError("The field in the body grows too fast to be followed.")

    def pulses(self, loads: sparse.csr_array, readings: sparse.csr_array | None = None) -> Modes:
        """The fields of this rank's `share` of the loads (F, unknowns), whole or read by (R, unknowns)."""
        mine = loads[share(loads.shape[0], self.comm.rank, self.comm.size)]
        rates = np.empty((mine.shape[0], self.window.steps))
        shapes = np.empty((*rates.shape, loads.shape[1] if readings is None else readings.shape[0]))
        for batch in blocks(ceil(loads.shape[0] / self.comm.size), BATCH):
            rates[batch] = self._lanczos(mine[batch].toarray(), readings, shapes[batch])
        return Modes(rates, shapes)

    def between_fibres(self) -> tuple[Modes, bool]:
        """The sources' fields at the sensors or, if True, the reverse, which are the same."""
        swapped = self.sensors.shape[0] < self.sources.shape[0]
        loads, readings = (self.sensors, self.sources) if swapped else (self.sources, self.sensors)
        return self.pulses(loads, readings).joined(self.comm), swapped

    def curves(self, times: Array, background: float = 0.0) -> Array:
        """(S, T, P), times exp(background t)."""
        modes, swapped = self.between_fibres()
        return modes.at(times, background).swapaxes(0, 2 * swapped)

    def spectra(self, s: Array) -> Array:
        """(S, len(s), P): the Laplace transforms of `curves`."""
        modes, swapped = self.between_fibres()
        if modes.rates.min() + s.real.min() <= 1e-9 * self.window.shift:
            raise InputError("The field in the body never dies away, so it has no spectrum. Give it a loss.")
        return modes.transformed(s).swapaxes(1, 2).swapaxes(0, 2 * swapped)

    def destroy(self) -> None:
        self._factors.destroy()

    def _lanczos(self, loads: Array, readings: sparse.csr_array | None, shapes: Array) -> Array:
        """Fill in the shapes and return the rates. Lost orthogonality harmlessly repeats modes."""
        alpha, beta = np.empty((2, *shapes.shape[:2]))
        w, v = self._factors.solve(loads), np.zeros_like(loads)
        for k in range(shapes.shape[1]):
            weighted = np.ascontiguousarray((self._mass @ w.T).T)
            beta[:, k] = np.sqrt(np.einsum("fi,fi->f", w, weighted)) + 1e-300
            before, v = v, w / beta[:, k, None]
            weighted /= beta[:, k, None]
            shapes[:, k] = v if readings is None else (readings @ v.T).T
            w = self._factors.solve(weighted)
            w -= beta[:, k, None] * before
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
