"""What the sensors recorded of one point source, or of each of several."""

import warnings
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import formats
from fem_gelfand.problem import checks, recorder, regions, spectra
from fem_gelfand.problem.prism import Prism

TRACES = ("dirichlet", "neumann", "reference")
FORMAT_2 = ("noise_model", "response", "gate", "reference", "leakage")
FORMAT_3 = ("frequencies", "period", "regions")
ABSENT: Any = None


@dataclass(frozen=True, eq=False)
class Measurements:
    """A record of S sources and P sensors at M times in n dimensions, in the user's units. NaN marks a gap.

    The fields are the keys of the measurement file, and None is a key that is not stated. `source` is (n,)
    with traces (M, P), or (S, n) with traces (S, M, P). `times` may begin at or before 0, when a source
    fires. Sensors lie on or outside the prism, and those that rounding has put just off it are moved onto
    it. A record with `leakage` is of a body: its sources and sensors may be anywhere, and are not moved.

    A record by frequency has `frequencies` in place of `times`, which is then None, and complex traces. They
    are sorted by frequency. With `regions`, `diffusivity` and `background` may each be an array like it.

    A source or a curve that cannot be used is left out if the rest is sound. `repairs` lists what was
    changed, and each entry is also a warning.

    Raises:
        InputError: If the fields do not make a record.
    """

    kind: str
    lower: Array
    upper: Array
    source: Array
    points: Array
    times: Array = ABSENT
    dirichlet: Array = ABSENT
    neumann_points: Array | None = None
    neumann: Array | None = None
    noise: float | None = None
    noise_floor: float | None = None
    pulse_width: float | None = None
    diffusivity: Any = 1.0
    background: Any = 0.0
    speed: float = 1.0
    amplitude: float = 1.0
    noise_model: str = "uniform"
    response_times: Array | None = None
    response: Array | None = None
    gate: float | Array | None = None
    reference: Array | None = None
    leakage: float | None = None
    frequencies: Array | None = None
    period: float | None = None
    regions: Array | None = None

    repairs: ClassVar[tuple[str, ...]] = ()  # No key of the file, and so no field.

    def __post_init__(self) -> None:
        repairs: list[str] = []
        self._set(kind=checks.choice("kind", self.kind, ("heat", "wave")))
        self._set(noise_model=checks.choice("noise_model", self.noise_model, recorder.NOISE_MODELS))
        self._check_axis()
        self._check_numbers(repairs)
        self._check_arrays()
        self._check_instrument()
        self._leave_out_sensors_on_sources(repairs)
        self._leave_out_sources(repairs)
        for text in repairs:
            self._set(repairs=(*self.repairs, text))
            warnings.warn(text, stacklevel=3)

    @property
    def prism(self) -> Prism:
        return Prism(self.lower, self.upper)

    @property
    def sources(self) -> Array:
        """(S, n), with one row for a single source."""
        return np.atleast_2d(self.source)

    @property
    def by_frequency(self) -> bool:
        return self.frequencies is not None

    @property
    def axis(self) -> Array:
        """What the traces run over: `times` or `frequencies`."""
        return self.times if self.frequencies is None else self.frequencies

    @property
    def format_3_keys(self) -> list[str]:
        """The keys that no earlier format can hold as they are."""
        stated = [key for key in FORMAT_3 if getattr(self, key) is not None]
        return stated + ["response"] * (self.response is not None and self.response.ndim == 3)

    @property
    def in_body(self) -> bool:
        return self.kind == "heat" and self.leakage is not None

    @property
    def has_sensors_outside(self) -> bool:
        return bool(self.prism.distance(self.points).max() > 1e-9 * self.prism.length)

    @property
    def has_free_field(self) -> bool:
        """Whether a = 0 would give the plain field of a point source: there is no body and no response."""
        return not self.in_body and self.response is None

    def stacked(self, key: str) -> Array:
        """`dirichlet`, `neumann` or `reference` as (S, M, P), where P is 0 if it is absent. Not a copy."""
        values = getattr(self, key)
        shape = len(self.sources), len(self.axis)
        return np.empty((*shape, 0)) if values is None else values.reshape(*shape, -1)

    def responses(self) -> Array | None:
        """`response` as (S or 1, K, P or 1), where an axis of length 1 is shared. Not a copy."""
        if self.response is None or self.response.ndim == 3:
            return self.response
        return np.atleast_2d(self.response)[..., None]

    def size_in_words(self) -> str:
        axis = "frequencies" if self.by_frequency else "times"
        each = f", for each of {len(self.sources)} sources" * (len(self.sources) > 1)
        return f"{len(self.axis)} {axis} at {len(self.points)} sensors{each}"

    def shot(self, index: int) -> "Measurements":
        """The plain record of one source, counted from 0."""
        return replace(self, **self._of_sources(index))

    def save(self, path: str | Path) -> None:
        """Write a .npz, .csv or .mat file, by its extension. Under MPI any rank may call it, or all."""
        values = {field.name: (getattr(self, field.name), field.default) for field in fields(self)}
        stated = {key: x for key, (x, default) in values.items() if np.ndim(x) or x != default}
        new = self.source.ndim == 2 or self.has_sensors_outside or any(key in stated for key in FORMAT_2)
        formats.write(path, {"format_version": 3 if self.format_3_keys else 2 if new else 1} | stated)

    def _set(self, **values: Any) -> None:
        for key, value in values.items():
            object.__setattr__(self, key, value)

    def _of_sources(self, chosen: int | Array) -> dict[str, Any]:
        values = {key: self.stacked(key)[chosen] for key in TRACES if getattr(self, key) is not None}
        if self.response is not None and self.response.ndim == 2:
            values["response"] = self.response[chosen]
        elif self.response is not None and self.response.ndim == 3 and len(self.response) > 1:
            values["response"] = self.response[chosen].reshape(-1, *self.response.shape[1:])
        return values | {"source": self.sources[chosen]}

    def _check_axis(self) -> None:
        absent = [key for key in ("times", "frequencies") if not checks.is_stated(getattr(self, key))]
        self._set(**dict.fromkeys(absent))
        if self.dirichlet is None:
            raise InputError("`dirichlet` is missing. Give what the sensors recorded.")
        if self.by_frequency:
            spectra.check_keys(self)
            self._set(frequencies=spectra.frequencies(self.frequencies, self.kind))
            self._set(**dict.fromkeys(spectra.IN_TIME_ONLY))
        elif self.times is None:
            raise InputError("Neither `times` nor `frequencies` is given. Give one of the two.")
        else:
            self._set(times=checks.times(self.times))

    def _check_numbers(self, repairs: list[str]) -> None:
        self._set(**recorder.noise(self.noise, self.noise_floor, repairs))
        self._set(**regions.medium(self.diffusivity, self.background, self.leakage, self.regions))
        self._set(**{key: checks.positive(key, getattr(self, key)) for key in ("speed", "amplitude")})
        if self.pulse_width is not None:
            check = checks.positive if self.kind == "wave" else checks.number
            self._set(pulse_width=check("pulse_width", self.pulse_width))
        elif self.kind == "wave" and self.response is None and not self.by_frequency:
            raise InputError(
                "Wave data need `pulse_width` or `response`. Give a Gaussian pulse's standard deviation in "
                "time, or the pulse as it was recorded."
            )
        if self.kind == "wave" and self.leakage is not None:
            raise InputError("A wave record has `leakage`, but bodies are for heat only. Leave it out.")

    def _check_arrays(self) -> None:
        prism = checks.prism(self.lower, self.upper)
        source = checks.positions(self.source, prism.dim)
        points = checks.sensors("points", self.points, prism, in_body=self.in_body)
        dirichlet = checks.numbers("dirichlet", self.dirichlet, complex if self.by_frequency else float)
        if source.size == prism.dim:  # A single row of `source` takes the form of the traces.
            source = source.reshape((1, -1) if dirichlet.ndim == 3 else -1)
        face = checks.optional("neumann_points", self.neumann_points)
        neumann = checks.optional("neumann", self.neumann)
        if (face is None) != (neumann is None):
            raise InputError("Only one of `neumann` and `neumann_points` is given. Give both, or neither.")
        shape = *source.shape[:-1], len(self.axis)
        if face is not None:
            face = checks.sensors("neumann_points", face, prism, far_face=True)
        sensors = len(points) + (0 if face is None else len(face))
        limits.check_record(len(self.axis), sensors, source.size // prism.dim)
        self._set(lower=prism.lower, upper=prism.upper, source=source, points=points)
        self._set(dirichlet=self._traces("dirichlet", dirichlet, (*shape, len(points))), neumann_points=face)
        self._set(neumann=None if face is None else checks.traces("neumann", neumann, (*shape, len(face))))
        if self.reference is not None:
            self._set(reference=self._traces("reference", self.reference, self.dirichlet.shape))
        if self.frequencies is not None:
            self._set(frequencies=np.sort(self.frequencies))

    def _traces(self, key: str, value: Any, shape: tuple[int, ...]) -> Array:
        if self.frequencies is None:
            return checks.traces(key, value, shape)
        return spectra.values(key, value, self.frequencies, shape).take(np.argsort(self.frequencies), -2)

    def _check_instrument(self) -> None:
        if self.by_frequency:
            return
        self._set(gate=recorder.gate(self.gate, len(self.times)))
        self._set(period=recorder.period(self.period, self.times))
        record = self.times, ~np.isnan(self.stacked("dirichlet")).all(1), self.gate is not None
        self._set(**recorder.response(self.response_times, self.response, *record))
        if self.neumann is not None and "response" in self.format_3_keys:
            raise InputError("`response` is given for each sensor, but `neumann` has none. Leave one out.")
        if self.noise_model == "counts":
            for key in ("dirichlet", "reference", "response"):
                recorder.check_counts(key, getattr(self, key))

    def _leave_out_sensors_on_sources(self, repairs: list[str]) -> None:
        """In a body they stay, since one fibre may both send and receive."""
        near = 1e-6 * self.prism.length  # The rounding of single precision.
        on = np.array([np.linalg.norm(self.points - source, axis=1) <= near for source in self.sources])
        on &= ~checks.inside(self.sources, self.prism)[:, None]
        if self.in_body or not on.any() or not (on := on & ~np.isnan(self.stacked("dirichlet")).all(1)).any():
            return
        source, sensor = np.argwhere(on)[0]
        others = f", as are {on.sum() - 1} more like it" if on.sum() > 1 else ""
        repairs.append(
            f"Sensor {sensor + 1} lies on source {source + 1}, at {checks.show(self.sources[source])}, "
            f"where the field is singular. That curve is left out{others}."
        )
        kept = np.where(on[:, None], np.nan * (1 + 1j if self.by_frequency else 1), self.stacked("dirichlet"))
        self._set(dirichlet=kept.reshape(self.dirichlet.shape))

    def _leave_out_sources(self, repairs: list[str]) -> None:
        """Those inside the prism, and those of which nothing was recorded."""
        inside = checks.inside(self.sources, self.prism) & (not self.in_body)
        silent = np.array([np.isnan(block).all() for block in self.stacked("dirichlet")])
        if (inside | silent).all():
            if inside.any():
                checks.source(self.source, self.prism)
            cause = repairs[-1] if repairs and "lies on source" in repairs[-1] else "`dirichlet` is all NaN."
            raise InputError(f"{cause} So there is nothing to invert. Export the record again.")
        for i in np.flatnonzero(inside | silent):
            cause = "is inside or on the prism" if inside[i] else "has no usable curve: all are NaN"
            repairs.append(
                f"Source {i + 1}, at {checks.show(self.sources[i])}, {cause}. It is left out, and the other "
                "sources are numbered without it."
            )
        if (inside | silent).any():
            self._set(**self._of_sources(~(inside | silent)))
