"""What an instrument hands to stage 2: a few numbers a curve, linear in a model's output."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_gelfand.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Nuisance:
    """A family of nuisance parameters, such as the gains of the curves.

    Each parameter θ adds `direction` (θ - `centre`) to the data of its curves, and is normal about `centre`.
    The family has one prior standard deviation, which is chosen by the evidence.

    Attributes:
        name: Its key under `instrument` in the summary.
        direction: (curves, m), for a change of 1 in the unit that is reported; or (curves, m, k), for k
            parameters a group.
        group: (curves,): which of a few groups each curve shares its parameters with; None if with no other.
        centre: What the instrument has already taken out: one number, or one for each parameter.
        least_std: 0 lets the evidence drop the family, and infinity leaves it free.
        most: The greatest size of θ - `centre` at which the data are still about linear in it.
        cause: The fault in words, with `{}` for its size.
        first_std: The standard deviation until the evidence has been weighed.
    """

    name: str
    direction: Array
    group: Array | None = None
    centre: Array | float = 0.0
    least_std: float = 0.0
    most: float = np.inf
    cause: str = ""
    first_std: float = 0.0

    @property
    def directions(self) -> Array:
        """(curves, m, k)."""
        return np.atleast_3d(self.direction)

    @property
    def places(self) -> Array:
        """(curves, k): the number of the parameter that each of `directions` belongs to."""
        curves, _, k = self.directions.shape
        return k * (np.arange(curves) if self.group is None else self.group)[:, None] + np.arange(k)

    def columns(self) -> Array:
        """(curves, m, parameters): the family's design matrix."""
        design = np.zeros((*self.directions.shape[:2], self.places.max() + 1))
        np.put_along_axis(design, self.places[:, None], self.directions, 2)
        return design

    def of_curves(self, curves: Array) -> "Nuisance":
        """The family as some of the curves see it."""
        group = None if self.group is None else self.group[curves]
        return replace(self, direction=self.direction[curves], group=group)


@dataclass(frozen=True, eq=False)
class Observations:
    """`data` = `operator` times the model's output, plus the `nuisances`, plus white noise of variance 1.

    Attributes:
        data: (curves, m). A curve with fewer numbers is padded with zeros, in every array.
        operator: (curves, m, K), for an output of K real numbers a curve, which is 0 where the images are.
        scatter: The sum of squares, in units of the noise, of what `data` leave out of the raw samples.
        samples: The number of raw samples behind `data` and `scatter`.
        level_is_fitted: Whether the unit of the noise was taken from the residual, so that χ² tells nothing.
        about: Where the noise or the nuisances depend on the prediction: from the model's output to the
            observations about it, or to None if these will do. Collective.
    """

    data: Array
    operator: Array
    nuisances: tuple[Nuisance, ...]
    scatter: float
    samples: int
    level_is_fitted: bool = False
    about: "Callable[[Array], Observations | None] | None" = None

    @property
    def used(self) -> Array:
        """(curves, m): marks the numbers that are not padding."""
        return self.operator.any(-1) | (self.data != 0)

    def predicted(self, output: Array) -> Array:
        """From outputs (..., curves, K) to (..., curves, m)."""
        return (self.operator @ output[..., None])[..., 0]

    def transposed(self, weights: Array) -> Array:
        """The transpose of `predicted`."""
        return (weights[..., None, :] @ self.operator)[..., 0, :]
