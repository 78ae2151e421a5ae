"""The prism Ω, and uniform grids on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_gelfand.base.arrays import Array


def grid_points(axes: Sequence[Array]) -> Array:
    """The points of a tensor grid, (n1 n2 ..., n), with the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


@dataclass(frozen=True, eq=False)
class Prism:
    """The box between two corners, each of shape (n,)."""

    lower: Array
    upper: Array

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def sides(self) -> Array:
        return self.upper - self.lower

    @property
    def length(self) -> float:
        """The side of a cube of the same volume."""
        return float(np.exp(np.log(self.sides).mean()))

    def dimensionless(self, source: Array) -> "Prism":
        """With the source at the origin, and `length` as the unit."""
        return Prism((self.lower - source) / self.length, (self.upper - source) / self.length)

    def counts(self, per_length: float, least: int = 2) -> tuple[int, ...]:
        """Cells along each axis, near to cubic, `per_length` of them to one `length`."""
        return tuple(max(least, round(per_length * side / self.length)) for side in self.sides)

    def nodes(self, cells: Sequence[int]) -> list[Array]:
        """The axes of the nodes of a uniform grid."""
        return [np.linspace(lo, hi, n + 1) for lo, hi, n in zip(self.lower, self.upper, cells, strict=True)]

    def boundary_nodes(self, cells: Sequence[int]) -> Array:
        """The nodes of a uniform grid that lie on the boundary, in the order of `grid_points`."""
        axes = self.nodes(cells)
        faces = [grid_points([*axes[:i], x[[0, -1]], *axes[i + 1 :]]) for i, x in enumerate(axes)]
        return np.unique(np.vstack(faces), axis=0)

    def centres(self, cells: Sequence[int]) -> list[Array]:
        """The axes of the cell centres of a uniform grid."""
        return [(x[1:] + x[:-1]) / 2 for x in self.nodes(cells)]

    def distance(self, points: Array) -> Array:
        """Distance of points (..., n) from the boundary: positive outside, negative inside."""
        excess = np.maximum(self.lower - points, points - self.upper)
        return np.linalg.norm(np.maximum(excess, 0), axis=-1) + np.minimum(excess.max(-1), 0)
