"""The largest input that is accepted. Past these a run is refused before it takes memory."""

from collections.abc import Collection

from fem_gelfand.base.errors import InputError

SENSORS = 50_000
TIMES = 1_000_000
VALUES = 100_000_000
UNPACKED_BYTES = 2**30
TEXT_BYTES = 3 * 2**30  # Room for VALUES at full precision.
NODES = {2: 400, 3: 100}
CELLS = {2: 200, 3: 96}
TIME_LEVELS = 40
SOURCES = 500
ASPECT = 100
"""The ratio of the prism's longest side to its shortest."""


def check_record(times: int, sensors: int, sources: int = 1) -> None:
    """Refuse a record of `times` samples at `sensors` sensors, for each of `sources`, if it is too large."""
    if sensors > SENSORS:
        raise InputError(f"{sensors:,} sensors are over the limit of {SENSORS:,}. Average neighbours.")
    if times > TIMES:
        raise InputError(f"{times:,} times are over the limit of {TIMES:,}. Average successive samples.")
    if times * sensors * sources > VALUES:
        each = f" for each of {sources:,} sources" if sources > 1 else ""
        raise InputError(
            f"{times:,} times at {sensors:,} sensors{each} are over the limit of {VALUES:,} values. "
            "Average successive samples."
        )


def check_experiment(sources: int, sides: Collection[float]) -> None:
    """Refuse to solve for too many sources, or on too thin a prism. Such a record still opens."""
    if sources > SOURCES:
        raise InputError(f"{sources:,} sources are over the limit of {SOURCES}. Keep an even spread of them.")
    if (aspect := max(sides) / min(sides)) > ASPECT * (1 + 1e-9):
        raise InputError(
            f"The prism's sides are as {aspect:,.6g} to 1, over the limit of {ASPECT} to 1. "
            "Check the units of `lower` and `upper`, or thicken it."
        )


def check_values(key: str, count: int) -> None:
    if count > VALUES:
        raise InputError(f"`{key}` has {count:,} values, over the limit of {VALUES:,}. Average it down.")


def check_bytes(size: int, text: bool = False) -> None:
    most = TEXT_BYTES if text else UNPACKED_BYTES
    if size > most:
        raise InputError(
            f"It holds over {most / 2**30:g} GiB unpacked, which is the limit. "
            "Average successive samples, or leave out the arrays that are not needed."
        )


def check_grids(dim: int, nodes: int | None, cells: int | None, time_levels: int | None) -> None:
    """Refuse grids of the two stages that are too fine. None stands for a default."""
    for name, count, most in (
        ("nodes a side", nodes, NODES[dim]),
        ("cells a side", cells, CELLS[dim]),
        ("time levels", time_levels, TIME_LEVELS),
    ):
        if count is not None and count > most:
            raise InputError(f"{count:,} {name} are over the limit of {most} in {dim}-D. Ask for fewer.")
