"""The reference cases: noisy measurements from them, and the error of a result against them."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.score import Score, score

__all__ = ["Score", "case", "field", "log_ratio", "measure", "score", "truth"]

ROOT = Path(__file__).parent.parent
FOLDERS = (ROOT / "tests" / "data", ROOT / "benchmarks" / "data")
STATED = ("lower", "upper", "source", "points", "diffusivity", "background", "leakage")


def case(name: str) -> dict[str, Array]:
    """The arrays of a case, such as "A2"."""
    for folder in FOLDERS:
        if (folder / f"{name}.npz").exists():
            with np.load(folder / f"{name}.npz") as file:
                return dict(file)
    raise FileNotFoundError(f"There is no reference case named {name}.")


def truth(name: str) -> Coefficient:
    c = case(name)
    stated: dict[str, Any] = {key: c[key] for key in STATED if key in c}
    return Coefficient(c["a"], **stated)


def field(c: dict[str, Array], times: Array) -> Array:
    """The heat field of an unbounded case at any positive times, ([sources,] times, sensors)."""
    x, t = c["points"] - c["source"][..., None, :], times[:, None]
    exponent = _spline(c, "z", times) - (x**2).sum(-1)[..., None, :] / (4 * t)
    return np.exp(exponent) / (4 * np.pi * t) ** (x.shape[-1] / 2)


def log_ratio(data: Measurements) -> Array:
    """ln(u/u0) of a record without noise, to compare with a case's `z`."""
    x, t = data.points - data.source[..., None, :], data.times[:, None]
    exponent = (x**2).sum(-1)[..., None, :] / (4 * t)
    return np.log(data.dirichlet) + exponent + x.shape[-1] / 2 * np.log(4 * np.pi * t)


def _spline(c: dict[str, Array], key: str, times: Array) -> Array:
    """z and z_x1 grow like t before the first stored time."""
    early = np.minimum(times / c["times"][0], 1)[:, None]
    return early * CubicSpline(np.log(c["times"]), c[key], axis=-2)(np.log(times.clip(c["times"][0])))


def measure(
    name: str, noise: float = 0.01, seed: int = 0, floor: float = 0.0, samples: int = 800
) -> Measurements:
    """Traces times 1 + noise ζ, plus unstated Gaussian noise of `floor` times each array's peak.

    `samples` counts the times up to 4 of an unbounded heat case. The other cases have their own times.
    """
    c = case(name)
    face = c["points"][c["points"][:, 0] == c["upper"][0]]
    if "u" in c:
        times, clean = c["times"], [c[key] for key in ("u", "u_x1") if key in c]
    else:
        times = 4 / samples * np.arange(1, samples + 1)
        clean = [field(c, times)]
        if "z_x1" in c:
            drift = (face[:, 0] - c["source"][0]) / (2 * times[:, None])
            clean.append(
                clean[0][:, c["points"][:, 0] == c["upper"][0]] * (_spline(c, "z_x1", times) - drift)
            )
    rng = np.random.default_rng(seed)
    noisy = [g * (1 + noise * rng.uniform(-1, 1, g.shape)) for g in clean]
    if floor:
        for g, exact in zip(noisy, clean, strict=True):
            g += floor * np.abs(exact).max() * rng.standard_normal(g.shape)
    stated: dict[str, Any] = {key: c[key] for key in (*STATED, "pulse_width") if key in c}
    if len(noisy) == 2:
        stated |= {"neumann_points": face, "neumann": noisy[1]}
    return Measurements(str(c["kind"]), times=times, dirichlet=noisy[0], noise=noise, **stated)
