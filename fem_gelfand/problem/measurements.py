"""Boundary traces of one point source's field."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks
from fem_gelfand.problem.prism import Prism


@dataclass(frozen=True, eq=False)
class Measurements:
    """A record of P sensors at M times in n dimensions, in the user's units. NaN marks a gap.

    The fields are the keys of the measurement file. `noise` and `noise_floor` are None when unstated.
    `times` may begin at or before 0, when the source fires. Sensors that rounding has put just off the
    boundary are moved onto it.

    Raises:
        InputError: If the fields do not make a record.
    """

    kind: str
    lower: Array
    upper: Array
    source: Array
    points: Array
    times: Array
    dirichlet: Array
    neumann_points: Array | None = None
    neumann: Array | None = None
    noise: float | None = None
    noise_floor: float | None = None
    pulse_width: float | None = None
    diffusivity: float = 1.0
    background: float = 0.0
    speed: float = 1.0
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in ("heat", "wave"):
            raise InputError(f"`kind` is {str(self.kind)[:40]!r}. Give 'heat' or 'wave'.")
        for key, value in (self._checked_arrays() | self._checked_numbers()).items():
            object.__setattr__(self, key, value)

    @property
    def prism(self) -> Prism:
        return Prism(self.lower, self.upper)

    def save(self, path: str | Path) -> None:
        """Write a .npz, .csv or .mat file, by its extension. Under MPI any rank may call it, or all."""
        from fem_gelfand.io.measurements import save

        save(self, path)

    def _checked_arrays(self) -> dict[str, Any]:
        prism = checks.prism(self.lower, self.upper)
        source = checks.source(self.source, prism)
        points = checks.sensors("points", self.points, prism)
        times = checks.times(self.times)
        face = checks.optional("neumann_points", self.neumann_points)
        neumann = checks.optional("neumann", self.neumann)
        if (face is None) != (neumann is None):
            raise InputError("Only one of `neumann` and `neumann_points` is given. Give both, or neither.")
        limits.check_record(len(times), len(points))
        if face is not None:
            face = checks.sensors("neumann_points", face, prism, far_face=True)
            limits.check_record(len(times), len(points) + len(face))
            neumann = checks.traces("neumann", neumann, len(times), len(face))
        dirichlet = checks.traces("dirichlet", self.dirichlet, len(times), len(points))
        if np.isnan(dirichlet).all():
            raise InputError(
                "`dirichlet` is all NaN, so there is nothing to invert. Export the record again."
            )
        return {
            "kind": str(self.kind),
            "lower": prism.lower,
            "upper": prism.upper,
            "source": source,
            "points": points,
            "times": times,
            "dirichlet": dirichlet,
            "neumann_points": face,
            "neumann": neumann,
        }

    def _checked_numbers(self) -> dict[str, Any]:
        stated = [key for key in ("noise", "noise_floor", "pulse_width") if getattr(self, key) is not None]
        keys = [*stated, "diffusivity", "background", "speed", "amplitude"]
        numbers = {key: checks.number(key, getattr(self, key)) for key in keys}
        if not 0 <= numbers.get("noise", 0) < 1:
            raise InputError(
                f"`noise` is {numbers['noise']:g}. Give a fraction from 0 to below 1: 0.01 for 1%."
            )
        if numbers.get("noise_floor", 0) < 0:
            raise InputError("`noise_floor` is negative. Give a standard deviation, or leave it out.")
        if self.kind == "wave" and "pulse_width" not in numbers:
            raise InputError("Wave data need `pulse_width`. Give the pulse's standard deviation in time.")
        for key in ("diffusivity", "speed", "amplitude", *(["pulse_width"] if self.kind == "wave" else [])):
            if numbers[key] <= 0:
                raise InputError(f"`{key}` is {numbers[key]:g}. Give a positive number.")
        return numbers
