"""From wave measurements to what both stages use."""

from dataclasses import dataclass
from typing import Any

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.traces.heat.read import read_heat
from fem_gelfand.traces.noise import per_deviation
from fem_gelfand.traces.wave.band import Windows, windows
from fem_gelfand.traces.wave.curves import Options
from fem_gelfand.traces.wave.record import Record, scattered_record
from fem_gelfand.traces.wave.transform import heat_data


@dataclass(frozen=True, eq=False)
class WaveRecord:
    """What is left of a record once its faults and its units are taken out.

    Attributes:
        unit: The user's a for a dimensionless a of 1.
        transformed: The fits of the record's transform to heat data.
        no_stage_1: Why there are none, or "".
    """

    scattered: Record
    windows: Windows
    unit: float
    warnings: tuple[str, ...]
    summary: dict[str, Any]
    transformed: tuple[TraceFits, ...]
    no_stage_1: str

    @property
    def survey(self) -> Survey:
        return self.scattered.survey

    @property
    def faults(self) -> dict[str, Array]:
        return self.scattered.faults

    def fits(self) -> list[TraceFits]:
        """For stage 1: one for each source, or none if the record has no usable transform."""
        return list(self.transformed)


def read_wave(data: Measurements, options: Options | None = None) -> WaveRecord:
    """Prepare wave data."""
    record = scattered_record(data, options := options or Options())
    fits, reason = _transformed(record, data, options)
    summary = {
        "amplitude": data.amplitude * record.calibration.strength,
        "speed": record.speed,
        "noise": record.noise.relative * per_deviation(data),
        "noise_floor": record.noise.floor,
    }
    unit = (record.speed / record.length) ** 2
    return WaveRecord(record, windows(record), unit, record.warnings, summary, tuple(fits), reason)


def _transformed(record: Record, data: Measurements, options: Options) -> tuple[list[TraceFits], str]:
    """The fits of the record's transform to heat data, or why there are none."""
    if options.refracting:
        return [], "convexification is for a constant speed"
    try:
        return read_heat(heat_data(record, data), exact_noise=True, screen=options.screen).fits(), ""
    except InputError as error:
        return [], f"the record has no usable transform to heat data. {error}".rstrip(".")
