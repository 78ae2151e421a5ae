"""The reference cases: noisy measurements from them, and the error of a result against them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline, RegularGridInterpolator

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.prism import grid_points

ROOT = Path(__file__).parent.parent
FOLDERS = (ROOT / "tests" / "data", ROOT / "benchmarks" / "data")


def case(name: str) -> dict[str, Array]:
    """The arrays of a case, such as "A2"."""
    for folder in FOLDERS:
        if (folder / f"{name}.npz").exists():
            with np.load(folder / f"{name}.npz") as file:
                return dict(file)
    raise FileNotFoundError(f"There is no reference case named {name}.")


def truth(name: str) -> Coefficient:
    c = case(name)
    return Coefficient(c["a"], c["lower"], c["upper"], c["source"], c["points"])


def measure(
    name: str, noise: float = 0.01, seed: int = 0, floor: float = 0.0, samples: int = 800
) -> Measurements:
    """Traces times 1 + noise ζ, plus unstated Gaussian noise of `floor` times each array's peak."""
    c = case(name)
    face = c["points"][:, 0] == c["upper"][0]
    if c["kind"] == "wave":
        times, clean, width = c["times"], [c["u"], c["u_x1"]], float(c["pulse_width"])
    else:
        times, width = 4 / samples * np.arange(1, samples + 1), None
        x, t = c["points"] - c["source"], times[:, None]
        # z and z_x1 grow like t before the first stored time.
        s, early = np.log(np.maximum(times, c["times"][0])), np.minimum(t / c["times"][0], 1)
        z, z_x1 = (early * CubicSpline(np.log(c["times"]), c[key])(s) for key in ("z", "z_x1"))
        u = np.exp(z - (x**2).sum(1) / (4 * t)) / (4 * np.pi * t) ** (x.shape[1] / 2)
        clean = [u, u[:, face] * (z_x1 - x[face, 0] / (2 * t))]
    rng = np.random.default_rng(seed)
    noisy = [g * (1 + noise * rng.uniform(-1, 1, g.shape)) for g in clean]
    if floor:
        for g, exact in zip(noisy, clean, strict=True):
            g += floor * np.abs(exact).max() * rng.standard_normal(g.shape)
    geometry = (c[key] for key in ("lower", "upper", "source", "points"))
    return Measurements(
        str(c["kind"]), *geometry, times, noisy[0], c["points"][face], noisy[1], noise, pulse_width=width
    )


@dataclass(frozen=True)
class Score:
    """The relative L2 error, on which zero scores 1, and the integral of |a| over the true one."""

    error: float
    integral: float


def score(true: Coefficient, axes: tuple[Array, ...], a: Array) -> Score:
    """Compare on 40² or 20³ cell means of the truth, whose grid must be a multiple of that."""
    dim = true.a.ndim
    n = 40 if dim == 2 else 20
    blocks = [size for count in true.a.shape for size in (n, count // n)]
    means = true.a.reshape(blocks).mean(tuple(range(1, 2 * dim, 2))).ravel()
    sample = RegularGridInterpolator(axes, a, bounds_error=False, fill_value=None)
    found = sample(grid_points(true.prism.centres([n] * dim)))
    error = np.linalg.norm(found - means) / np.linalg.norm(means)
    return Score(float(error), float(np.abs(found).sum() / np.abs(means).sum()))
