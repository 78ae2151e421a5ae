"""Time stepping of ρ_t = Δρ - (x - s)·∇ρ/t + aρ, ρ(0) = 1, the ratio of u to the heat kernel of a source s.

The scheme is BDF3, exponentially fitted: each step differentiates ρ exp(-μt), where μ is the growth
rate that the step before it saw. Long steps then follow a ρ that grows by many orders of magnitude.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc
from scipy.interpolate import BarycentricInterpolator, make_interp_spline
from ufl import dot, grad, inner

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.incomplete import IncompleteSolver
from fem_gelfand.fem.temporaries import temporaries

ORDER = 3
"""BDF4 is unstable for the ripples that the flow carries outward, and fails for a distant source."""
DAMPING = 5e-4
"""Of the curvature within a cell. Plain Galerkin has ripples that grow while the flow outruns diffusion."""
UPWIND = 0.02
"""The preconditioner's artificial diffusion, without which its incomplete factors are unstable."""
SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


@dataclass(frozen=True)
class Clock:
    """Steps are taken in σ, where t = scale sinh²σ, until t reaches `end`.

    Equal steps of σ grow geometrically after `scale`. The first are so short that the start, at lower
    orders, does not spoil the third.

    Attributes:
        step: The longest step of σ.
        tolerance: Steps shorten while ρ departs from its extrapolation by more than this, relative to
            its peak: as when a growing mode overtakes the direct field.
    """

    end: float
    scale: float
    step: float
    tolerance: float = np.inf

    def sigma(self, t: Array | float) -> Array:
        return np.arcsinh(np.sqrt(t / self.scale))

    def after(self, times: Array, departure: float) -> float:
        """The time level that follows `times`."""
        sigma, step = self.sigma(times[-2:]), self.step
        if len(times) > ORDER + 1:
            factor = (self.tolerance / max(departure, 1e-30)) ** (1 / (ORDER + 1))
            step = np.clip(np.diff(sigma)[0] * np.clip(factor, 0.7, 1.1), step / 16, step)
        return float(self.scale * np.sinh(sigma[-1] + step) ** 2)

    def interpolate(self, levels: Array, values: Array, times: Array) -> Array:
        """Values (K, P) at levels (K,) after t = 0, where they vanish, to values (M, P) at `times`."""
        # A smooth function of t is even in σ.
        sigma = np.concatenate([-self.sigma(levels[::-1]), [0], self.sigma(levels)])
        mirrored = np.concatenate([values[::-1], np.zeros_like(values[:1]), values])
        return make_interp_spline(sigma, mirrored, k=5)(self.sigma(times))


class RatioEquation:
    """The equation on quadratic elements, with no flux at the mesh's boundary.

    It is affine in s, so one set of matrices serves every source.

    Args:
        centre: Where the mesh is finest.
        sources: All that will be asked for, (S, n).
    """

    def __init__(self, a: fem.Function, centre: Array, sources: Array) -> None:
        mesh = a.function_space.mesh
        self.space, dim = fem.functionspace(mesh, ("Lagrange", 2)), mesh.geometry.dim
        rho, q, x = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.SpatialCoordinate(mesh)
        h, dx = abs(ufl.JacobianDeterminant(mesh)) ** (1 / dim), ufl.dx(degree=4)
        # A subgrid viscosity, unlike SUPG, needs only a bound on |x - s| and not its direction.
        r = x - fem.Constant(mesh, centre)
        reach = fem.Constant(mesh, np.linalg.norm(sources - centre, axis=1).max())
        viscosity = h * (ufl.sqrt(dot(r, r)) + reach)
        damping = DAMPING * viscosity * h**2 * inner(grad(grad(rho)), grad(grad(q)))

        self._mass = assemble_matrix(compiled(rho * q * dx))
        self._mass.assemble()
        self._reaction_diffusion = self._matrix(dot(grad(rho), grad(q)) * dx(degree=2) - a * rho * q * ufl.dx)
        self._radial = self._matrix(dot(x, grad(rho)) * q * dx + damping * dx(degree=1))
        self._axial = [self._matrix(dot(fem.Constant(mesh, e), grad(rho)) * q * dx) for e in np.eye(dim)]
        self._upwind = self._matrix(UPWIND * viscosity * dot(grad(rho), grad(q)) * dx(degree=2))

    def march(
        self, rho: fem.Function, source: Array, clock: Clock
    ) -> Generator[tuple[float, float], None, None]:
        """Step from t = 0.

        Yields:
            At each level, t and a number g. Then ρ = exp(g) `rho`, and the largest value of `rho` is 1.
        """
        with temporaries() as keep:
            transport, system, nearby = (keep(self._radial.copy()) for _ in range(3))
            for coordinate, matrix in zip(source, self._axial, strict=True):
                transport.axpy(-coordinate, matrix, SAME)
            solver = keep(IncompleteSolver(system, nearby))
            work, load = map(keep, system.createVecs())

            past, logs, rate = [np.ones(work.local_size)], [0.0], 0.0
            levels, departure = [0.0], 0.0
            while levels[-1] < clock.end:
                t, times = clock.after(np.array(levels), departure), np.array(levels[-len(past) :])
                expected = logs[-1] + rate * (t - times[-1])
                history = np.exp(logs + rate * (t - times) - expected)[:, None] * np.array(past)
                slopes = _lagrange(np.append(times[-ORDER:], t)).derivative(t)
                self._reaction_diffusion.copy(system, SAME)
                system.axpy(1 / t, transport, SAME)
                system.axpy(slopes[-1] + rate, self._mass, SAME)
                system.copy(nearby, SAME)
                nearby.axpy(1 / t, self._upwind, SAME)

                # Solve for the correction to an extrapolation, so that the tolerance scales with the signal.
                guess = _lagrange(times)(t) @ history
                work.array[:] = slopes[:-1] @ history[-ORDER:]
                self._mass.mult(work, load)
                work.array[:] = guess
                system.multAdd(work, load, load)
                solver.solve(load, work)
                new = guess - work.array_r

                peak = self.space.mesh.comm.allreduce(np.abs(new).max(initial=0), MPI.MAX)
                departure = work.norm(PETSc.NormType.INFINITY) / peak
                levels.append(t)
                rate += np.log(peak) / (t - times[-1])
                past, logs = [*past[-ORDER:], new / peak], [*logs[-ORDER:], expected + np.log(peak)]
                rho.x.array[: len(new)] = past[-1]
                rho.x.scatter_forward()
                yield t, logs[-1]

    def destroy(self) -> None:
        for matrix in (self._mass, self._reaction_diffusion, self._radial, self._upwind, *self._axial):
            matrix.destroy()

    def _matrix(self, form: ufl.Form) -> PETSc.Mat:
        """With the mass matrix's pattern of nonzeros."""
        matrix = self._mass.duplicate()
        assemble_matrix(matrix, compiled(form))
        matrix.assemble()
        return matrix


def _lagrange(nodes: Array) -> BarycentricInterpolator:
    # Left to itself, SciPy orders the products of the weights at random, and the ranks would differ.
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    return BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=1 / gaps.prod(1))
