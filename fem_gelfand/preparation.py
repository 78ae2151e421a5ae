"""What both stages work from, for heat and for wave data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_gelfand.forward.transform import heat_data
from fem_gelfand.forward.wave_record import Record, front_amplitude, scattered_record
from fem_gelfand.problem.heat_record import heat_traces
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.noise import suspect_sensors
from fem_gelfand.problem.traces import Traces


@dataclass(frozen=True, eq=False)
class Prepared:
    """The record, and the heat traces that it gives.

    Attributes:
        data: The measurements, with the fitted amplitude if they are of waves.
        waves: The scattered waves, for wave data.
        unit: The user's a for a dimensionless a of 1.
    """

    data: Measurements
    traces: Traces
    waves: Record | None
    unit: float
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        figures: dict[str, Any] = {
            "amplitude": self.data.amplitude * float(np.exp(self.traces.log_amplitude))
        }
        if self.data.kind == "heat":
            last = float(self.traces.times[-1]) / self.unit
            figures |= {"noise": self.traces.noise, "noise_floor": self.traces.floor, "last_time_used": last}
        return figures


def prepare(data: Measurements, fit_amplitude: bool, first_time: float) -> Prepared:
    suspects = suspect_sensors(data)
    warnings = tuple(
        f"{bad.sum()} of {len(bad)} {name} sensors are dead or faulty and were left out; see `inspect`."
        for name, bad in zip(("Dirichlet", "Neumann"), suspects, strict=True)
        if bad.any()
    )
    if data.kind == "heat":
        heat, waves, traces = data, None, heat_traces(data, fit_amplitude, first_time, suspects)
    else:
        if fit_amplitude:
            data = replace(data, amplitude=front_amplitude(data))
        waves = scattered_record(data, suspects)
        # The transform turns the faulty sensors into gaps.
        heat = heat_data(waves, data)
        traces = heat_traces(heat, False, first_time)
    return Prepared(data, traces, waves, heat.diffusivity / data.prism.length**2, warnings + traces.warnings)
