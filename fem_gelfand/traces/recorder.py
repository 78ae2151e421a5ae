"""From a field in continuous time to a record's samples, and from the samples to a few bins."""

from collections.abc import Callable
from itertools import product

import numpy as np

from fem_gelfand.base.arrays import Array, lagrange_stencil
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.period import persistence

BIN = 0.1
"""The width of a bin in ln t. A time mode is nearly constant across it, so summing loses almost nothing."""
STEP, DEGREE, PIECES = 0.05, 5, 6
"""Nodes in ln t, the degree of the field between them, and the straight pieces that integrate it."""
TRUSTED = 1e-6
"""The share of a curve's peak down to which that quadrature holds, as does the model of a body."""


class Recorder:
    """The clock, the gates and the response of a record, in dimensionless time.

    A sample is the field at its time or, if `blurs`, a sum over the field at geometric `ages` since the
    source fired. The model is convolved with the response; the data are never deconvolved. With a
    `period`, the record must be `unrolled`, and the fields of earlier pulses add in.

    Args:
        rows: The samples that are used.
        pairs: (curves, 2): each curve's source and sensor.
        unit: Dimensionless time for one unit of the record's.
        arrival: When the earliest curve peaks.

    Attributes:
        exposure: (M,): what each sample's mean is multiplied by, since counts grow with their gate.
        duration: From the first light of the source to the end of the record, or of the field if it wraps.
        origin: When the source peaks.
        starts: The first sample of each bin.
    """

    def __init__(self, data: Measurements, rows: Array, pairs: Array, unit: float, arrival: float) -> None:
        self.times, self._arrival = data.times[rows] * unit, arrival
        self._gates = None if data.gate is None else np.broadcast_to(data.gate, data.times.shape)[rows] * unit
        self.blurs = data.gate is not None or data.response is not None or data.period is not None
        self.exposure = np.ones(len(rows))
        if self._gates is not None and data.noise_model == "counts":
            self.exposure = self._gates / self._gates.mean()
        self._pulses: list[tuple[Array, Array]] = []
        first = self.origin = 0.0
        self._width = 0.01 * arrival
        self._response = np.zeros(len(pairs), int)
        if (responses := data.responses()) is not None and data.response_times is not None:
            source, sensor = (pairs % responses.shape[::2]).T
            distinct: dict[bytes, int] = {}
            for i, (s, p) in enumerate(zip(source, sensor, strict=True)):
                self._response[i] = distinct.setdefault(responses[s, :, p].tobytes(), len(distinct))
            self._pulses = [pulse(data.response_times * unit, np.frombuffer(row)) for row in distinct]
            first = min(t[(g.cumsum() > 1e-3 * g.sum()).argmax()] for t, g in self._pulses)
            self.origin = min(t[g.argmax()] for t, g in self._pulses)
            self._width = max(self._width, min(np.trapezoid(g, t) / g.max() for t, g in self._pulses))
        self.duration = float(self.times[-1] + (0 if self._gates is None else self._gates[-1] / 2) - first)
        self._earlier = np.zeros(1)
        if data.period is not None:
            self.duration = max(self.duration, unit * persistence(data))
            self._earlier = np.arange(0, self.duration + unit * data.period, unit * data.period)
        self.lead = np.nan
        self.starts = np.arange(len(rows))

    def align(self, least: float, usual: float | None) -> None:
        """Suit the nodes to the least delay of any curve, and the bins to the usual one if it is given."""
        if usual is not None:
            place = np.arcsinh((self.times - self.origin - usual) / self._width) // BIN
            self.starts = np.flatnonzero(np.diff(place, prepend=-np.inf))
        if not self.blurs:
            return
        if not self.lead - 1e-3 * self._arrival <= least <= self.lead + self._arrival:
            self.lead = least if least == 0 else least - self._arrival / 4
            # No node lies past the end, where the models know no field.
            first, last = self._arrival / 30, max(self.duration - self.lead, self._arrival / 10)
            self.ages = np.geomspace(first, last, int(np.log(last / first) / STEP) + 1)
            kernels = [self._kernel(course) for course in self._pulses] or [self._impulse]
            self._matrices = np.array([self._matrix(kernel) for kernel in kernels])
        self._binned = self.means(self._matrices.swapaxes(1, 2)).swapaxes(1, 2)

    def nodes(self, binned: bool) -> Array:
        """The times on the record's clock, for an instant source, at which `read` wants the field."""
        if self.blurs:
            return self.ages + self.lead
        return self.means(self.times) if binned else self.times

    def since_source(self) -> Array:
        """The time from the source's peak to each bin."""
        return self.means(self.times) - self.origin

    def blurred(self, curves: Array, fields: Array, binned: bool) -> Array:
        """From (curves, nodes, ...) to (curves, samples or bins, ...), if `blurs`."""
        matrices, responses = self._binned if binned else self._matrices, self._response[curves]
        blurred = np.empty((len(fields), matrices.shape[1], *fields.shape[2:]))
        for response in np.unique(responses):
            some, matrix = responses == response, matrices[response]
            blurred[some] = fields[some] @ matrix.T if fields.ndim == 2 else matrix @ fields[some]
        return blurred

    @property
    def widths(self) -> Array:
        """The number of samples in each bin."""
        return np.diff(self.starts, append=len(self.times))

    def sums(self, values: Array) -> Array:
        """Over each bin, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1, dtype=float)

    def means(self, values: Array) -> Array:
        return self.sums(values) / self.widths

    def _impulse(self, lag: Array) -> Array:
        """The `_kernel` of an instant source."""
        return np.maximum(lag, 0) if self._gates is None else np.maximum(lag, 0) ** 2 / 2

    def _kernel(self, course: tuple[Array, Array]) -> Callable[[Array], Array]:
        """The response, integrated twice, and once more for gates."""
        from scipy.interpolate import PchipInterpolator  # Slow to import.

        t, g = course
        far = self.times[-1] + 2 * abs(self.lead) + 2 * self.duration + np.ptp(t)
        spline = PchipInterpolator(np.r_[t, t[-1] + 1e-3 * (t[-1] - t[-2]), t[-1] + far], np.r_[g, 0, 0])
        integral = spline.antiderivative(2 if self._gates is None else 3)
        area = float(spline.integrate(t[0], t[-1]))
        return lambda lag: integral(np.maximum(lag, t[0])) / area

    def _matrix(self, kernel: Callable[[Array], Array]) -> Array:
        """Exact for a field that is straight between the pieces' ends, and 0 before the first."""
        last = len(self.ages) - 1
        place = np.arange(last * PIECES + 1) / PIECES
        ends = self.ages[0] * (self.ages[-1] / self.ages[0]) ** (place / last)
        first, weights = lagrange_stencil(place, last, DEGREE)
        field = np.zeros((len(ends), last + 1))
        np.put_along_axis(field, first[:, None] + np.arange(DEGREE + 1), np.transpose(weights), 1)
        slopes = np.diff(field, axis=0) / np.diff(ends)[:, None]
        # A chord lies off the curve by a twelfth of its second difference, on average.
        field[1:-1] -= np.diff(slopes, axis=0) * (ends[2:] - ends[:-2])[:, None] / 24
        field[0] = 0
        if len(self._earlier) > 1:
            field[-1] = 0  # Else each earlier pulse would add its last value to every sample.
        bends = np.diff(np.diff(field, axis=0) / np.diff(ends)[:, None], axis=0, prepend=0, append=0)
        matrix = np.zeros((len(self.times), last + 1))
        parts = np.array_split(np.arange(len(self.times)), 1 + len(self.times) // 500)
        for part, earlier in product(parts, self._earlier):
            lags = self.times[part, None] + earlier - self.lead - ends
            if self._gates is None:
                matrix[part] += kernel(lags) @ bends
            else:
                half = self._gates[part, None] / 2
                matrix[part] += (kernel(lags + half) - kernel(lags - half)) / (2 * half) @ bends
        return matrix


def pulse(times: Array, values: Array) -> tuple[Array, Array]:
    """A recorded response from its onset on, without its dark level or its dead channels.

    The onset is where it last dips to the mean of all before, and that mean is the dark level.
    """
    values = values * np.sign(values[abs(values).argmax()])
    live = np.flatnonzero(values)
    peak, before = int(values.argmax()), values[live[0] : values.argmax() + 1]
    means = before.cumsum() / np.arange(1, len(before) + 1)
    quiet = int(np.flatnonzero(before <= means * (1 + 1e-9))[-1]) if len(before) > 1 else 0
    # A response that starts on its flank shows no dark level, but one cannot exceed its tail.
    dark = min(means[quiet], values[live[-1] - quiet : live[-1] + 1].mean()) if quiet > 1 else 0.0
    kept = slice(max(min(live[0] + quiet, peak - 1), 0), live[-1] + 2)
    return times[kept], np.where(np.arange(len(values)) <= live[-1], values - dark, 0)[kept]
