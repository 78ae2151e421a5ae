"""Gelfand's inverse problem by convexification, on FEniCSx.

Names load on first use, so that files can be read and converted where DOLFINx is missing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_gelfand.base.errors import ConvergenceError, InputError
    from fem_gelfand.carleman.data import PointData
    from fem_gelfand.carleman.least_squares import CarlemanLeastSquares
    from fem_gelfand.carleman.norm import UnknownCoefficient
    from fem_gelfand.functional import Functional
    from fem_gelfand.inversion import invert
    from fem_gelfand.misfit import Misfit
    from fem_gelfand.optics import Optics
    from fem_gelfand.paper.settings import Printed
    from fem_gelfand.plots.comparison import compare
    from fem_gelfand.problem.coefficient import Coefficient
    from fem_gelfand.problem.instrument import Instrument
    from fem_gelfand.problem.loading import load, load_coefficient
    from fem_gelfand.problem.measurements import Measurements
    from fem_gelfand.problem.phantoms import letter
    from fem_gelfand.problem.projected import Projected
    from fem_gelfand.problem.settings import Convexification, Refinement
    from fem_gelfand.result import Result, load_result
    from fem_gelfand.simulation.record import simulate
    from fem_gelfand.traces.wave.transform import wave_to_heat

__version__ = "0.1.0"

__all__ = [
    "CarlemanLeastSquares",
    "Coefficient",
    "ConvergenceError",
    "Convexification",
    "Functional",
    "InputError",
    "Instrument",
    "Measurements",
    "Misfit",
    "Optics",
    "PointData",
    "Printed",
    "Projected",
    "Refinement",
    "Result",
    "UnknownCoefficient",
    "compare",
    "invert",
    "letter",
    "load",
    "load_coefficient",
    "load_result",
    "simulate",
    "wave_to_heat",
]

_HOMES = {
    "CarlemanLeastSquares": "carleman.least_squares",
    "PointData": "carleman.data",
    "UnknownCoefficient": "carleman.norm",
    "Functional": "functional",
    "Coefficient": "problem.coefficient",
    "ConvergenceError": "base.errors",
    "Convexification": "problem.settings",
    "InputError": "base.errors",
    "Measurements": "problem.measurements",
    "Printed": "paper.settings",
    "Projected": "problem.projected",
    "Refinement": "problem.settings",
    "Misfit": "misfit",
    "Result": "result",
    "load_result": "result",
    "Instrument": "problem.instrument",
    "Optics": "optics",
    "compare": "plots.comparison",
    "invert": "inversion",
    "letter": "problem.phantoms",
    "load": "problem.loading",
    "load_coefficient": "problem.loading",
    "simulate": "simulation.record",
    "wave_to_heat": "traces.wave.transform",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in ("Functional", "Misfit", "invert", "simulate"):
        # Before their own imports fail with a bare ModuleNotFoundError.
        import_module(f"{__name__}.fem")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
