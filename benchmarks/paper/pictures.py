"""Sheets of fields and of curves."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_gelfand.base.arrays import Array
from fem_gelfand.plots import isosurfaces
from fem_gelfand.plots.panels import Scale, draw_field, draw_scale, label, place

# Inches.
PANEL, ACROSS, DOWN, MARGIN = 1.45, 2.3, 2.0, 0.4


@dataclass(frozen=True, eq=False)
class Panel:
    """Cell values over (1, 2)^n. In 3-D it shows the middle x1-x3 section, or else an isosurface."""

    title: str
    a: Array
    solid: bool = False
    scale: Scale | None = None


def sheet(rows: Sequence[Sequence[Panel]], names: Sequence[str] = ()) -> Figure:
    """Rows of panels, each beside a colour bar that holds all its values."""
    figure = Figure(figsize=(MARGIN + ACROSS * max(map(len, rows)), 0.05 + DOWN * len(rows)))
    for i, row in enumerate(rows):
        for j, panel in enumerate(row):
            left, top = MARGIN + j * ACROSS, 0.45 + i * DOWN
            axes, scale = place(figure, left, top, PANEL, PANEL), panel.scale or Scale.of([panel.a])
            title = panel.title
            if panel.solid:
                title += _draw_solid(axes, panel.a, scale)
            else:
                n = len(panel.a)
                plane = panel.a if panel.a.ndim == 2 else panel.a[:, (n - 1) // 2 : n // 2 + 1].mean(1)
                draw_field(axes, plane, np.ones(2), np.full(2, 2.0), scale)
                draw_scale(place(figure, left + PANEL + 0.06, top, 0.09, PANEL), scale)
            axes.set(xticks=[], yticks=[])
            label(axes, title, y=names[i] if names and j == 0 else "")
    return figure


def _draw_solid(axes: Axes, a: Array, scale: Scale) -> str:
    level = np.array([a.flat[abs(a).argmax()] / 2])
    scene = isosurfaces.Scene(a, np.ones(3), np.full(3, 2.0), level, scale.palette(scale.norm(level))[:, :3])
    try:
        with isosurfaces.Renderer() as renderer:
            axes.imshow(renderer.render([scene])[0])
    except isosurfaces.RenderError as error:
        print(f"PyVista drew no isosurface: {error}. It needs OpenGL.", file=sys.stderr)
        return "\nnot drawn: no OpenGL"
    return f"\nsurface a = {level[0]:.3g}"


def charts(*titles: str, x: str, y: str) -> tuple[Figure, list[Axes]]:
    """Empty axes side by side."""
    figure = Figure(figsize=(4.6 * len(titles), 3.4), layout="constrained")
    row = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for axes, title in zip(row, titles, strict=True):
        axes.set(title=title, xlabel=x, ylabel=y)
        axes.grid(color="0.9")
    return figure, row
