"""The part of a wave record that a few frequencies predict exactly.

A trace S is tested against ψ = exp(-ητ) φ(τ), where φ is a Slepian sequence: zero outside a time
window, and with no frequency above the band's top. So ∫ ψ S dτ needs the Laplace transform of S only
at p = η + iω below that top, and whatever else the trace holds does not bias the fit.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.linalg import solve_triangular
from scipy.ndimage import uniform_filter1d
from scipy.signal.windows import dpss

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.wave_record import Record, Scattered
from fem_gelfand.problem.prism import Prism

LEAKAGE = 1e-8
"""The share of a test function's energy that may lie outside the band."""
PERIOD = 1.4
"""Of the frequencies' spacing, in windows."""
WRAP = 9.0
"""The wave of one period later is damped by exp(-WRAP)."""
TAIL = 0.7
STRONG = 0.1
"""About the size of the incident wave behind its front, at a distance of 1."""
RECEIVER_SPACING = {2: 2.0, 3: 2.8}
"""In radians of the band's top frequency."""
MODEL_ERROR = 5e-4
"""Of the scattered wave's size, times the root of a time: white noise that stands for the model's error."""


@dataclass(frozen=True, eq=False)
class Band:
    """R receivers, each the mean of some sensors, with K numbers each whose errors are independent.

    Attributes:
        frequencies: (F,): the values of p.
        start: The time from which the Laplace transform counts.
        means: For each group of the record, the matrix from its sensors to its receivers.
        data: (R, K), of variance 1.
        synthesis: (R, K, F): `data` is the real part of this times the receivers' Laplace transforms.
    """

    frequencies: Array
    start: float
    means: tuple[sp.csr_array, ...]
    data: Array
    synthesis: Array


def window_ends(record: Record, prism: Prism) -> list[float]:
    """Times at which to stop reading the record, for one fit after another.

    The last is soon after every wave that is scattered once has arrived. Once the scattered wave is as
    strong as the incident one it is far from linear in a, so each fit takes in only a little more of it.
    """
    farthest = np.linalg.norm(np.maximum(-prism.lower, prism.upper))
    end = min(record.end, float(farthest + np.linalg.norm(prism.sides)) + TAIL + 3 * record.width)
    strong = record.times[_sizes(record, record.groups[0]) > STRONG * _spreading(record.groups[0])]
    # A window sees little of its last half unit of time, over which its test functions fade out.
    first = strong[0] + 0.7 if len(strong) else end
    return [*np.arange(first, end - 0.3, 1.6 / max(_growth(record, end), 3.2)).tolist(), end]


def band(record: Record, prism: Prism, top: float, end: float) -> Band:
    """The frequencies up to `top` of the record until the time `end`."""
    # Test functions fade in over about a wavelength, so the window opens before anything arrives.
    early = int(np.pi / top / record.step) + 1
    kept = record.times <= end + record.step / 2
    tau = record.step * np.arange(early + kept.sum())
    start = float(record.times[0] - early * record.step)

    period = PERIOD * tau[-1]
    damping = WRAP / period + _growth(record, end)
    spacing = 2 * np.pi / period
    frequencies = damping + 1j * spacing * (np.arange(np.ceil(top / spacing)) + 0.5)
    half_count = top * tau[-1] / (2 * np.pi)
    slepians, inside = dpss(len(tau), half_count, int(2 * half_count), return_ratios=True)
    tests = slepians[: max(1, np.count_nonzero(1 - inside < LEAKAGE))] * np.exp(-damping * tau)
    synthesis = spacing / np.pi * tests @ np.exp(np.outer(tau, frequencies))

    means, data, syntheses = [], [], []
    for group in record.groups:
        faces = np.prod(prism.sides) / prism.sides
        area = faces[0] if group.slope else 2 * faces.sum()
        mean = _receivers(group, int(np.ceil(area * (top / RECEIVER_SPACING[prism.dim]) ** (prism.dim - 1))))
        values, variance = (np.pad(x[kept], ((early, 0), (0, 0))) for x in (group.values, group.variance))
        sizes = _sizes(record, group)[kept]
        sizes = np.pad(sizes.clip(min(sizes[-1], 0.03 * _spreading(group))), (early, 0), "edge")
        allowance = (MODEL_ERROR * sizes) ** 2 / record.step
        for trace, spread in zip(mean @ values.T, mean.power(2) @ variance.T + allowance, strict=True):
            root = np.linalg.qr((tests * np.sqrt(spread)).T, mode="r").T
            data.append(solve_triangular(root, tests @ trace, lower=True))
            syntheses.append(solve_triangular(root, synthesis, lower=True))
        means.append(mean)
    return Band(frequencies, start, tuple(means), np.array(data), np.array(syntheses))


def _receivers(group: Scattered, most: int) -> sp.csr_array:
    """Means of neighbouring live sensors: they keep the information at a fraction of the solves."""
    live = np.flatnonzero(group.alive)
    labels = np.arange(len(live))
    if len(live) > most:
        labels = fcluster(linkage(group.points[live], "ward"), most, "maxclust") - 1
    counts = np.bincount(labels)
    return sp.csr_array((1 / counts[labels], (labels, live)), (len(counts), len(group.points)))


def _spreading(group: Scattered) -> float:
    """The factor by which waves have thinned out at the sensors."""
    return float(np.linalg.norm(group.points, axis=1).mean()) ** ((1 - group.points.shape[1]) / 2)


def _sizes(record: Record, group: Scattered) -> Array:
    """At each time, the largest size so far of the scattered wave, and at least that of a faint one."""
    faint = 1e-3 * _spreading(group)
    if not group.alive.any():
        return np.full(len(record.times), faint)
    # Smoothing in time and the quantile over sensors keep the noise of the fronts out.
    smooth = uniform_filter1d(group.values[:, group.alive], 1 + int(0.2 / record.step), axis=0)
    return np.maximum.accumulate(np.quantile(np.abs(smooth), 0.7, axis=1)).clip(faint)


def _growth(record: Record, end: float) -> float:
    """The rate at which the waves grow just before the time `end`."""
    before, after = np.interp([end - 0.6, end - 0.1], record.times, _sizes(record, record.groups[0]))
    return 2 * float(np.log(after / before))
