"""From an experiment in a body to its discretisation: the times, the mesh and the degree."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial.distance import cdist

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem.body import Body, BodyLike, load_body
from fem_gelfand.fem.quadrature import is_simplex
from fem_gelfand.forward.body_diffusion import Diffusion, Window
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.problem.prism import Prism

ARRIVAL = 12
"""A curve begins when r²/4Dt has fallen to this. It is then below 1e-3 of its peak."""
WIDEST = 5000
"""The greatest ratio of the last time to the first."""
DEGREE = {2: 4, 3: 3}
UNKNOWNS = {2: 60_000, 3: 160_000}
"""A factorisation of so many takes seconds. The degree is lowered to stay within them."""
# On the disc and the block of docs/bodies.md, these gave the least error for the time.
GROWTH = {2: 0.35, 3: 0.5}
CELLS_IN_BOX = {2: 14, 3: 5}
CELLS_BETWEEN_FIBRES = {2: 6, 3: 13}


@dataclass(frozen=True, eq=False)
class Medium:
    """In the user's units.

    Attributes:
        diffusivity, background: D and b: one value, or one for each of the `regions`.
        regions: The numbers of the body's physical groups.
    """

    diffusivity: Any
    background: Any
    leakage: float
    regions: Array | None = None

    @classmethod
    def of(cls, data: Any) -> "Medium":
        """As a record states it."""
        if data.leakage is None:
            raise InputError(
                "A body needs `leakage`, the κ of D ∂u/∂n + κu = 0 on its surface. State it; 0 insulates."
            )
        return cls(data.diffusivity, data.background, data.leakage, data.regions)

    def in_body(self, body: Body) -> "Medium":
        """With arrays of one value for each of the body's groups, in the order of its `names`."""
        groups = np.array(list(body.names))
        stated = groups if self.regions is None else self.regions
        known = ", ".join(f"{i} ({name})" if name != str(i) else name for i, name in body.names.items() if i)
        if len(absent := np.setdiff1d(stated, groups)):
            raise InputError(
                f"`regions` names group {absent[0]}, but the body has "
                + (f"only the physical groups {known}." if known else "no physical groups.")
                + " Give the numbers that the body's file has."
            )
        if len(left := np.setdiff1d(groups, stated)) and (
            np.ndim(self.diffusivity) or np.ndim(self.background)
        ):
            whose = f"its physical group {left[0]}" if left[0] else "its cells in no group, which count as 0"
            raise InputError(
                f"`regions` does not cover the body: it lacks {whose}. State each, or one medium."
            )
        order = (stated == groups[:, None]).argmax(1)
        D, b = (
            np.broadcast_to(x, stated.shape)[order].astype(float) for x in (self.diffusivity, self.background)
        )
        return Medium(D, b, self.leakage, groups)


@dataclass(frozen=True, eq=False)
class Layout:
    """An experiment but for its medium, in the user's units.

    Attributes:
        measured: (S, P): which curves matter.
        times: The first and the last time since the pulse that matter, if there are no `frequencies`.
    """

    prism: Prism
    sources: Array
    points: Array
    measured: Array
    times: tuple[float, float] = (0.0, 0.0)
    frequencies: Array | None = None

    @cached_property
    def nearest(self) -> float:
        return float(cdist(self.sources, self.points)[self.measured].min())

    def first(self, diffusivity: float) -> float:
        """The earliest time that is followed."""
        first, last = self.times
        return min(max(self.nearest**2 / (4 * ARRIVAL * diffusivity), first, last / WIDEST), last / 10)

    def grading(self, medium: Medium, scale: float) -> Grading:
        prism, dim, fibres = self.prism, self.prism.dim, np.r_[self.sources, self.points]
        span = Prism(np.minimum(prism.lower, fibres.min(0)), np.maximum(prism.upper, fibres.max(0)))
        # At its peak, a long curve's field falls by e over the length `decay`.
        s = 0 if self.frequencies is None else 2j * np.pi * self.frequencies.max()
        rate = np.max(abs(s - np.minimum(medium.background, 0)) / medium.diffusivity)
        decay = rate**-0.5 if rate else np.inf
        in_box, across = prism.length / CELLS_IN_BOX[dim], span.length / CELLS_IN_BOX[dim]
        in_span = np.clip(1.5 * decay, across / 2, across)
        # A sensor beside its source sees the spread that the pulse has at the first time.
        fastest = np.max(medium.diffusivity)
        spread = np.sqrt(16 * fastest * self.first(fastest)) if self.frequencies is None else in_span / 2
        at_fibres = min(max(self.nearest, spread) / CELLS_BETWEEN_FIBRES[dim], in_span / 3)
        return Grading(fibres, prism, span, *(scale * x for x in (at_fibres, in_box, in_span, GROWTH[dim])))


