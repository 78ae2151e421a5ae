"""Time stepping of ρ_t = Δρ - (x/t)·∇ρ + aρ, ρ(0) = 1, the ratio of u to the heat kernel.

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
from ufl import dot, grad

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.lagged import LaggedSolver
from fem_gelfand.fem.temporaries import temporaries

ORDER = 3
"""BDF4 is unstable for the ripples that the flow carries outward, and fails for a distant source."""
UPWIND = 0.1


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


def march(rho: fem.Function, a: fem.Function, clock: Clock) -> Generator[tuple[float, float], None, None]:
    """Step from t = 0, with the source at the origin and no flux at the mesh's boundary.

    Yields:
        At each level, t and a number g. Then ρ = exp(g) `rho`, and the largest value of `rho` is 1.
    """
    comm = rho.function_space.mesh.comm
    with temporaries() as keep:
        mass, reaction_diffusion, transport = (
            keep(assemble_matrix(f)) for f in _forms(rho.function_space, a)
        )
        for matrix in (mass, reaction_diffusion, transport):
            matrix.assemble()
        system = keep(mass.duplicate())
        solver = keep(LaggedSolver(system, comm))
        work, load = map(keep, mass.createVecs())

        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        past, logs, rate = [np.ones(work.local_size)], [0.0], 0.0
        levels, departure = [0.0], 0.0
        while levels[-1] < clock.end:
            t, times = clock.after(np.array(levels), departure), np.array(levels[-len(past) :])
            expected = logs[-1] + rate * (t - times[-1])
            history = np.exp(logs + rate * (t - times) - expected)[:, None] * np.array(past)
            slopes = _lagrange(np.append(times[-ORDER:], t)).derivative(t)
            reaction_diffusion.copy(system, same)
            system.axpy(1 / t, transport, same)
            system.axpy(slopes[-1] + rate, mass, same)

            # Solve for the correction to an extrapolation, so that the tolerance scales with the signal.
            guess = _lagrange(times)(t) @ history
            work.array[:] = slopes[:-1] @ history[-ORDER:]
            mass.mult(work, load)
            work.array[:] = guess
            system.multAdd(work, load, load)
            solver.solve(load, work)
            new = guess - work.array_r

            peak = comm.allreduce(np.abs(new).max(initial=0), MPI.MAX)
            departure = work.norm(PETSc.NormType.INFINITY) / peak
            levels.append(t)
            rate += np.log(peak) / (t - times[-1])
            past, logs = [*past[-ORDER:], new / peak], [*logs[-ORDER:], expected + np.log(peak)]
            rho.x.array[: len(new)] = past[-1]
            rho.x.scatter_forward()
            yield t, logs[-1]


def _forms(space: fem.FunctionSpace, a: fem.Function) -> list[fem.Form]:
    """ρ, -Δρ - aρ and x·∇ρ, against test functions q that lean upwind.

    Plain Galerkin has spurious modes that grow like t^(n/2) while the flow x/t outruns diffusion. The
    flow keeps its direction, so one lean serves all times.
    """
    mesh, degree = space.mesh, space.element.basix_element.degree
    rho, q, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    # A cell's least height, not its diameter, keeps the form coercive on thin cells.
    h = abs(ufl.JacobianDeterminant(mesh)) / ufl.CellDiameter(mesh) ** (mesh.geometry.dim - 1)
    lean = UPWIND / degree * h * dot(x, grad(q)) / ufl.sqrt(dot(x, x) + h**2)
    diffusion = dot(grad(rho), grad(q)) - ufl.div(grad(rho)) * lean
    integrands = rho * (q + lean), diffusion - a * rho * (q + lean), dot(x, grad(rho)) * (q + lean)
    return [compiled(integrand * ufl.dx(degree=3 * degree)) for integrand in integrands]


def _lagrange(nodes: Array) -> BarycentricInterpolator:
    # Left to itself, SciPy orders the products of the weights at random, and the ranks would differ.
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    return BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=1 / gaps.prod(1))
