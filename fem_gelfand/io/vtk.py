"""Legacy VTK files, for ParaView. Importing VTK would take seconds."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fem_gelfand.base.arrays import Array

HEADER = ["# vtk DataFile Version 3.0", "fem-gelfand", "BINARY"]


def write_grid(path: Path, centres: Sequence[Array], cell_data: Mapping[str, Array]) -> None:
    """Write arrays whose axes are x1, x2[, x3], on the cells with these centres."""
    flat = 3 - len(centres)
    steps = [float(x[-1] - x[0]) / (len(x) - 1) for x in centres]
    origin = [float(x[0]) - step / 2 for x, step in zip(centres, steps, strict=True)]
    first, *others = cell_data
    size = cell_data[first].size
    header = [
        *HEADER,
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


def write_survey(path: Path, sources: Array, sensors: Array) -> None:
    """Write points, with the value `source`: 1 at a source and 0 at a sensor."""
    points = np.vstack([sources, sensors])
    count = np.arange(len(points))
    labels = f"POINT_DATA {len(points)}\nSCALARS source double 1\nLOOKUP_TABLE default\n".encode()
    path.write_bytes(_cells(points, count[:, None]) + labels + _binary(count < len(sources)))


def write_surface(path: Path, vertices: Array, facets: Array) -> None:
    """Write segments (F, 2) or triangles (F, 3)."""
    path.write_bytes(_cells(vertices, facets))


def _cells(points: Array, cells: Array) -> bytes:
    kind = ("VERTICES", "LINES", "POLYGONS")[cells.shape[1] - 1]
    listed = np.pad(cells, ((0, 0), (1, 0)), constant_values=cells.shape[1])
    header = [*HEADER, "DATASET POLYDATA", f"POINTS {len(points)} double\n"]
    places = "\n".join(header).encode() + _binary(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T)
    return places + f"{kind} {len(cells)} {listed.size}\n".encode() + listed.astype(">i4").tobytes() + b"\n"


def _binary(values: Array) -> bytes:
    return values.astype(">f8").tobytes(order="F") + b"\n"