@dataclass(frozen=True, eq=False)
class Plan:
    """An experiment on a mesh. Lengths are in units of the prism's, L, and times in units of 1/`unit`.

    The fields that it leads to lack the factor exp(`background` t).

    Attributes:
        medium: With a value for each of the body's regions.
    """

    body: Body
    layout: Layout
    medium: Medium
    comm: MPI.Comm

    @cached_property
    def prism(self) -> Prism:
        return self.layout.prism.dimensionless(self.body.origin)

    @cached_property
    def regions(self) -> Array:
        """(cells, 1): each cell's place in the medium's arrays."""
        return np.searchsorted(list(self.body.names), self.body.labels)[:, None]

    @cached_property
    def usual(self) -> tuple[float, float]:
        """D and b in the user's units, as means over the cells, which are smallest where the light is."""
        D, b = (x[self.regions].mean() for x in (self.medium.diffusivity, self.medium.background))
        return float(D), float(b)

    @property
    def unit(self) -> float:
        """D/L²: the user's a for a dimensionless a of 1, and the dimensionless time for a time of 1."""
        return self.usual[0] / self.body.length**2

    @property
    def background(self) -> float:
        return self.usual[1] / self.unit

    @property
    def points_in_s(self) -> Array:
        """Where the fields' Laplace transforms are the values at the `frequencies`."""
        assert self.layout.frequencies is not None
        return 2j * np.pi * self.layout.frequencies / self.unit - self.background

    @cached_property
    def window(self) -> Window:
        if self.layout.frequencies is not None:
            return Window.by_frequency(self.points_in_s, float(self.coefficients()[1].max()))
        first = self.layout.first(self.medium.diffusivity.max())
        return Window.in_time(first * self.unit, self.layout.times[1] * self.unit)

    def coefficients(self, medium: Medium | None = None) -> tuple[Array, Array]:
        """(cells, 1): D and c of `body_form`, for this medium or another near it."""
        medium, (D, b) = medium or self.medium, self.usual
        return (medium.diffusivity / D)[self.regions], ((medium.background - b) / self.unit)[self.regions]

    @property
    def cubes(self) -> float:
        """As many squares or cubes would have about as many unknowns as the mesh's cells."""
        return self.body.cell_count / (factorial(self.prism.dim) if is_simplex(self.body.mesh) else 1)

    def degree(self, more: int = 0, room: float = 1.0) -> int:
        """`DEGREE` + `more`, or the highest that gives no more than `room` times `UNKNOWNS`."""
        dim = self.prism.dim
        return int(np.clip((room * UNKNOWNS[dim] / self.cubes) ** (1 / dim), 1, DEGREE[dim] + more))

    @property
    def model_degree(self) -> int:
        """That of an inversion's steps: one below `degree`, but linear only where nothing else fits."""
        return self.degree() - (self.degree() > 2)

    def diffusion(self, degree: int, lumped: bool = False) -> Diffusion:
        leakage = self.medium.leakage * self.body.length / self.usual[0]
        return Diffusion(self.body, degree, leakage, self.window, self.comm, lumped)

    def with_medium(self, medium: Medium) -> "Plan":
        """On the same mesh."""
        return replace(self, medium=medium.in_body(self.body))


def plan(body: BodyLike | None, layout: Layout, medium: Medium, comm: MPI.Comm, scale: float = 1.0) -> Plan:
    """Read or mesh the body. Collective.

    Args:
        scale: A factor on the size of the cells, where we make the mesh.
    """
    if body is None:
        raise InputError(
            "`leakage` is stated, so the medium is a bounded body. Give it with --body, or `body=`."
        )
    found = load_body(body, layout.sources, layout.points, layout.grading(medium, scale), comm)
    return Plan(found, layout, medium.in_body(found), comm)
