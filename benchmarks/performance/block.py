"""An absorber in a block, on uniform meshes of any size."""

from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import mesh

import fem_gelfand as fg


def block(divisions: int) -> mesh.Mesh:
    """40 × 40 × 20 mm, in 3 divisions³ tetrahedra."""
    return mesh.create_box(
        MPI.COMM_SELF, [[-20, -20, 0], [20, 20, 20]], [divisions, divisions, divisions // 2]
    )


def ball() -> fg.Coefficient:
    """An absorber of radius 5 in the block, between four sources and four sensors."""
    tissue, x = fg.Optics(0.01, 1.0), np.arange(-19.5, 20)
    a = tissue.coefficient_of(0.025) * (
        (x[:, None, None] - 2) ** 2 + x[:, None] ** 2 + (x[20:] - 10) ** 2 < 25
    )
    square = np.array([(i, j, 0.0) for i in (-8, 8) for j in (-8, 8)])
    fibres = tissue.sources(square, np.array([0, 0, 1])), square + [0, 0, 20]
    return fg.Coefficient(a, np.array([-20, -20, 0]), np.array([20, 20, 20]), *fibres, **tissue.medium())


def simulate(file: str) -> dict[str, Any]:
    instrument = fg.Instrument(counts=1e5, reference=True)
    fg.simulate(ball(), body=block(10), times=0.02 * np.arange(1, 101), instrument=instrument).save(file)
    return {}


def invert(file: str, divisions: int) -> dict[str, Any]:
    result = fg.invert(fg.load(file), body=block(divisions))
    return result.summary["body"] | {"error": result.error(ball()), "warnings": len(result.warnings)}
