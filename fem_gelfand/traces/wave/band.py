"""The part of a wave record that a few frequencies predict exactly.

A trace S is tested against ψ = exp(-ητ) φ(τ), where φ is a Slepian sequence: zero outside a time
window, and with no frequency above the band's top. So ∫ ψ S dτ needs the Laplace transform of S only
at p = η + iω below that top, and whatever else the trace holds does not bias the fit. Each curve's
window opens just before the first wave could have come by way of the prism.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.band import Band
from fem_gelfand.problem.observations import Observations
from fem_gelfand.problem.survey import Survey
from fem_gelfand.traces.wave.nuisances import wave_terms
from fem_gelfand.traces.wave.record import Record

LEAKAGE = 1e-8
"""The share of a test function's energy that may lie outside the band."""
PERIOD = 1.2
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
class Windows:
    """How long to read each curve, and how large the scattered wave is meanwhile.

    Attributes:
        lengths: For one fit after another. The last holds every wave that is scattered once. Once the
            scattered wave is as strong as the incident one it is far from linear in a, so each fit
            takes in only a little more of it.
        sizes: (2, T): for values and for slopes, the largest size so far, at each step of a window.
        units: (S,): of those sizes. They allow for the waves' spreading.
    """

    lengths: list[float]
    sizes: Array
    units: Array


