"""The parameters of the printed scheme."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from fem_gelfand.problem.errors import InputError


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
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"Printed.{name} is {value!r}. Give a whole number of at least {least}.")
        positive = ("first_time", "final_time", "alpha")
        for name in (*positive, "carleman_exponent", "carleman_shift", "tolerance"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise InputError(f"Printed.{name} is {value!r}. Give a finite number that is not negative.")
            if name in positive and value == 0:
                raise InputError(f"Printed.{name} is 0. Give a positive number.")
        if self.first_time >= self.final_time:
            raise InputError("Printed.first_time is not before Printed.final_time. Give an earlier one.")
        if self.carleman_exponent * (4 - self.carleman_shift) > 100:
            raise InputError("The Carleman weight overflows. Raise Printed.carleman_shift to 4 or more.")
        if self.minimiser not in ("blmvm", "lbfgs", "descent"):
            raise InputError(f"Printed.minimiser is {self.minimiser!r}. Choose blmvm, lbfgs or descent.")
