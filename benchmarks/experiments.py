"""Ordinary 2-D experiments, drawn at random: any prism, shape, sign, survey, noise and instrument."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import fem_gelfand as fg
from fem_gelfand.base.arrays import Array
from tests import bridge

CELLS = 120
SHAPES = ("disc", "blob", "bar", "ring", "two", "dipole")


@dataclass(frozen=True)
class Experiment:
    """`bounds` holds the sign of a, where the user knows it."""

    data: fg.Measurements
    truth: fg.Coefficient
    bounds: tuple[float | None, float | None]


def experiment(seed: int, empty: bool = False) -> Experiment:
    """Every fifth has waves."""
    rng, waves = np.random.default_rng([7, seed]), seed % 5 == 4
    sides = (1 if waves else rng.choice([1, 1, 1.5, 0.6, 2])) ** np.array([0.5, -0.5])
    name, value = rng.choice(SHAPES), rng.choice([1, -1]) * np.exp(rng.uniform(np.log(1.5), np.log(20)))
    truth = fg.Coefficient(value * _shape(rng, sides, name) * (not empty), (0, 0), sides)
    gaps = [0.1, 0.25, 0.5] + [1] * (not waves)
    sources = _rim(sides, rng.integers(1, 3 if waves else 7), rng.uniform(), rng.choice(gaps))
    points = _rim(sides, rng.choice([12, 16, 24, 40, 64]), 0, rng.choice([0, 0, 0, 0.05]))
    samples = rng.choice([300, 600] if waves else [30, 60, 150, 400, 1000])
    times = (5 if waves else rng.choice([1, 2, 4])) * np.arange(1, samples + 1) / samples
    noise, lags = 10 ** rng.uniform(-4, -1), np.linspace(0, 0.21, 200)
    traits = [{"gains": 0.1}, {"delay": rng.uniform(0.003, 0.02)}]
    if not waves:
        traits += [{"counts": np.clip(10 / noise**2, 1e3, 1e8), "dark": 1.0}]
        traits += [{"response_times": lags, "response": np.exp(-((lags / 0.015 - 5) ** 2) / 2)}]
    chosen = {k: v for i in rng.choice(len(traits), rng.integers(1, 3), False) for k, v in traits[i].items()}
    data = (partial(fg.simulate, kind="wave", pulse_width=0.035, quiet=True) if waves else _heat)(
        truth,
        noise=0 if "counts" in chosen else noise,
        seed=seed,
        source=sources,
        points=points,
        times=times,
        instrument=fg.Instrument(**chosen),
    )
    data = replace(data, neumann=None, neumann_points=None, noise=data.noise if rng.integers(3) else None)
    known = rng.integers(2) and name != "dipole" and not empty
    return Experiment(data, truth, ((0, None) if value > 0 else (None, 0)) if known else (None, None))


def _heat(truth: fg.Coefficient, **options: Any) -> fg.Measurements:
    """By an integral equation, which is quick; on the ball where the coefficient is too strong for that."""
    try:
        return bridge.simulate(truth, **options)
    except ValueError:
        return fg.simulate(truth, quiet=True, **options)


def _shape(rng: np.random.Generator, sides: Array, name: str) -> Array:
    x, y = np.meshgrid(*[(np.arange(CELLS) + 0.5) / CELLS * side for side in sides], indexing="ij")

    def offsets(room: float) -> Array:
        """From a random centre, as complex numbers, in units of the shorter side."""
        margin = (room + 0.08) * min(sides)
        return (x + 1j * y - complex(*rng.uniform(margin, sides - margin))) / min(sides)

    if name == "disc":
        radius = rng.uniform(0.15, 0.3)
        return 1.0 * (abs(offsets(radius)) < radius)
    if name == "blob":
        width = rng.uniform(0.1, 0.15)
        return np.exp(-(abs(offsets(2.2 * width) / width) ** 2) / 2)
    if name == "bar":
        turned = offsets(0.33) * np.exp(1j * rng.uniform(0, np.pi))
        return 1.0 * ((abs(turned.real) < 0.32) & (abs(turned.imag) < 0.12))
    if name == "ring":
        return 1.0 * (abs(abs(offsets(0.35)) - 0.265) < 0.085)
    while True:
        first, second = offsets(0.17), offsets(0.17)
        if abs(first - second)[0, 0] > 2.5 * 0.17:
            return (abs(first) < 0.17) + (-1.0 if name == "dipole" else 0.7) * (abs(second) < 0.17)


def _rim(sides: Array, count: int, phase: float, gap: float) -> Array:
    """Points evenly around the prism, `gap` off its faces."""
    w, h = sides
    along, corners = (np.arange(count) + phase) / count * 2 * (w + h), np.cumsum([0, w, h, w, h])
    points = np.c_[np.interp(along, corners, [0, w, w, 0, 0]), np.interp(along, corners, [0, 0, h, h, 0])]
    return points + (2 * points / sides - 1) * gap
