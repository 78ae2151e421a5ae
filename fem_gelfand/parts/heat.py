"""The parts of a heat record from an unbounded medium."""

from functools import partial

from mpi4py import MPI

from fem_gelfand.forward.heat import HeatModel, resolution_for
from fem_gelfand.forward.model import Model
from fem_gelfand.forward.ratio_space import Clock
from fem_gelfand.parts.parts import Parts
from fem_gelfand.problem.image import Image
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.observations import Observations
from fem_gelfand.runtime.parallel import divided
from fem_gelfand.traces.heat.read import read_heat


def heat_parts(
    data: Measurements,
    cells: tuple[int, ...],
    fit_amplitude: bool,
    first_time: float,
    comm: MPI.Comm,
    screen: bool,
) -> Parts:
    """Collective."""
    record = read_heat(data, fit_amplitude, first_time, screen=screen, each=partial(divided, comm))
    resolution, limit = resolution_for(record.survey, record.signal)

    def band() -> tuple[Model, Observations]:
        clock = Clock(record.modes.duration, record.modes.onset, record.rate, resolution.steps)
        model = HeatModel(record.survey, cells, clock, resolution, comm)
        return model, record.observations(model.interpolation, limit)

    images, nodes = (Image.coefficient(record.unit),), resolution.degree * resolution.elements
    return Parts(record, cells, images, [band], "`diffusivity` or `background`", nodes=nodes)
