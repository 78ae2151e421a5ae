"""The reference cases as imperfect instruments record them: writes a table of docs/accuracy.md.

python -m benchmarks.instruments [heat] [waves] [others] [strong] [empty]

Each trait states what its user would know. The rest is left out, or is stated wrongly.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve, lfilter

import fem_gelfand as fg
from benchmarks.pages import Rows, renew
from benchmarks.reference import STATED, case, field, score, truth
from fem_gelfand.base.arrays import Array

Case = dict[str, Array]
Rng = np.random.Generator
STEP = 0.005
TIMES = STEP * np.arange(1, 801)


def exact(c: Case) -> Array:
    return c["u"].astype(float) if "u" in c else field(c, TIMES)


def stated(c: Case, values: Array, **more: Any) -> fg.Measurements:
    """A record without Neumann data: few instruments measure a flux."""
    facts: dict[str, Any] = {key: c[key] for key in (*STATED, "pulse_width") if key in c}
    facts |= {"times": c["times"] if "u" in c else TIMES}
    return fg.Measurements(str(c["kind"]), dirichlet=values, **facts | more)


def noisy(
    c: Case, rng: Rng, values: Array | None = None, level: float = 0.01, **more: Any
) -> fg.Measurements:
    values = exact(c) if values is None else values
    return stated(c, values * (1 + level * rng.uniform(-1, 1, values.shape)), **{"noise": level} | more)


def counted(c: Case, rng: Rng, mean: Array, **more: Any) -> fg.Measurements:
    return stated(c, rng.poisson(mean), noise_model="counts", **more)


def blurred(c: Case, width: float, late: float = 0.0) -> tuple[Array, dict[str, Array]]:
    """The heat field through a Gaussian response with an exponential tail, and the keys of that response."""
    step = STEP / 16
    fine = step * np.arange(16 * len(TIMES) + 1)
    shape = np.exp(-0.5 * (fine / width - 6) ** 2)
    shape += 0.1 * step / width * lfilter([1], [1, -np.exp(-step / (5 * width))], shape)
    kernel = (shape / shape.sum()).reshape((1,) * (c["z"].ndim - 2) + (-1, 1))
    seen = fftconvolve(field(c, fine.clip(1e-9)), kernel, axes=-2)[..., : len(fine) : 4, :]
    values = CubicSpline(fine[::4], seen, axis=-2)(TIMES - late).clip(0)
    return values, {"response_times": TIMES, "response": shape[16::16]}


def ideal(c: Case, rng: Rng, size: float = 0.01) -> fg.Measurements:
    """Uniform relative noise, as stated"""
    return noisy(c, rng, level=size)


def gaussian(c: Case, rng: Rng, size: float = 0.01) -> fg.Measurements:
    """Gaussian relative noise"""
    u = exact(c)
    return stated(c, u * (1 + size * rng.standard_normal(u.shape)), noise=size, noise_model="gaussian")


def percent(c: Case, rng: Rng, size: float = 0.005) -> fg.Measurements:
    """Noise that is stated in percent"""
    return noisy(c, rng, level=size, noise=100 * size)


def counts(c: Case, rng: Rng, size: float = 1e4) -> fg.Measurements:
    """Photon counts in the fullest bin"""
    return counted(c, rng, size * (u := exact(c)) / u.max())


def undeclared(c: Case, rng: Rng, size: float = 1e4) -> fg.Measurements:
    """Counts that are not declared"""
    return replace(counts(c, rng, size), noise_model="uniform")


def dark(c: Case, rng: Rng, size: float = 200) -> fg.Measurements:
    """Dark counts, under a signal of 10,000"""
    u = exact(c)
    return counted(c, rng, 1e4 * u / u.max() + size * rng.uniform(0.5, 1, u.shape[-1]))


def response(c: Case, rng: Rng, size: float = 0.02) -> fg.Measurements:
    """A response of this width, and 100,000 counts"""
    seen, keys = blurred(c, size)
    return counted(c, rng, 1e5 * seen / seen.max(), **keys)


def gates(c: Case, rng: Rng, size: float = 0.1) -> fg.Measurements:
    """Gates of this width, and 0.3% noise"""
    starts = np.arange(0, TIMES[-1] - size / 2, size)
    u = field(c, (starts[:, None] + size * (np.arange(400) + 0.5) / 400).ravel())
    means = u.reshape(*u.shape[:-2], -1, 400, u.shape[-1]).mean(-2)
    return noisy(c, rng, means, 0.003, times=starts + size / 2, gate=size)


def medium(c: Case, rng: Rng, size: float = 0.02) -> fg.Measurements:
    """A diffusivity that is overstated by this share"""
    return noisy(c, rng, diffusivity=1 + size)


def background(c: Case, rng: Rng, size: float = 0.05) -> fg.Measurements:
    """A background that is stated but absent"""
    return noisy(c, rng, background=size)


def bench(c: Case, rng: Rng, size: float = 1e5) -> fg.Measurements:
    """Counts, dark counts, a response, gains and drift, with a reference run"""
    gain, runs = np.exp(0.3 * rng.standard_normal(field(c, TIMES[:1]).shape)), []
    for z, late in ((c["z"], 0.002), (0 * c["z"], 0.0)):
        seen, keys = blurred(c | {"z": z}, 0.02, late)
        drift = 1 + 0.02 * rng.standard_normal(gain.shape)
        runs.append(size * (seen / seen.max(-2, keepdims=True) * gain * drift + 0.002))
    return counted(c, rng, runs[0], reference=rng.poisson(runs[1]), **keys)


def gains(c: Case, rng: Rng, size: float = 0.05) -> fg.Measurements:
    """An unknown gain of each sensor"""
    return noisy(c, rng, exact(c) * np.exp(size * rng.standard_normal(len(c["points"]))))


def delay(c: Case, rng: Rng, size: float = 0.01) -> fg.Measurements:
    """A clock that is off"""
    data = noisy(c, rng)
    return replace(data, times=data.times + size)


def clipped(c: Case, rng: Rng, size: float = 0.5) -> fg.Measurements:
    """Saturation at this share of the peak"""
    data = noisy(c, rng)
    return replace(data, dirichlet=data.dirichlet.clip(max=size * data.dirichlet.max()))


def spikes(c: Case, rng: Rng, size: float = 1e-3) -> fg.Measurements:
    """Spikes in this share of the samples"""
    u = (data := noisy(c, rng)).dirichlet
    return replace(data, dirichlet=u + (rng.random(u.shape) < size) * u.max() * rng.uniform(-1, 1, u.shape))


def ricker(c: Case, rng: Rng, size: float = 0.025) -> fg.Measurements:
    """A Ricker wavelet of this width"""
    lags = STEP * np.arange(81)

    def wavelet(width: float) -> Array:
        x = (lags - 0.2) / width
        return (1 - x**2) * np.exp(-(x**2) / 2) * (size / width) ** 3

    seen = lfilter(STEP * wavelet(np.sqrt(size**2 - c["pulse_width"] ** 2)), 1, exact(c), axis=-2)
    return noisy(c, rng, seen, pulse_width=None, response_times=lags, response=wavelet(size))


def speed(c: Case, rng: Rng, size: float = 0.005) -> fg.Measurements:
    """A speed that is overstated by this share"""
    return noisy(c, rng, speed=1 + size)


def photons(c: Case, rng: Rng, size: float = 1e6) -> fg.Measurements:
    """Attenuators that give every curve so many photons"""
    return counted(c, rng, size * (u := exact(c).clip(0)) / u.sum(-2, keepdims=True))


Trait = Callable[..., fg.Measurements]
HEAT = (ideal, gaussian, percent, counts, undeclared, dark, response, gates, medium, background, bench)
BOTH = (gains, delay, clipped, spikes)
TRAITS: dict[str, Trait] = {trait.__name__: trait for trait in (*HEAT, *BOTH, ricker, speed, photons)}


def record(
    name: str, trait: str, seed: int = 0, size: float | None = None, empty: bool = False
) -> fg.Measurements:
    """A case with one trait; with `empty`, an unbounded heat case with a = 0 in place of its coefficient."""
    c = case(name)
    c = c | {"z": 0 * c["z"]} if empty else c
    return TRAITS[trait](c, np.random.default_rng(seed), *([] if size is None else [size]))


def _error(name: str, trait: Trait) -> str:
    """With a ≥ 0. A dagger marks a run that warns."""
    result = fg.invert(record(name, trait.__name__), bounds=(0, None), quiet=True)
    return f"{score(truth(name), result.axes, result.a).error:.2f}" + "†" * bool(result.warnings)


def traits() -> Rows:
    yield "Trait", "Size", "`A10`", "`A2_wave`", "Features at a = 0"
    waves = (ideal, *BOTH, speed, ricker)
    for trait in dict.fromkeys((*HEAT, *waves)):
        names = ["A10" * (trait in (*HEAT, *BOTH)), "A2_wave" * (trait in waves)]
        empty = names[0] and fg.invert(record("A10", trait.__name__, empty=True), quiet=True)
        found = empty and len(empty.summary["features"])
        size = f"{(trait.__defaults__ or ())[0]:,g}"
        yield trait.__doc__, size, *(name and _error(name, trait) for name in names), found


if __name__ == "__main__":
    renew("accuracy.md", {"traits": traits})
