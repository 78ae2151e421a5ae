"""Sources and sensors put in a body, or on its surface."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.fem import body_surface as surface
from fem_gelfand.fem.sensors import locate, pull_back, push_forward
from fem_gelfand.problem.checks import show

SLACK = 0.01
"""How far a fibre may lie off the surface through rounding, in units of the prism's length."""
SAGITTA = 1 / 8
"""A facet no longer than the radius of curvature lies within this share of its length from the surface."""
REACH = 0.1
"""A fibre farther from the surface than this share of the body's size was not meant to be on it."""
UNITS = (10, 25.4, 100, 1000)
"""The ratios of units of length that are tried on a body that seems too large."""
OFFER = (
    "project them onto it with --project-fibres DEPTH, or `body=Projected(body, DEPTH)`, "
    "where DEPTH is that of the sources: in optics, 1/μs′."
)


@dataclass(frozen=True, eq=False)
class Fibres:
    """Places (S + P, n) on a mesh that counts from `origin` in units of `length`. `sources` come first."""

    mesh: Mesh
    places: Array
    sources: int
    origin: Array
    length: float

    def placed(self) -> Array:
        """With those just outside the body moved onto it."""
        mesh, places = self.mesh, self.places
        steps, facets = surface.nearest(mesh, places)
        placed = places.copy()
        if len(outside := self._outside(places)):
            # The step ends on a straight facet, but under a curved one, where the point is the better start.
            cells, starts = (
                surface.behind(mesh, facets[outside]),
                (places[outside], (places + steps)[outside]),
            )
            ends = np.array([push_forward(mesh, cells, pull_back(mesh, cells, x)[0])[0] for x in starts])
            nearer = np.linalg.norm(ends - places[outside], axis=-1).argmin(0)
            placed[outside] = ends[nearer, np.arange(len(outside))]
        gaps = np.linalg.norm(placed - places, axis=1)
        self._check_gaps(gaps, self._slack(facets), "outside the body")
        self._check_units()
        return placed

    def projected(self, depth: float) -> Array:
        """The sensors on the surface, and the sources at `depth`, in the user's units, under it."""
        placed, inward = surface.feet(self.mesh, self.places)
        gaps = np.linalg.norm(placed - self.places, axis=1)
        gaps[: self.sources] -= depth / self.length
        self._check_gaps(gaps, np.full(len(gaps), self._reach), "from the surface of the body")
        placed[: self.sources] += depth / self.length * inward[: self.sources]
        if len(outside := self._outside(placed)):
            raise InputError(
                f"{self._name(outside[0])}, is outside the body at a depth of {depth:g} under its surface. "
                "Give a smaller source depth."
            )
        return placed

    def warnings(self) -> tuple[str, ...]:
        """Sensors may lie inside. But if most lie just under the surface, they were likely on it."""
        points = self.places[self.sources :]
        steps, facets = surface.nearest(self.mesh, points)
        depths = np.delete(np.linalg.norm(steps, axis=1), outside := self._outside(points))
        sunk = depths[(depths > np.delete(self._slack(facets), outside)) & (depths < self._reach)]
        if 2 * len(sunk) <= len(points):
            return ()
        return (
            f"{len(sunk)} of the {len(points)} sensors lie inside the body, about "
            f"{np.median(sunk) * self.length:.2g} under its surface. If the fibres were on it, the image is "
            f"wrong: {OFFER}",
        )

    @property
    def _reach(self) -> float:
        return REACH * np.ptp(self.mesh.geometry.x, axis=0).max()

    def _outside(self, points: Array) -> Array:
        return np.setdiff1d(np.arange(len(points)), locate(self.mesh, points)[0])

    def _slack(self, facets: Array) -> Array:
        flat = self.mesh.ufl_domain().ufl_coordinate_element().degree == 1
        return SLACK + flat * SAGITTA * self.mesh.h(self.mesh.topology.dim, surface.behind(self.mesh, facets))

    def _name(self, i: int) -> str:
        name = f"Source {i + 1}" if i < self.sources else f"Sensor {i - self.sources + 1}"
        return f"{name}, at {show(self.origin + self.length * self.places[i])}"

    def _check_gaps(self, gaps: Array, allowed: Array, where: str) -> None:
        if (gaps > allowed).any():
            i, x = int((gaps / allowed).argmax()), self.mesh.geometry.x[:, : len(self.origin)]
            lower, upper = self.origin + self.length * np.array([x.min(0), x.max(0)])
            offer = f" If the fibres only stand off the surface, {OFFER}" if gaps.max() <= self._reach else ""
            raise InputError(
                f"{self._name(i)}, lies {gaps[i] * self.length:.3g} {where}, which spans {show(lower)} to "
                f"{show(upper)}. Give both the same units and coordinates.{offer}"
            )

    def _check_units(self) -> None:
        """Sensors may all lie deep inside, but not if a change of unit would put them all on the surface."""
        origin = self.origin / self.length

        def on_surface(factor: float) -> Array:
            steps = surface.nearest(self.mesh, factor * (self.places[self.sources :] + origin) - origin)[0]
            return np.linalg.norm(steps, axis=1) < 5 * SLACK * factor

        if not on_surface(1).any():
            for factor in UNITS:
                if on_surface(factor).all():
                    raise InputError(
                        f"The sensors lie deep in the body, but on its surface if it were {factor:g} "
                        "times smaller. Give the body in the record's units."
                    )
