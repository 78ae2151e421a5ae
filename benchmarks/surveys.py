"""Writes the survey tables of docs/accuracy.md: python -m benchmarks.surveys [TABLE ...]"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

import fem_gelfand as fg
from benchmarks import reference
from benchmarks.accuracy import SEEDS
from benchmarks.pages import Rows, renew
from benchmarks.shapes import X, Y, disc, placed
from fem_gelfand.base.arrays import Array

NOISE = 0.01


@dataclass(frozen=True)
class Case:
    """A survey that played no part in the choice of any default.

    Attributes:
        missing: The share of the pairs that are not recorded.
        options: For `simulate`.
    """

    truth: fg.Coefficient
    missing: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)

    def records(self) -> list[fg.Measurements]:
        clean, records = fg.simulate(self.truth, quiet=True, **self.options), []
        for rng in map(np.random.default_rng, SEEDS):
            values = clean.dirichlet * (1 + NOISE * rng.uniform(-1, 1, clean.dirichlet.shape))
            values = np.where(rng.random(values[:, :1].shape) < self.missing, np.nan, values)
            records.append(replace(clean, dirichlet=values, neumann=None, neumann_points=None, noise=NOISE))
        return records


def circle(count: int, radius: float, turn: float = 0.0) -> Array:
    """Around the square (1, 2)²."""
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return 1.5 + radius * np.c_[np.cos(angles), np.sin(angles)]


def uneven() -> Case:
    places = np.random.default_rng(0).normal(size=(30, 2))
    points = 1.5 + places / abs(places).max(1, keepdims=True) / 2
    return Case(
        replace(fg.letter("F", 4.0), source=np.array([[0.6, 1.1], [2.2, 1.4], [1.7, 3]]), points=points)
    )


def slab() -> Case:
    """In mm and ns, with sources and sensors in rows along the two long sides."""
    sources, points = (
        [[x, y] for x in np.linspace(3, 57, n) for y in ys] for n, ys in ((3, (-4, 34)), (12, (-2, 32)))
    )
    letter = fg.letter("H", -0.3, lower=(0, 0), upper=(60, 30))
    truth = replace(
        letter, source=np.array(sources), points=np.array(points), diffusivity=70.0, background=-0.1
    )
    return Case(truth, options={"times": 0.05 * np.arange(1, 801)})


def patchy() -> Case:
    a = 5 * disc(0.3, 0.35, 0.15) - 4 * ((abs(X - 0.65) < 0.2) & (abs(Y - 0.72) < 0.1))
    return Case(placed(a, source=circle(6, 0.9, 0.3)), missing=1 / 3)


def strong() -> Case:
    return Case(replace(fg.letter("S", 20.0), source=circle(4, 0.85, 0.5)))


def ringed() -> Case:
    truth = replace(fg.letter("Y", 3.0), source=circle(3, 1.2, 0.1), points=circle(40, 0.8))
    return Case(truth, options={"kind": "wave", "pulse_width": 0.03, "times": 0.005 * np.arange(1, 1001)})


def tetrahedral() -> Case:
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    letter = fg.letter("T", 4.0, 3)
    return Case(replace(letter, source=1.5 + 0.6 * corners, points=letter.prism.boundary_nodes([9] * 3)))


OWN: dict[str, Callable[[], Case]] = {
    "F-uneven": uneven,
    "H-slab": slab,
    "signed-patchy": patchy,
    "S20": strong,
    "Y-wave": ringed,
    "T3d": tetrahedral,
}
TABLES = {
    "surveys": ["A2_ring", "Omega2_ring", "A10_circle", "SZ2_wave_ring", *list(OWN)[:-1]],
    "surveys-space": ["K3d_ring", "T3d"],
}


def row(name: str) -> tuple[object, ...]:
    """With a ≥ 0 or a ≤ 0 where the truth has one sign."""
    if name in OWN:
        truth, records = (case := OWN[name]()).truth, case.records()
    else:
        truth, records = reference.truth(name), [reference.measure(name, NOISE, seed) for seed in SEEDS]
    bounds = tuple(0 if (sign * truth.a).min() >= 0 else None for sign in (1, -1))
    results = [fg.invert(data, bounds=(bounds[0], bounds[1]), quiet=True) for data in records]

    def error(key: str) -> str:
        if any(getattr(r, key) is None for r in results):
            return "skipped"
        return f"{np.mean([reference.score(truth, r.axes, getattr(r, key)).error for r in results]):.3f}"

    dagger = "†" * any(r.warnings for r in results)
    return name, len(records[0].sources), len(records[0].points), error("a_convex"), error("a") + dagger


def table(names: list[str]) -> Rows:
    yield "Case", "Sources", "Sensors", "Stage 1", "Stage 2"
    yield from map(row, names)


if __name__ == "__main__":
    renew("accuracy.md", {title: partial(table, names) for title, names in TABLES.items()})
