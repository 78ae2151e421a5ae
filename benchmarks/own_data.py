"""Writes the table of imperfect heat records in docs/accuracy.md: python -m benchmarks.own_data"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

import fem_gelfand as fg
from benchmarks.pages import Rows, renew
from benchmarks.reference import measure, score, truth

SEEDS = (0, 1, 2)
Rng = np.random.Generator


def quarter_dead(data: fg.Measurements, rng: Rng) -> fg.Measurements:
    """No Neumann data and no stated noise; the dead sensors read NaN, zero, a constant or noise."""
    values, dead = data.dirichlet.copy(), rng.permutation(len(data.points))[: len(data.points) // 4]
    values[:, dead[0::4]], values[:, dead[1::4]], values[:, dead[2::4]] = np.nan, 0, 0.02
    values[:, dead[3::4]] = 1e-3 * rng.standard_normal(values[:, dead[3::4]].shape)
    return replace(data, dirichlet=values, neumann=None, neumann_points=None, noise=None)


def patchy(data: fg.Measurements, rng: Rng) -> fg.Measurements:
    """A random half of the times and of the sensors, and gaps in a fifth of what is left."""
    rows, columns = (np.sort(rng.permutation(n)[: n // 2]) for n in data.dirichlet.shape)
    values = data.dirichlet[np.ix_(rows, columns)]
    values[rng.random(values.shape) < 0.2] = np.nan
    return fg.Measurements(
        "heat", data.lower, data.upper, data.source, data.points[columns], data.times[rows], values
    )


def records() -> Rows:
    def error(make: Callable[[int], fg.Measurements], fit_amplitude: bool = False) -> str:
        results = (
            fg.invert(make(seed), bounds=(0, None), fit_amplitude=fit_amplitude, quiet=True) for seed in SEEDS
        )
        return f"{np.mean([score(truth('A10'), r.axes, r.a).error for r in results]):.2f}"

    def clean(seed: int) -> fg.Measurements:
        return measure("A10", seed=seed)

    rng = np.random.default_rng
    yield "`A10` at 1% noise", "Error"
    yield "Complete", error(clean)
    yield "An unknown source strength", error(lambda s: replace(clean(s), amplitude=37.0), True)
    yield "An unstated noise floor of 0.1% of the peak", error(lambda s: measure("A10", seed=s, floor=1e-3))
    yield "A quarter of the sensors dead", error(lambda s: quarter_dead(clean(s), rng(s)))
    yield (
        "Half the times and sensors, with 20% gaps",
        error(lambda s: patchy(clean(s), rng(s))),
    )


if __name__ == "__main__":
    renew("accuracy.md", {"records": records}, "own-")
