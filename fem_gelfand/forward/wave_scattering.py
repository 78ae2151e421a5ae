"""The wave S with (p² - Δ) S = q (S + U), which a potential q scatters from a wave U of the empty medium."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.forward.wave_space import WaveSpace

SERIES_RATIO = 0.25
"""While its terms shrink by this factor, the Born series needs fewer products than GMRES."""
FACTOR_FROM = 4
"""In 2-D a sparse LU factorisation costs about as much as GMRES for so many waves."""


class Scatterer:
    """Solves by the Born series where that converges fast, and else by GMRES or, in 2-D, by sparse LU.

    Args:
        q: At the nodes.
        free: `space.free(p)`, if the caller has it.
    """

    def __init__(
        self, space: WaveSpace, p: complex, q: Array, free: Callable[[Array], Array] | None = None
    ) -> None:
        self._space, self._p, self.q, self._free = space, p, q, free or space.free(p)

    def __call__(self, waves: Array, tolerance: float) -> Array:
        """S for each of the waves U, (batch, nodes)."""
        if not (load := self.q * waves).any():
            return load
        if "_factors" in vars(self):
            return self._direct(load)
        once = self._free(load)
        if (series := self._born(once, tolerance)) is not None:
            return series
        is_plane = len(self._space.shape) == 2
        if (
            not (is_plane and len(waves) >= FACTOR_FROM)
            and (found := self._gmres(once, tolerance)) is not None
        ):
            return found
        if not is_plane:
            raise ConvergenceError("The wave model cannot follow so large a coefficient. Give bounds.")
        return self._direct(load)

    def total(self, waves: Array, tolerance: float) -> Array:
        """U + S."""
        return waves + self(waves, tolerance)

    def _born(self, once: Array, tolerance: float) -> Array | None:
        first = size = np.linalg.norm(once)
        series, term, ratio = once.copy(), once, 0.0
        while ratio < SERIES_RATIO:
            term = self._free(self.q * term)
            series += term
            before, size = size, np.linalg.norm(term)
            ratio = float(size / before) if before else 0.0
            if size * ratio <= tolerance * first:
                return series
        return None

    def _gmres(self, once: Array, tolerance: float) -> Array | None:
        def product(x: Array) -> Array:
            return x - self._free(self.q * x.reshape(once.shape)).ravel()

        operator = LinearOperator((once.size, once.size), product, dtype=once.dtype)
        solution, failed = gmres(operator, once.ravel(), rtol=tolerance, restart=60, maxiter=4)
        return None if failed else solution.reshape(once.shape)

    def _direct(self, load: Array) -> Array:
        factors, inside = self._factors
        right = np.zeros((len(load), factors.shape[0]), complex)
        right[:, inside] = load * self._space.mass
        return factors.solve(right.T).T[:, inside].astype(load.dtype, copy=False)

    @cached_property
    def _factors(self) -> tuple[SuperLU, Array]:
        stiffness, mass, inside = self._space.assembled
        diagonal = self._p**2 * mass
        diagonal[inside] -= self.q * self._space.mass
        matrix = sparse.csc_array(stiffness + sparse.diags_array(diagonal))
        try:  # The matrix is symmetric, and pivots on its diagonal keep the factors sparse.
            return splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}), inside
        except RuntimeError as error:
            raise ConvergenceError(f"The wave model cannot follow this coefficient: {error}.") from None
