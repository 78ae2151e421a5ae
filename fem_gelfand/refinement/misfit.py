"""What the refinement needs from a forward model and its data."""

from dataclasses import dataclass
from typing import Protocol

from fem_gelfand.base.arrays import Array
from fem_gelfand.refinement.spectrum import Spectrum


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

    def linearise(self, noise: float) -> Spectrum:
        """The Jacobian, (m, cells), of the prediction at the last call of `residual`, on every rank.

        It may be approximate, so long as its transpose times the residual is the true gradient.
        The step will take the noise to be `noise` times as large as it is, which allows a coarser one.
        """
        ...

    def destroy(self) -> None: ...