def windows(record: Record) -> Windows:
    survey, prism, step = record.survey, record.survey.prism, record.step
    source, sensor = survey.pairs.T
    farthest = np.linalg.norm(np.maximum(survey.sources - prism.lower, prism.upper - survey.sources), axis=1)
    crossing = (farthest - prism.distance(survey.sources)).max() + np.linalg.norm(prism.sides)
    opening = survey.earliest() + _firsts(record)[source]
    longest = crossing + TAIL + max(pulse.end - pulse.first for pulse in record.pulses)
    length = float(min(longest, record.end - opening.min()))

    reach = np.bincount(source, np.linalg.norm(survey.offsets(), axis=1), len(survey.sources))
    reach = (reach / np.bincount(source, minlength=len(reach)).clip(1)).clip(0.5)
    units = reach ** ((1 - prism.dim) / 2)
    # A wavelet shows little of the slow waves whose size this is.
    slow = [abs(pulse.transform(np.zeros(1), np.arange(9.0))).max() for pulse in record.pulses]
    seen = units * np.clip(slow, 0.03, 1)
    tau, sizes = step * np.arange(round(length / step) + 2), []
    for slope in (False, True):
        own = np.flatnonzero(survey.slopes[sensor] == slope)
        own = own[:: 1 + len(own) // 400]
        traces = _shifted(record.values[:, own].T, _index(record, opening[own]), len(tau))
        # Smoothing in time and the quantile over curves keep the noise of the fronts out.
        half = int(0.1 / step)
        sums = np.cumsum(np.pad(traces, ((0, 0), (half + 1, half)), "symmetric"), 1)
        smooth = abs(sums[:, 2 * half + 1 :] - sums[:, : len(tau)]) / (2 * half + 1) / seen[source[own], None]
        size = np.quantile(smooth, 0.7, axis=0) if len(own) else 0 * tau
        sizes.append(np.maximum.accumulate(size).clip(1e-3))
    strong = tau[sizes[0] > STRONG]
    # A window sees little of its last half unit of time, over which its test functions fade out.
    first = strong[0] + 0.7 if len(strong) else length
    shorter = np.arange(first, length - 0.3, 1.6 / max(_growth(sizes[0], step, length), 3.2))
    return Windows([*shorter.tolist(), length], np.array(sizes), units)


def observe(record: Record, windows: Windows, top: float, length: float) -> tuple[Band, Observations]:
    """The frequencies up to `top` in windows of that `length`."""
    survey, step = record.survey, record.step
    # Test functions fade in over about a wavelength, so the window opens before anything arrives.
    early = int(np.pi / top / step) + 1
    tau = step * np.arange(early + round(length / step) + 1)
    period = PERIOD * tau[-1]
    damping = WRAP / period + _growth(windows.sizes[0], step, length)
    spacing = 2 * np.pi / period
    omega = spacing * (np.arange(np.ceil(top / spacing)) + 0.5)
    frequencies = damping + 1j * omega
    tests = _slepians(len(tau), top * step) * np.exp(-damping * tau)

    receivers, means = _receivers(survey, top)
    pairs = np.c_[survey.pairs[:, 0], receivers[survey.pairs[:, 1]]]
    pairs, curve = np.unique(pairs, axis=0, return_inverse=True)
    mean, source = _means(curve.ravel(), np.arange(len(curve)), len(curve)), pairs[:, 0]
    starts = np.full(len(pairs), np.inf)
    np.minimum.at(starts, curve.ravel(), survey.earliest())
    opening = _index(record, starts + _firsts(record)[source]) - early

    sizes = windows.sizes[:, : len(tau) - early]
    sizes = np.pad(np.maximum(sizes, sizes[:, -1:].clip(max=0.03)), ((0, 0), (early, 0)), "edge")
    slopes = (means @ survey.slopes > 0)[pairs[:, 1]]
    allowance = (MODEL_ERROR * sizes[slopes.astype(int)] * windows.units[source, None]) ** 2 / step
    spreads = np.sqrt(_shifted(mean.power(2) @ record.variance.T, opening, len(tau)) + allowance)
    whiten = np.linalg.inv([np.linalg.qr((tests * spread).T, mode="r").T for spread in spreads])

    def tested(values: Array) -> Array:
        """From samples (T, sensors' curves) to the numbers (receivers' curves, m)."""
        return (whiten @ (_shifted(mean @ values.T, opening, len(tau)) @ tests.T)[..., None])[..., 0]

    filters = np.array([_filter(record, s, damping, omega) for s in range(len(survey.sources))])
    late = record.times[0] + step * opening - starts - _firsts(record)[source]
    synthesis = whiten @ (spacing / np.pi * tests @ np.exp(np.outer(tau, frequencies)))
    synthesis *= (filters[source] * np.exp(np.outer(late, frequencies)))[:, None]
    data, terms = tested(record.values), wave_terms(record, top, mean, source, tested)
    band = Band(top, frequencies, means, pairs, starts, len(windows.lengths) > 1)
    return band, Observations(data, synthesis.conj().view(float), terms, 0.0, data.size)


def _filter(record: Record, source: int, damping: float, omega: Array) -> Array:
    """What turns the wave of an impulse into the record: the pulse, the gates, and what a reference shows."""
    stated = record.filter(source, np.array([damping]), omega)[0]
    if record.excess is None:
        return stated
    own = np.flatnonzero((record.survey.pairs[:, 0] == source) & record.excess.any(0))
    laplace = np.exp(-np.outer(damping + 1j * omega, record.times - record.times[0]))
    ratios = (laplace @ record.excess[:, own]) / (laplace @ record.direct[:, own])
    return stated * (1 + np.median(ratios.real, 1) + 1j * np.median(ratios.imag, 1) if len(own) else 1)


def _slepians(count: int, top: float) -> Array:
    """The sequences of `count` samples that leak least above `top` radians a sample, as rows."""
    n = np.arange(count)
    most = int(np.clip(count * top / np.pi, 1, count))
    diagonal, beside = ((count - 1) / 2 - n) ** 2 * np.cos(top), n[1:] * (count - n[1:]) / 2
    found = eigh_tridiagonal(diagonal, beside, select="i", select_range=(count - most, count - 1))[1].T[::-1]
    correlation = np.fft.irfft(abs(np.fft.rfft(found, 2 * count)) ** 2)[:, :count]
    inside = correlation @ (top / np.pi * np.sinc(top / np.pi * n) * np.where(n, 2, 1))
    return found[: max(1, np.count_nonzero(1 - inside < LEAKAGE))]


def _receivers(survey: Survey, top: float) -> tuple[Array, sparse.csr_array]:
    """Each sensor's receiver, and the matrix of the means: they keep the information at fewer solves."""
    prism, heard = survey.prism, np.zeros((len(survey.points), len(survey.sources)), int)
    heard[survey.pairs[:, 1], survey.pairs[:, 0]] = 1
    size, clusters, live = RECEIVER_SPACING[prism.dim] / top, np.zeros(len(heard), int), heard.any(1)
    sides = np.ptp(np.r_[survey.points[live], [prism.lower, prism.upper]], axis=0)
    for slope, area in ((False, 2 * (sides.prod() / sides).sum()), (True, prism.sides[1:].prod())):
        own, most = live & (survey.slopes == slope), int(np.ceil(area / size ** (prism.dim - 1)))
        clusters[own] = _clusters(survey.points[own], most)
    # Sensors are alike only if they heard the same sources.
    receivers = np.zeros(len(heard), int)
    receivers[live] = np.unique(np.c_[survey.slopes, clusters, heard][live], return_inverse=True, axis=0)[
        1
    ].ravel()
    return receivers, _means(receivers[live], np.flatnonzero(live), len(heard))


def _clusters(points: Array, most: int) -> Array:
    """Labels of at most so many clusters, made by halving the widest across its longest side."""
    if len(points) <= most:
        return np.arange(len(points))
    labels, spreads = np.zeros(len(points), int), np.zeros(most)
    for new in range(1, most):
        own = np.flatnonzero(labels == (widest := spreads.argmax()))
        x = points[own, points[own].var(0).argmax()]
        labels[own[x > x.mean()]] = new
        for label in (widest, new):
            part = points[labels == label]
            spreads[label] = len(part) and len(part) * part.var(0).sum()
    return labels


def _means(labels: Array, members: Array, count: int) -> sparse.csr_array:
    sizes = np.bincount(labels)
    return sparse.csr_array((1 / sizes[labels], (labels, members)), (len(sizes), count))


def _firsts(record: Record) -> Array:
    return np.array([pulse.first for pulse in record.pulses])


def _index(record: Record, times: Array) -> Array:
    """Of the record's last time before each of `times`."""
    return np.floor((times - record.times[0]) / record.step + 1e-6).astype(int)


def _shifted(traces: Array, first: Array, count: int) -> Array:
    """`count` samples of each row from its `first` on: zeros before its start, and then its last value."""
    places = first[:, None] + np.arange(count)
    return np.take_along_axis(traces, places.clip(0, traces.shape[1] - 1), 1) * (places >= 0)


def _growth(sizes: Array, step: float, length: float) -> float:
    """The rate at which the waves grow just before a window's end."""
    before, after = np.interp([length - 0.6, length - 0.1], step * np.arange(len(sizes)), sizes)
    return 2 * float(np.log(after / before))
