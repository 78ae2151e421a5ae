"""What a user may override. None means: chosen from the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from numbers import Integral, Real
from typing import Any

from fem_gelfand.base.errors import InputError


def check_choice(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"`{name}` is {value!r}. Choose one of: {', '.join(choices)}.")


def check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number of {least} or more.")


def check_number(name: str, value: object, zero: bool = False, most: float = inf) -> None:
    """Refuse all but a finite positive number, or with `zero` one that is not negative."""
    if not (isinstance(value, Real) and 0 <= float(value) < most and (zero or float(value) > 0)):
        wanted = ("0 or more" if zero else "above 0") + (f" and below {most:g}" if most < inf else "")
        raise InputError(f"`{name}` is {value!r}. Give a finite number, {wanted}.")


def check_bounds(bounds: Any) -> tuple[float, float]:
    """The bounds as numbers, infinite for None."""
    try:
        low, high = (end if x is None else float(x) for x, end in zip(bounds, (-inf, inf), strict=True))
    except (TypeError, ValueError):
        raise InputError(
            f"`bounds` is {bounds!r}. Give a pair of numbers, either of which may be None."
        ) from None
    if not low < high:
        raise InputError(f"The lower bound {low:g} is not below the upper {high:g}. Leave room for a.")
    return low, high


def check_band(band: Any) -> tuple[float, float]:
    """The least and the greatest frequency as numbers, 0 and infinite for None."""
    try:
        low, high = (end if x is None else float(x) for x, end in zip(band, (0.0, inf), strict=True))
    except (TypeError, ValueError):
        low = high = -1
    if not (0 <= low <= high and high > 0):
        raise InputError(
            f"`band` is {band!r}. Give the least and the greatest frequency; either may be None."
        )
    return low, high


@dataclass(frozen=True)
class Convexification:
    """Settings of stage 1.

    Attributes:
        carleman_exponent: λ of the weight exp(2λξ²), where ξ runs from 1 to 2 along x1.
        alpha: α, the weight of |∇a|².
        neumann_weight: The weight of the mismatch in the boundary flux.
        time_levels: The number of time levels.
        first_time: Samples before this time, in the data's units, are left out.
        nodes: Grid nodes along a side of a cube of the prism's volume.
        flux: "all" derives the flux on every face from the Dirichlet data; "measured" uses the
            Neumann data alone, as the paper does.
        minimiser: "blmvm" has the Gauss-Newton metric; "lbfgs" and "descent" are the paper's.
        continuation: Whether a far start begins at a large α.
        max_iterations: The most iterations of the minimiser.
        carleman_weight: In place of exp(2λξ²): a function from the point x of the prism, in the data's
            coordinates, to a positive UFL expression. Its scale does not matter.
    """

    carleman_exponent: float = 1.0
    alpha: float | None = None
    neumann_weight: float = 1.0
    time_levels: int = 6
    first_time: float = 0.0
    nodes: int = 20
    flux: str = "all"
    minimiser: str = "blmvm"
    continuation: bool = True
    max_iterations: int = 1000
    carleman_weight: Callable[[Any], Any] | None = field(default=None, metadata={"flag": False})

    def __post_init__(self) -> None:
        check_number("carleman_exponent", self.carleman_exponent, zero=True, most=20)
        if self.alpha is not None:
            check_number("alpha", self.alpha)
        check_number("neumann_weight", self.neumann_weight)
        check_count("time_levels", self.time_levels, 2)
        check_number("first_time", self.first_time, zero=True)
        check_count("nodes", self.nodes, 4)
        check_choice("flux", self.flux, "all", "measured")
        check_choice("minimiser", self.minimiser, "blmvm", "lbfgs", "descent")
        check_count("max_iterations", self.max_iterations, 1)
        if self.carleman_weight is not None and not callable(self.carleman_weight):
            raise InputError(
                f"`carleman_weight` is of type {type(self.carleman_weight).__name__}. "
                "Give a function from x to a scalar UFL expression."
            )


@dataclass(frozen=True)
class Refinement:
    """Settings of stage 2.

    Attributes:
        weight: The weight of the total variation.
        cells: Cells along a side of a cube of the prism's volume.
        from_zero: Start from a = 0 and not from stage 1, to see what stage 1 is worth.
        max_steps: The most Gauss-Newton steps.
        all_at_once: For waves: fit all frequencies from the start, and not from the lowest up.
    """

    weight: float | None = None
    cells: int | None = None
    from_zero: bool = False
    max_steps: int = 40
    all_at_once: bool = False

    def __post_init__(self) -> None:
        if self.weight is not None:
            check_number("weight", self.weight)
        if self.cells is not None:
            check_count("cells", self.cells, 4)
        check_count("max_steps", self.max_steps, 1)
