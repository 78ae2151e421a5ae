"""The Institut Fresnel's targets: their table in docs/accuracy.md.

python -m benchmarks.fresnel FOLDER    # of your own copies of the authors' files; see demos/fresnel.py
"""

from argparse import ArgumentParser
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks.error_bars import tiles
from benchmarks.pages import DOCS, markdown, publish
from benchmarks.series import ball_cells
from demos.fresnel import LIGHT, TARGETS, record
from fem_gelfand.base.arrays import Array

RUNS = [
    *((name, 0) for name in ("twodielTM_8f", "FoamDielExtTM", "FoamDielIntTM", "FoamTwinDielTM")),
    *((name, 0) for name in ("dielTM_dec8f", "dielTM_dec4f")),
    ("twodielTM_8f", 6),
    ("FoamDielIntTM", 7),
]
"""A file, and the lowest of its frequencies to use."""
SHIFTS = np.array(list(product(np.arange(-6, 6.1, 0.5), repeat=2)))
"""In mm. The cylinders' places are known no better."""


def stated(result: fg.Result, cylinders: list[tuple[float, ...]], found: Array) -> Array:
    """The stated ε, with each cylinder in turn moved to where it fits `found` best."""
    centres = np.array(cylinders)[:, :2]

    def drawn(i: int, centre: Array) -> Array:
        image, centres[i] = np.ones(found.shape), centre
        for place, (*_, radius, value) in zip(centres, cylinders, strict=True):
            image += (value - image) * ball_cells(result.prism, found.shape, place, radius)
        return image

    for _, (i, cylinder) in product(range(2), enumerate(cylinders)):
        best = drawn(i, min(cylinder[:2] + SHIFTS, key=lambda x: np.linalg.norm(drawn(i, x) - found)))  # noqa: B023
    return best


def row(path: Path, lowest: float) -> list[str]:
    data, cylinders = record(path), TARGETS[path.stem.partition("TM")[0]]
    assert data.frequencies is not None and data.reference is not None
    kept = data.frequencies >= lowest
    runs = {"dirichlet": data.dirichlet[:, kept], "reference": data.reference[:, kept]}
    result = fg.invert(
        replace(data, frequencies=data.frequencies[kept], **runs), images=("speed",), quiet=True
    )
    assert result.speed is not None
    true = stated(result, cylinders, found := (LIGHT / result.speed) ** 2)
    values = " and ".join(
        f"{found[np.isclose(true, x)].mean():.2f}" for x in sorted({x[3] for x in cylinders})
    )
    error = np.linalg.norm(found - true) / np.linalg.norm(true - 1)
    ends = [
        (*result.interval(x, image="speed"), (x * LIGHT / np.sqrt(true)).sum()) for x in tiles(true.shape)
    ]
    held = np.mean([low <= value <= high for low, high, value in ends])
    band = f"{data.frequencies[kept][0]:g} to {data.frequencies[-1]:g}"
    return [f"`{path.stem}`", band, f"{error:.2f}" + "†" * bool(result.warnings), values, f"{held:.0%}"]


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, rows = parser.parse_args().folder, []
    for name, lowest in RUNS:
        rows.append(row(next(folder.rglob(f"{name}.*"), folder / f"{name}.txt"), lowest))
        print(*rows[-1], sep="\t", flush=True)
    if MPI.COMM_WORLD.rank == 0:
        publish(
            DOCS / "accuracy.md",
            "wave-fresnel",
            markdown(["File", "GHz", "Error", "Mean ε", "Tiles within their 90% interval"], *rows),
        )
