"""What both stages work from, for heat and for wave data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_gelfand.instrument.heat_record import heat_traces
from fem_gelfand.instrument.noise import suspect_sensors
from fem_gelfand.instrument.traces import Traces
from fem_gelfand.instrument.transform import heat_data
from fem_gelfand.instrument.wave_record import Record, front_amplitude, scattered_record
from fem_gelfand.problem.measurements import Measurements


@dataclass(frozen=True, eq=False)
class Prepared:
    """What is left of the record once its faults and its units are taken out.

    Attributes:
        traces: The heat traces, measured or transformed from waves.
        waves: The scattered waves, for wave data.
        unit: The user's a for a dimensionless a of 1.
        length: The user's length for a dimensionless one of 1.
        amplitude: The source's strength, as stated or as corrected.
    """

    traces: Traces
    waves: Record | None
    unit: float
    length: float
    amplitude: float
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        figures: dict[str, Any] = {"amplitude": self.amplitude}
        if self.waves is None:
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
    length, amplitude = data.prism.length, data.amplitude * float(np.exp(traces.log_amplitude))
    return Prepared(
        traces, waves, heat.diffusivity / length**2, length, amplitude, warnings + traces.warnings
    )
