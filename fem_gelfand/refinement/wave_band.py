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
from scipy.signal.windows import dpss

from fem_gelfand.forward.wave_record import Record, Scattered
from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.prism import Prism

LEAKAGE = 1e-8
"""The share of a test function's energy that may lie outside the band."""
PERIOD = 1.4
"""Of the frequencies' spacing, in windows."""
WRAP = 9.0
"""The wave of one period later is damped by exp(-WRAP)."""
TAIL = 0.7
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


def band(record: Record, prism: Prism, top: float) -> Band:
    """The frequencies up to `top`, until soon after the last wave that is scattered once has arrived."""
    farthest = np.linalg.norm(np.maximum(-prism.lower, prism.upper))
    end = min(record.end, farthest + np.linalg.norm(prism.sides) + TAIL + 3 * record.width)
    # Test functions fade in over about a wavelength, so the window opens before anything arrives.
    early = int(np.pi / top / record.step) + 1
    kept = record.times <= end + record.step / 2
    tau = record.step * np.arange(early + kept.sum())
    start = float(record.times[0] - early * record.step)

    period = PERIOD * tau[-1]
    damping = WRAP / period + _growth(record, kept)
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
        allowance = (MODEL_ERROR * _size(record, group, kept)) ** 2 / record.step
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


def _size(record: Record, group: Scattered, kept: Array) -> float:
    """A typical value of the scattered wave, or that of a faint coefficient if it is smaller."""
    r = np.linalg.norm(group.points, axis=1)
    arrived = (record.times[kept, None] > r) & group.alive
    faint = 1e-3 * float(r.mean()) ** ((1 - group.points.shape[1]) / 2)
    return max(float(np.quantile(np.abs(group.values[kept][arrived]), 0.75)), faint) if arrived.any() else 1


def _growth(record: Record, kept: Array) -> float:
    """The rate at which the waves grow at the window's end, as a positive a makes them do."""
    group = record.groups[0]
    size = np.abs(group.values[kept][:, group.alive]).mean(1)
    span = max(1, len(size) // 8)
    before, after = size[-2 * span : -span].mean(), size[-span:].mean()
    return float(np.log(after / before) / (span * record.step)) if after > before > 0 else 0.0
