"""What both stages work from, for heat and for wave data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_gelfand.problem.faults import sensor_faults
from fem_gelfand.problem.heat_record import heat_traces
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.traces import Traces


@dataclass(frozen=True, eq=False)
class Prepared:
    """The record, and the heat traces that it gives.

    Attributes:
        data: The measurements, with the fitted amplitude if they are of waves.
        unit: The user's a for a dimensionless a of 1.
    """

    data: Measurements
    traces: Traces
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
    heat = data
    if data.kind == "wave":
        from fem_gelfand.forward.transform import wave_to_heat
        from fem_gelfand.forward.wave_record import front_amplitude

        if fit_amplitude:
            data, fit_amplitude = replace(data, amplitude=front_amplitude(data)), False
        heat = wave_to_heat(data)
    faults = {name: sensor_faults(data, name == "Neumann") != "" for name in ("Dirichlet", "Neumann")}
    warnings = tuple(
        f"{bad.sum()} of {len(bad)} {name} sensors are dead or faulty and were left out; see `inspect`."
        for name, bad in faults.items()
        if bad.any()
    )
    # The transform has turned the faulty sensors of wave data into gaps.
    left_out = tuple(faults.values()) if heat is data else None
    traces = heat_traces(heat, fit_amplitude, first_time, left_out)
    return Prepared(data, traces, heat.diffusivity / data.prism.length**2, warnings + traces.warnings)
