"""Cell values on a uniform grid as a legacy VTK file, for ParaView. Importing VTK would take seconds."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from fem_gelfand.base.arrays import Array


def write(path: Path, centres: Sequence[Array], cell_data: Mapping[str, Array]) -> None:
    """Write arrays whose axes are x1, x2[, x3], on the cells with these centres."""
    flat = 3 - len(centres)
    steps = [float(x[-1] - x[0]) / (len(x) - 1) for x in centres]
    origin = [float(x[0]) - step / 2 for x, step in zip(centres, steps, strict=True)]
    first, *others = cell_data
    size = cell_data[first].size
    header = [
        "# vtk DataFile Version 3.0",
        "fem-gelfand",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS " + " ".join(map(str, [len(x) + 1 for x in centres] + [1] * flat)),
        "ORIGIN " + " ".join(map(str, origin + [0] * flat)),
        "SPACING " + " ".join(map(str, steps + [1] * flat)),
        f"CELL_DATA {size}",
        f"SCALARS {first} double 1",
        "LOOKUP_TABLE default\n",
    ]
    with open(path, "wb") as file:
        file.write("\n".join(header).encode() + _binary(cell_data[first]))
        if others:
            file.write(f"FIELD others {len(others)}\n".encode())
        for name in others:
            file.write(f"{name} 1 {size} double\n".encode() + _binary(cell_data[name]))


def _binary(values: Array) -> bytes:
    return values.astype(">f8").tobytes(order="F") + b"\n"
