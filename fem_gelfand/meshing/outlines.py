"""Plane faces whose outlines cross themselves, which gmsh would never finish. For the child process."""

import gmsh
import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing.cells import in_plane
from fem_gelfand.meshing.extraction import coordinates
from fem_gelfand.problem.checks import show

CHORDS = 500
"""Along a curve. Those of a circle then keep within 0.4° of it."""
ANGLE = np.radians(1)
"""Chords that meet at less may belong to curves that only run close together."""


def check_outlines(dim: int, scale: float) -> None:
    """Of the current model, whose curves are meshed."""
    for face in gmsh.model.getEntities(2):
        if not (curves := {abs(tag) for _, tag in gmsh.model.getBoundary([face], oriented=False)}):
            continue
        nodes = np.concatenate([gmsh.model.mesh.getElementsByType(1, tag)[1] for tag in curves])
        x = coordinates(nodes)
        if len(x) < 6:
            continue
        in_plane(x, dim)
        _, spreads, axes = np.linalg.svd(x - x.mean(0), full_matrices=False)
        if (
            spreads[2] > 1e-6 * spreads[0]
            or _crossing(x.reshape(-1, 2, 3), nodes.reshape(-1, 2), axes) is None
        ):
            continue
        # The mesh's edges may cross where the curves do not, and gmsh mends that.
        x = np.vstack([_samples(tag) for tag in curves])
        chords = np.flatnonzero(np.arange(len(x)) % (CHORDS + 1))[:, None] + np.arange(-1, 1)
        if (place := _crossing(x[chords], chords, axes)) is not None:
            raise InputError(
                f"The outline of the body's surface {face[1]} crosses itself near "
                f"{show(scale * place[:dim])}. List its corners in order, and keep its holes inside it."
            )


def _samples(curve: int) -> Array:
    """(CHORDS + 1, 3). They stop just short of the ends, where the next curves begin."""
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, curve)
    x = gmsh.model.getValue(1, curve, low + (high - low) * np.linspace(1e-5, 1 - 1e-5, CHORDS + 1))
    return x.reshape(-1, 3)


def _crossing(segments: Array, nodes: Array, axes: Array) -> Array | None:
    """A point where two segments (M, 2, 3) meet that share none of `nodes` (M, 2), in the plane of `axes`."""
    z = (segments * axes[0]).sum(-1) + 1j * (segments * axes[1]).sum(-1)
    z = z[order := np.argsort(z.real.min(1))]
    ends = np.searchsorted(z.real.min(1), z.real.max(1) + 1e-9 * np.ptp(z.real), "right")
    for i, (a, b) in enumerate(z):
        near = slice(i + 1, ends[i])
        apart = (nodes[order[near], :, None] != nodes[order[i]]).all((1, 2))
        # In the frame where this segment runs from 0 to 1.
        p, q = ((z[near][apart] - a) / (b - a)).T
        steep = abs((p - q).imag) > ANGLE * abs(p - q)
        p, q = p[steep], q[steep]
        along = p.imag / (p - q).imag
        at = (p + along * (q - p)).real
        if (met := np.maximum(abs(along - 0.5), abs(at - 0.5)) < 0.5 + 1e-6).any():
            start, end = segments[order[i]]
            return start + at[met][0] * (end - start)
    return None
