"""Coefficients beyond the reference letters: other shapes, signs, contrasts, prisms and sources."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.base.arrays import Array

CACHE = reference.ROOT / "out" / "simulated"
X, Y = np.meshgrid(*[(np.arange(120) + 0.5) / 120] * 2, indexing="ij")


def disc(x: float, y: float, radius: float) -> Array:
    return (np.hypot(X - x, Y - y) < radius).astype(float)


def placed(a: Array, source: ArrayLike = (0, 0)) -> fg.Coefficient:
    return fg.Coefficient(a, np.ones(2), np.full(2, 2.0), np.asarray(source))


def letter_a(value: float) -> fg.Coefficient:
    return replace(true := reference.truth("A2"), a=true.a * value / 2)


SHAPES: dict[str, Callable[[], fg.Coefficient]] = {
    "A30": lambda: letter_a(30),
    "ring": lambda: placed(5 * (disc(0.5, 0.5, 0.35) - disc(0.5, 0.5, 0.22))),
    "bump": lambda: placed(3 * np.exp(-((X - 0.4) ** 2 + (Y - 0.6) ** 2) / 0.03)),
    "corner": lambda: placed(2.0 * ((X > 0.6) & (Y < 0.5))),
    "E-wide": lambda: replace(fg.letter("E", 3.0, lower=(-1, 0), upper=(1, 1)), source=np.array([1.6, 0.3])),
    "T-far": lambda: replace(fg.letter("T", 3.0), source=np.array([1.4, 6.0])),
    "negative": lambda: placed(-8 * disc(0.55, 0.45, 0.25)),
    "signed": lambda: placed(3 * (disc(0.3, 0.7, 0.17) - disc(0.7, 0.35, 0.17))),
}


def truth(name: str) -> fg.Coefficient:
    return SHAPES[name]() if name in SHAPES else reference.truth(name)


def measure(name: str, noise: float, seed: int) -> fg.Measurements:
    """Reference data, or data from `simulate`, whose discretisations no inversion uses."""
    if name not in SHAPES:
        return reference.measure(name, noise, seed)
    if not (path := CACHE / f"{name}.npz").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        fg.simulate(truth(name), quiet=True).save(path)
    clean, rng = fg.load(path), np.random.default_rng(seed)
    dirichlet, neumann = (
        g * (1 + noise * rng.uniform(-1, 1, g.shape)) for g in (clean.dirichlet, clean.neumann)
    )
    return replace(clean, dirichlet=dirichlet, neumann=neumann, noise=noise)
