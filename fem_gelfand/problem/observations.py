"""What an instrument hands to stage 2: a few numbers a curve, linear in a model's output."""

from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Term:
    """A family of unknowns of the instrument or the medium, such as the gains of the curves.

    Each unknown θ adds `direction` (θ - `centre`) to the data of its curves, and is normal about `centre`.
    Stage 2 chooses the family's standard deviation by the evidence, and fits the unknowns beside a.

    Attributes:
        name: Its key under `instrument` in the summary. A shared and a per-curve term have different ones.
        direction: (curves, m), for a change of 1 in the unit that is reported. A shared term may have
            (curves, m, k), for k unknowns a group.
        group: (curves,): which of a few shared unknowns each curve has; None if each has its own.
        centre: What the instrument has already taken out: one number, or one for each unknown.
        spread: The least standard deviation: 0 lets the evidence drop the family, infinity frees it.
        guess: The standard deviation to begin with, which the evidence may change or drop.
        most: The greatest standard deviation at which the family is still about linear and believable.
        cause: The fault in words that follow "Likely causes: ", with `{}` for its size.
    """

    name: str
    direction: Array
    group: Array | None = None
    centre: Array | float = 0.0
    spread: float = 0.0
    most: float = np.inf
    cause: str = ""
    guess: float = 0.0


@dataclass(frozen=True, eq=False)
class Observations:
    """`data` = `operator` times the model's output, plus the `terms`, plus independent noise of variance 1.

    Attributes:
        data: (curves, m). A curve with fewer numbers is padded with zeros, in every array.
        operator: (curves, m, K), for an output of K real numbers a curve.
        scatter: The sum of squares, in units of the noise, of what `data` leave out of the raw samples.
        samples: The number of raw samples behind `data` and `scatter`.
    """

    data: Array
    operator: Array
    terms: tuple[Term, ...]
    scatter: float
    samples: int

    def predicted(self, output: Array) -> Array:
        """From outputs (..., curves, K) to (..., curves, m)."""
        return (self.operator @ output[..., None])[..., 0]

    def transposed(self, weights: Array) -> Array:
        """The transpose of `predicted`."""
        return (weights[..., None, :] @ self.operator)[..., 0, :]
