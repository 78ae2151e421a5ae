"""The one place that picks the model, the instrument and the prior for a record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.convexification.coverage import obstacle
from fem_gelfand.models.model import Model
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.observations import Observations
from fem_gelfand.problem.result import Outline
from fem_gelfand.problem.survey import Survey
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.refinement.priors import NAMED, Given, Penalty, Prior
from fem_gelfand.refinement.stage import Band
from fem_gelfand.runtime.parallel import on_root
from fem_gelfand.runtime.progress import Progress

CELLS = {2: 40, 3: 20}


class Record(Protocol):
    """What an instrument makes of the measurements."""

    @property
    def survey(self) -> Survey: ...

    @property
    def unit(self) -> float:
        """The user's a for a dimensionless a of 1."""

    @property
    def warnings(self) -> tuple[str, ...]: ...

    @property
    def summary(self) -> dict[str, Any]: ...

    def fits(self) -> list[TraceFits]: ...


@dataclass(frozen=True, eq=False)
class Parts:
    """What the two stages work from.

    Attributes:
        cells: The shape of a.
        bands: They build stage 2's models and observations, in the order of fitting.
        medium: The keys of the record that describe the medium, for a warning.
        shares: The range of the rule for the prior's weight.
        no_convexification: Why stage 1 cannot apply, where that is known without its fits.
        doubts: From the final a, without units, to warnings that only this kind of record knows.
        identity: What the result depends on beside the record and the settings, for the checkpoint.
    """

    record: Record
    cells: tuple[int, ...]
    bands: Sequence[Band]
    medium: str
    shares: tuple[float, float] = (1.0, 1.0)
    no_convexification: str = ""
    body: Outline | None = None
    doubts: Callable[[Array], list[str]] = lambda a: []
    identity: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @cached_property
    def fits(self) -> list[TraceFits]:
        return self.record.fits()

    def why_no_convexification(self) -> str:
        """Empty if stage 1 applies."""
        return self.no_convexification or obstacle(self.fits) or ""

    def prior(self, choice: str | Penalty) -> Prior:
        sides = self.record.survey.prism.sides
        if isinstance(choice, str):
            return NAMED[choice](sides, self.cells)
        return Given(sides, self.cells, choice, self.record.unit)


def check_record(data: object) -> None:
    if not isinstance(data, Measurements):
        raise InputError(f"`data` is a {type(data).__name__}. Give Measurements, from `load` or `simulate`.")


def pick_parts(
    data: Measurements,
    body: Any,
    per_length: int | None,
    fit_amplitude: bool,
    first_time: float,
    comm: MPI.Comm,
    progress: Progress,
) -> Parts:
    """Read the record with its instrument. Collective. Each kind of record imports only its own parts."""
    cells = data.prism.counts(per_length or CELLS[data.prism.dim], least=4)
    if body is not None or data.in_body:
        from fem_gelfand.body_parts import body_parts

        found = body_parts(data, body, cells, fit_amplitude, first_time, comm, progress)
        return Parts(
            found.record,
            cells,
            found.builders,
            "`diffusivity`, `background`, `leakage` or the body",
            no_convexification="it needs an unbounded medium, and this is a body",
            shares=found.shares,
            body=found.outline,
            doubts=found.doubts,
            identity={"body": found.digest},
            summary={"body": found.summary},
            warnings=found.warnings,
        )

    if data.kind == "wave":
        from fem_gelfand.instrument.wave import read_wave
        from fem_gelfand.wave_parts import wave_parts

        waves = on_root(comm, lambda: read_wave(data, fit_amplitude, first_time))
        return Parts(waves, cells, wave_parts(waves, cells, comm, progress), "`speed` or the pulse")

    from fem_gelfand.instrument.heat import read_heat
    from fem_gelfand.models.heat import HeatModel, resolution_for
    from fem_gelfand.models.ratio_space import Clock

    heat = on_root(comm, lambda: read_heat(data, fit_amplitude, first_time))

    def band() -> tuple[Model, Observations]:
        resolution, limit = resolution_for(heat.survey, heat.signal)
        clock = Clock(heat.modes.duration, heat.modes.onset, heat.rate, resolution.steps)
        model = HeatModel(heat.survey, cells, clock, resolution, comm)
        return model, heat.observations(model.interpolation, limit)

    # Where the data determine hundreds of modes, more of them concern cells that the prior holds at zero.
    most = 2.0 if data.prism.dim == 2 else 1.0
    # The more sources, the better the data tell an intricate shape from a blob, if the prior lets them.
    shares = max(1 / len(heat.survey.sources), most / 4), most
    return Parts(heat, cells, [band], "`diffusivity` or `background`", shares)
