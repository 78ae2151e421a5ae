"""The uniform time grid, with its differences and its Volterra sum as matrices."""

import numpy as np

from fem_gelfand.base.arrays import Array


class Levels:
    """The k + 1 times from ε to T.

    Attributes:
        difference: ∂t: forward differences, and the paper's four-point rule at T.
        running_sum: h Σ_{j ≤ i}, which turns v into w - w(ε) in the recovery formula.
        volterra: The same sum in the equations, where it is zero at ε.
    """

    def __init__(self, first: float, final: float, steps: int) -> None:
        self.times: Array = np.linspace(first, final, steps + 1)
        self.span = final - first
        self.step = h = self.span / steps
        self.difference: Array = (np.eye(steps + 1, k=1) - np.eye(steps + 1)) / h
        self.difference[-1, -4:] = np.array([-1, -1, -1, 3]) / (6 * h)
        self.running_sum: Array = h * np.tri(steps + 1)
        self.volterra: Array = self.running_sum.copy()
        self.volterra[0] = 0

    def __len__(self) -> int:
        return len(self.times)
