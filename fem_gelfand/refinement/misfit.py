"""What the refinement needs from a forward model and its data."""

from dataclasses import dataclass
from typing import Protocol

from fem_gelfand.problem.arrays import Array


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A misfit near one coefficient: residual(a + d) ≈ residual - jacobian d. The same on every rank.

    Attributes:
        jacobian: (m, N): the derivative of the m predictions by the N cell values.
        descent: (N,): the true Jacobian's transpose times the residual, when `jacobian` is only an
            approximation that serves as the metric; None when it is the true one.
    """

    jacobian: Array
    descent: Array | None = None


@dataclass(frozen=True, eq=False)
class Residual:
    """Data minus prediction, the same on every rank.

    Attributes:
        modes: (m,): the compressed data that are fitted, scaled so that their noise (with the model's
            own error) is independent and of variance 1.
        per_sample: The mean square over all raw samples, in units of their noise.
    """

    modes: Array
    per_sample: float


class Misfit(Protocol):
    """Every method is collective.

    A coefficient is an array of cell values over the prism, of shape (n1, n2[, n3]), and is
    dimensionless: a L²/D for heat and a L²/c² for waves, with L the prism's `length`.
    """

    def residual(self, a: Array) -> Residual:
        """Solve the forward problem. Raises ConvergenceError where the model cannot follow `a`."""
        ...

    def linearise(self) -> Linearisation:
        """Differentiate at the coefficient of the last call of `residual`."""
        ...

    def destroy(self) -> None: ...
