"""The parameters of the printed scheme."""

from dataclasses import dataclass

from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.settings import check_choice, check_count, check_number


@dataclass(frozen=True)
class Printed:
    """Settings of the printed scheme; the defaults are the paper's.

    Times are in units of length²/diffusivity, where length is the side of a cube of the prism's volume.

    Attributes:
        time_steps: k, the number of steps from ε to T.
        first_time: ε, at which u is taken to be the heat kernel.
        final_time: T. A shorter record is used to its end.
        alpha: α, the weight of the H³ norm.
        carleman_exponent: λ of the weight exp(2λ(ξ² - c)), where ξ runs from 1 to 2 along x1.
        carleman_shift: c of that weight.
        nodes: Grid nodes along a side of a cube of the prism's volume.
        tolerance: The gradient norm at which the minimiser stops.
        minimiser: "lbfgs" is the paper's, "descent" is that of its Theorem 5.4, and "blmvm" has the
            Gauss-Newton metric, whose factorisation is too large for the paper's 3-D grid.
        max_iterations: The most iterations of the minimiser.
    """

    time_steps: int = 20
    first_time: float = 0.01
    final_time: float = 4.0
    alpha: float = 3e-5
    carleman_exponent: float = 3.0
    carleman_shift: float = 5.0
    nodes: int = 20
    tolerance: float = 0.01
    minimiser: str = "lbfgs"
    max_iterations: int = 10000

    def __post_init__(self) -> None:
        for name, least in (("time_steps", 3), ("nodes", 5), ("max_iterations", 1)):
            check_count(f"Printed.{name}", getattr(self, name), least)
        for name in ("first_time", "final_time", "alpha"):
            check_number(f"Printed.{name}", getattr(self, name))
        for name in ("carleman_exponent", "carleman_shift", "tolerance"):
            check_number(f"Printed.{name}", getattr(self, name), zero=True)
        if self.first_time >= self.final_time:
            raise InputError("Printed.first_time is not before Printed.final_time. Give an earlier one.")
        if self.carleman_exponent * (4 - self.carleman_shift) > 100:
            raise InputError("The Carleman weight overflows. Raise Printed.carleman_shift to 4 or more.")
        check_choice("Printed.minimiser", self.minimiser, "blmvm", "lbfgs", "descent")
