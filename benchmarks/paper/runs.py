"""Single inversions, each made once."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

import fem_gelfand as fg
from benchmarks import reference
from benchmarks.paper.bench import COMM, Arrays, Bench
from fem_gelfand.base.arrays import Array
from fem_gelfand.paper.settings import Printed
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.settings import Convexification, Refinement
from fem_gelfand.result import Result

SHAPES = {"A": "A2", "B": "B2", "Omega": "Omega2", "SZ": "SZ2", "L": "L3d", "K": "K3d"}
REFERENCE = {(shape, 2): name for shape, name in SHAPES.items()} | {("A", 10): "A10"}


@dataclass(frozen=True)
class Case:
    """A letter, the value of a in it, and the noise level, with noise seed 0."""

    shape: str
    value: int = 2
    noise: float = 0.01

    def __str__(self) -> str:
        return f"{self.shape}{self.value}-noise={self.noise:g}"

    @property
    def is_reference(self) -> bool:
        return (self.shape, self.value) in REFERENCE

    @property
    def truth(self) -> Coefficient:
        letter = reference.truth(SHAPES[self.shape])
        return replace(letter, a=letter.a * self.value / 2)

    def error(self, a: Array) -> float:
        """The relative L2 error of cell values."""
        return reference.score(self.truth, tuple(self.truth.prism.centres(a.shape)), a).error


@cache
def measurements(case: Case, small: bool = False) -> Measurements:
    if case.is_reference:
        return reference.measure(REFERENCE[case.shape, case.value], case.noise, samples=50 if small else 800)
    return fg.simulate(case.truth, noise=case.noise, quiet=True, comm=COMM)


def printed_settings(bench: Bench, **changes: Any) -> Printed:
    settings = Printed(**changes)
    return replace(settings, nodes=6, max_iterations=5) if bench.small else settings


def regular_settings(bench: Bench, **changes: Any) -> Convexification:
    settings = Convexification(**changes)
    return replace(settings, nodes=6, max_iterations=10) if bench.small else settings


def printed(bench: Bench, case: Case, **changes: Any) -> Arrays:
    """The printed scheme, with `changes` to the paper's parameters."""
    changes = {key: value for key, value in changes.items() if value != getattr(Printed(), key)}
    settings = printed_settings(bench, **changes)
    return bench.cached(
        "printed", _name(case, changes), lambda: _invert(bench, case, scheme="printed", printed=settings)
    )


def regular(bench: Bench, case: Case, refine: bool = True, **changes: Any) -> Arrays:
    """Our scheme with a ≥ 0, with `changes` to the defaults of stage 1."""
    changes = {key: value for key, value in changes.items() if value != getattr(Convexification(), key)}
    options = {
        "bounds": (0.0, None),
        "refine": refine,
        "convexification": regular_settings(bench, **changes),
        "refinement": Refinement(cells=4, max_steps=1) if bench.small else Refinement(),
    }
    name = _name(case, changes) + ("" if refine else "-stage1")
    return bench.cached("regular", name, lambda: _invert(bench, case, **options))


def _name(case: Case, changes: dict[str, Any]) -> str:
    return "-".join([str(case), *(f"{key}={value}" for key, value in sorted(changes.items()))])


def _invert(bench: Bench, case: Case, **options: Any) -> Arrays:
    result: Result = fg.invert(measurements(case, bench.small), quiet=True, comm=COMM, **options)
    fields = ("a", "a_convex", "gradient_norms", "converged")
    return {field: np.asarray(getattr(result, field)) for field in fields}
