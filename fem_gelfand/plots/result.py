"""The picture of a result."""

import textwrap
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fem_gelfand.base.arrays import Array
from fem_gelfand.io import atomic
from fem_gelfand.plots.isosurfaces import Renderer, RenderError, Scene
from fem_gelfand.plots.panels import FONT_SIZE, Scale, draw_field, draw_history, draw_scale, label, place
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.result import Reconstruction, fit_in_words

# Inches.
PANEL, LEFT, TOP, GAP, BAR, BAR_GAP, LINE = 2.1, 0.65, 0.4, 0.65, 0.12, 0.12, 0.17
STEP = PANEL + GAP
DOTS_PER_INCH = 90


@dataclass(frozen=True, eq=False)
class _Field:
    title: str
    values: Array
    prism: Prism

    def section(self, x2: float | None) -> Array:
        """The cell values in the x1-x3 plane at `x2`; in 2-D, all of them."""
        if x2 is None:
            return self.values
        return self.values[:, np.abs(self.prism.centres(self.values.shape)[1] - x2).argmin(), :]


def draw_result(
    result: Reconstruction,
    path: str | Path,
    truth: Coefficient | None = None,
    renderer: Renderer | None = None,
) -> None:
    """Write `result_figure` as a PNG file. Call it on one rank."""
    figure = result_figure(result, truth, renderer)
    atomic.write(path, lambda draft: figure.savefig(draft, format="png"))


def result_figure(
    result: Reconstruction, truth: Coefficient | None = None, renderer: Renderer | None = None
) -> Figure:
    """The truth, if given, and both stages on one colour scale, with what says how far to trust them.

    In 3-D, isosurfaces stand above three x1-x3 sections. A `renderer` may have been started for them.
    """
    prism = _prism(result.axes)
    fields = [_Field("Truth", truth.a, truth.prism)] if truth is not None else []
    first = "The printed scheme" if result.summary.get("scheme") == "printed" else "Stage 1: convexification"
    if result.a_convex is not None:
        fields.append(_Field(first, result.a_convex, prism))
    if (
        result.a_convex is None
        or result.resolution is not None
        or not np.array_equal(result.a, result.a_convex, equal_nan=True)
    ):
        fields.append(_Field("Stage 2: refinement", result.a, prism))
    scale = Scale.of(field.values for field in fields)
    solid = prism.dim == 3
    cuts = _cuts(result) if solid else [None]
    views, failure = _views(fields, scale, renderer) if solid else ([], "")

    # To the right of the fields stand the resolution and the history: in 3-D, in one column.
    side = LEFT + len(fields) * STEP + 0.55
    beside = result.resolution is not None and not solid
    history = side + beside * (STEP + 0.7)
    width = history + PANEL + (0.85 if solid else 0.25)
    height = TOP + (len(cuts) + solid) * STEP
    notes = [(text, "0.1") for text in fit_in_words(result)]
    notes += [(text, "firebrick") for text in _warnings(result, failure)]
    lines = [(line, colour) for text, colour in notes for line in textwrap.wrap(text, int(13.5 * width) - 12)]
    figure = Figure(figsize=(width, height + LINE * len(lines)), dpi=DOTS_PER_INCH)

    for column, (title, view) in enumerate(views):
        axes = place(figure, LEFT + column * STEP - 0.15, TOP + 0.1, PANEL + 0.3, PANEL + 0.3)
        axes.imshow(view)
        axes.set_axis_off()
        label(axes, title)
    for row, x2 in enumerate(cuts):
        top = TOP + (row + solid) * STEP + 0.1 * solid
        where = "" if x2 is None else f"x₂ = {x2:.4g}"
        for column, field in enumerate(fields):
            axes = place(figure, LEFT + column * STEP, top, PANEL, PANEL)
            corners = field.prism.lower, field.prism.upper
            draw_field(axes, field.section(x2), *corners, scale, where or field.title)
        draw_scale(place(figure, LEFT + len(fields) * STEP - GAP + BAR_GAP, top, BAR, PANEL), scale, "a")
        if result.resolution is not None:
            blur, lengths = _Field("", result.resolution, prism), Scale.of([result.resolution], signed=False)
            title = "Resolution length" + (where and f", {where}")
            axes = place(figure, side, top, PANEL, PANEL)
            draw_field(axes, blur.section(x2), prism.lower, prism.upper, lengths, title)
            draw_scale(place(figure, side + PANEL + BAR_GAP, top, BAR, PANEL), lengths)
    if len(result.gradient_norms):
        draw_history(place(figure, history, TOP, PANEL, PANEL), result.gradient_norms)
    for row, (line, colour) in enumerate(lines):
        y = 1 - (height + LINE * (row + 0.3)) / figure.get_figheight()
        figure.text(LEFT / width, y, line, color=colour, fontsize=FONT_SIZE, parse_math=False)
    return figure


def _prism(axes: tuple[Array, ...]) -> Prism:
    first, last = np.array([(x[0], x[-1]) for x in axes]).T
    half = (last - first) / [max(len(x) - 1, 1) for x in axes] / 2
    return Prism(first - half, last + half)


def _cuts(result: Reconstruction) -> list[float | None]:
    """The x2 of three sections through the middles of the thirds of the integral of a²."""
    weights = (np.nan_to_num(result.a, posinf=0, neginf=0) ** 2).sum((0, 2))
    running = np.cumsum(weights if weights.any() else np.ones_like(weights))
    cells = np.searchsorted(running, running[-1] * np.array([1, 3, 5]) / 6)
    return [float(x) for x in result.axes[1][np.unique(cells)]]


def _views(
    fields: list[_Field], scale: Scale, renderer: Renderer | None
) -> tuple[list[tuple[str, Array]], str]:
    """A title and an RGB image for each field, and why they are not isosurfaces, if they are not."""
    scenes, titles = [], []
    for field in fields:
        values = np.nan_to_num(field.values, posinf=0, neginf=0)
        half = np.abs(values).max() / 2
        levels = np.array([sign * half for sign in (1, -1) if (sign * values > half).any()])
        tints = scale.colours().to_rgba(levels)[:, :3]
        scenes.append(Scene(values, field.prism.lower, field.prism.upper, levels, tints))
        surfaces = ", ".join(f"{level:.3g}" for level in levels)
        titles.append(f"{field.title}\n" + (f"a = {surfaces}: half the peak" if surfaces else "a = 0"))
    try:
        with nullcontext(renderer) if renderer else Renderer() as running:
            return list(zip(titles, running.render(scenes), strict=True)), ""
    except RenderError as error:
        peaks = [np.take_along_axis(s.values, np.abs(s.values).argmax(1, keepdims=True), 1) for s in scenes]
        images = [scale.colours().to_rgba(peak[:, 0].T[::-1]) for peak in peaks]
        titles = [f"{field.title}\npeak along x₂" for field in fields]
        return list(zip(titles, images, strict=True)), str(error)


def _warnings(result: Reconstruction, failure: str) -> list[str]:
    warnings = list(result.warnings)
    if not result.converged and not any("converge" in text for text in warnings):
        warnings.append("The solve did not converge.")
    if failure:
        warnings.append(
            f"PyVista could not draw the isosurfaces ({failure}), so the top row shows projections. "
            "It needs OpenGL: on Debian or Ubuntu, install libegl1 and libgl1-mesa-dri."
        )
    return warnings
