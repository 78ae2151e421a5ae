"""Time stepping for the ratio ρ = u/u0, which solves ρ_t = Δρ - (x/t)·∇ρ + aρ with ρ(0) = 1."""

from collections.abc import Callable, Iterator

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse
from ufl import dot, grad

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.diagonalisation import Diagonalisation
from fem_gelfand.fem.krylov import Krylov, Product
from fem_gelfand.fem.line import along, nodal_quadrature
from fem_gelfand.fem.slabs import to_petsc
from fem_gelfand.forward.ratio_space import ORDER, Clock, RatioSpace

Source = Callable[[int], Array]
"""The right-hand sides at a step, (batch, owned nodes)."""


def ratio_form(rho: ufl.Argument, q: ufl.Argument, a: ufl.core.expr.Expr, t: float, degree: int) -> ufl.Form:
    """-Δρ + (x/t)·∇ρ - aρ, with no flux through the mesh's boundary and x counted from the source.

    This is the equation. `RatioStepper` applies it, over the lumped mass, as a Kronecker sum of its lines.
    """
    x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(rho))
    dx = ufl.dx(metadata=nodal_quadrature(degree))
    return (dot(grad(rho), grad(q)) + (dot(x / t, grad(rho)) - a * rho) * q) * dx


class RatioStepper:
    """Solves w_t - Δw + (x/t)·∇w - aw = f, w(0) = 0, or its transpose, for a batch of sources f.

    With f = a the solution is ρ - 1. Every method is collective, and fields are flat arrays over the
    rank's own nodes.
    """

    def __init__(self, space: RatioSpace, clock: Clock) -> None:
        self.space, self.clock = space, clock
        slabs, lines = space.slabs, space.lines
        # PETSc takes the terms along x1 where they couple ranks. Others are faster as small dense factors.
        self._coupling = _Coupling(space) if slabs.comm.size > 1 else None
        self._inverses = {
            n: Diagonalisation(
                slabs, [line.operator(t) for line in lines], clock.differences[n, n], rough=True
            )
            for n, t in enumerate(clock.times)
            if n > 0
        }
        self._krylov = Krylov(slabs.comm, "heat_")

    def sweep(
        self, a: Array, source: Source, tolerance: float, transpose: bool = False, fixed: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        """Yield each step's number and its solutions, forwards, or backwards for the transpose.

        Args:
            tolerance: For each step's residual, relative to that of a guess from the steps before.
            fixed: Marks nodes where the source gives the solution itself: Dirichlet values.
        """
        last = len(self.clock.times) - 1
        differences = self.clock.differences.T if transpose else self.clock.differences
        recent: dict[int, Array] = {}
        for n in range(last, 0, -1) if transpose else range(1, last + 1):
            given = source(n)
            right = given - sum(differences[n, j] * w for j, w in recent.items())
            guess = np.zeros_like(given)
            if not transpose and len(recent) >= 3:
                guess = 3 * (recent[n - 1] - recent[n - 2]) + recent[n - 3]
            if fixed is not None:
                right[:, fixed] = guess[:, fixed] = given[:, fixed]
            recent[n] = self._step(n, a, right, guess, tolerance, transpose, fixed)
            recent.pop(n + ORDER if transpose else n - ORDER, None)
            yield n, recent[n]

    def _step(
        self,
        n: int,
        a: Array,
        right: Array,
        guess: Array,
        tolerance: float,
        transpose: bool,
        fixed: Array | None,
    ) -> Array:
        slabs, batch = self.space.slabs, len(right)
        diagonal, t = self.clock.differences[n, n] - a, self.clock.times[n]
        factors = [line.operator(t) for line in self.space.lines[self._coupling is not None :]]
        coupled = self._coupling.at(t) if self._coupling else None

        def free(w: Array) -> Array:
            if fixed is not None:
                w[:, fixed] = 0
            return w

        def operator(flat: Array) -> Array:
            w = flat.reshape(right.shape)
            product = diagonal * w
            if coupled:
                product += coupled(w, transpose)
            for axis, factor in enumerate(factors, -len(factors)):
                term = along(factor.T if transpose else factor, w.reshape(batch, *slabs.local_shape), axis)
                product += term.reshape(w.shape)
            return free(product)

        def preconditioner(flat: Array) -> Array:
            w = self._inverses[n].solve(flat.reshape(batch, *slabs.local_shape), transpose)
            return free(w.reshape(right.shape))

        if transpose:
            return self._krylov.solve(operator, preconditioner, right, tolerance)
        return guess + self._krylov.solve(operator, preconditioner, free(right) - operator(guess), tolerance)

    def destroy(self) -> None:
        self._krylov.destroy()
        if self._coupling:
            self._coupling.destroy()


class _Coupling:
    """-∂²/∂x1² + (x1/t) ∂/∂x1 on the slabs."""

    def __init__(self, space: RatioSpace) -> None:
        slabs, line = space.slabs, space.lines[0]
        # As the parts of one complex matrix, the two get the same pattern of entries.
        first = sparse.csr_array((line.diffusion + 1j * line.transport)[slabs.planes])
        both = sparse.kron(first, sparse.eye_array(slabs.size // slabs.shape[0]), "csr")
        columns = (slabs.local_size, slabs.size)
        self._diffusion, self._transport = (to_petsc(m, columns, slabs.comm) for m in (both.real, both.imag))
        self._product = Product(self._diffusion.duplicate(copy=True))

    def at(self, t: float) -> Product:
        matrix, same = self._product.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        self._diffusion.copy(matrix, same)
        matrix.axpy(1 / t, self._transport, same)
        return self._product

    def destroy(self) -> None:
        for item in (self._diffusion, self._transport, self._product):
            item.destroy()
