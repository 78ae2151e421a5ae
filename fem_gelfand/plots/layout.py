"""Where the sources, the sensors, the prism and the body are."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from fem_gelfand.base.arrays import Array
from fem_gelfand.plots.panels import AXIS_NAMES, few_ticks, label
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.problem.result import Outline

OBLIQUE = np.array([[1, 0], [0.45, 0.2], [0, 1]])
Unused = dict[str, list[int]] | None
"""The numbers, from 1, of the "sources" and the "sensors" that gave no curve."""


def flat(points: Array) -> Array:
    """Points (..., n) on the page; in 3-D, in an oblique view."""
    return points @ OBLIQUE if points.shape[-1] == 3 else points


def draw_layout(
    axes: Axes,
    prism: Prism,
    sources: Array,
    points: Array,
    body: Outline | None = None,
    unused: Unused = None,
) -> None:
    """A panel of its own, which holds them all."""
    corners = grid_points(list(np.transpose([prism.lower, prism.upper])))
    edges = corners[np.argwhere(np.triu((corners[:, None] != corners).sum(-1) == 1))]
    axes.add_collection(LineCollection(list(flat(edges)), colors="0.6", linewidths=0.7))
    draw_survey(axes, sources, points, body, unused)
    axes.set_aspect("equal", adjustable="datalim")
    few_ticks(axes)
    names = ("x₁ + 0.45 x₂", "x₃ + 0.2 x₂") if prism.dim == 3 else AXIS_NAMES[:2]
    used, dropped = _split(sources, points, unused)
    counts = [
        f"{len(x)} {name}{'s' * (len(x) > 1)}" for name, x in zip(("source", "sensor"), used, strict=True)
    ]
    label(axes, "{} ★, {} •".format(*counts) + f", {len(dropped)} unused ×" * bool(len(dropped)), *names)


def draw_survey(
    axes: Axes, sources: Array, points: Array, body: Outline | None = None, unused: Unused = None
) -> None:
    """The marks alone, to lay over an image."""
    if body is not None and body.facets.shape[1] == 2:
        axes.add_collection(LineCollection(list(body.vertices[body.facets]), colors="0.15", linewidths=0.9))
    elif body is not None:
        corners = body.vertices[body.facets]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = np.abs(normals @ [0.2, 0.4, 0.89]) / np.linalg.norm(normals, axis=1).clip(1e-300)
        shades = np.c_[np.outer(0.3 + 0.6 * light, [1, 0.95, 0.85]), np.full(len(light), 0.3)]
        faces = PolyCollection(list(flat(corners)), facecolors=shades, linewidths=0, zorder=0)
        axes.add_collection(faces)
    (sources, points), dropped = _split(sources, points, unused)
    axes.plot(*flat(points).T, ".", color="tab:blue", markersize=0.7 if len(points) > 400 else 4)
    axes.plot(*flat(sources).T, "*", color="gold", markeredgecolor="k", markeredgewidth=0.5, markersize=8)
    if len(dropped):
        axes.plot(*flat(dropped).T, "x", color="firebrick", markersize=2 if len(dropped) > 400 else 5)


def _split(sources: Array, points: Array, unused: Unused) -> tuple[list[Array], Array]:
    """The sources and the sensors that gave curves, and the places of all the others."""
    kinds = {"sources": sources, "sensors": points}
    masks = [(x, np.isin(np.arange(len(x)) + 1, (unused or {}).get(kind, []))) for kind, x in kinds.items()]
    return [x[~mask] for x, mask in masks], np.vstack([x[mask] for x, mask in masks])
