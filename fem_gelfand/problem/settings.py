"""What a user may override. None means: chosen from the data."""

from dataclasses import dataclass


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
    """

    carleman_exponent: float = 0.5
    alpha: float | None = None
    neumann_weight: float | None = None
    time_levels: int | None = None
    first_time: float = 0.0
    nodes: int = 20
    flux: str = "all"
    minimiser: str = "blmvm"
    continuation: bool = True
    max_iterations: int = 1000


@dataclass(frozen=True)
class Refinement:
    """Settings of stage 2.

    Attributes:
        weight: The weight of the total variation.
        cells: Cells along a side of a cube of the prism's volume.
        prior: "tv", or "sharp" for inclusions of one unknown value.
        from_zero: Start from a = 0 and not from stage 1, to see what stage 1 is worth.
        max_steps: The most Gauss-Newton steps.
    """

    weight: float | None = None
    cells: int | None = None
    prior: str = "tv"
    from_zero: bool = False
    max_steps: int = 40
