"""Cell values over a prism, as sections and as views of a solid."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_gelfand.base.arrays import Array
from fem_gelfand.plots.isosurfaces import Renderer, RenderError, Scene
from fem_gelfand.plots.layout import draw_survey
from fem_gelfand.plots.panels import PANEL, Scale, draw_field, label, place
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.result import Reconstruction

OUTLYING = 2
"""A cell is an outlier if it is this many times as strong as any feature."""


@dataclass(frozen=True, eq=False)
class Field:
    """`within` is the result whose body, if it has one, is drawn with the values.

    `name` is the image's, and `around` its value in the medium around the prism.
    A `rough` field may have outlying cells, which are kept from setting the colour scale.
    """

    title: str
    values: Array
    prism: Prism
    within: Reconstruction | None = None
    rough: bool = False
    name: str = "a"
    around: float = 0.0

    @property
    def contrast(self) -> Array:
        return np.nan_to_num(self.values - self.around, posinf=0, neginf=0)

    def section(self, values: Array, x2: float | None) -> Array:
        if x2 is None:
            return values
        return values[:, np.abs(self.prism.centres(values.shape)[1] - x2).argmin(), :]

    def draw(
        self, axes: Axes, x2: float | None, scale: Scale, title: str, truth: "Field | None" = None
    ) -> None:
        """The x1-x3 section at `x2`; in 2-D, all. Cells outside a body are grey; `truth` is outlined."""
        values, result = self.values, self.within
        if result and result.body and result.body.inside.shape == values.shape:
            values = np.where(result.body.inside, values, np.nan)
        if self.rough and not scale.holds(section := self.section(values, x2)):
            title += f"\noff the scale: up to {section.flat[np.nanargmax(abs(section))]:.3g}"
        draw_field(axes, self.section(values, x2), self.prism.lower, self.prism.upper, scale, title)
        axes.set_autoscale_on(False)
        if result and result.body and x2 is None:
            draw_survey(axes, *_fibres(result), result.body, result.summary.get("unused"))
        if truth is not None and truth is not self:
            truth.outline(axes, x2)

    def outline(self, axes: Axes, x2: float | None) -> None:
        """The contours at half the peak of each sign."""
        # With a cell of zero all round, a shape at the prism's edge is closed.
        values, (lower, upper) = (
            np.pad(self.section(self.contrast, x2), 1),
            (self.prism.lower, self.prism.upper),
        )
        across, up = (
            lower[i] + (upper[i] - lower[i]) * (np.arange(n) - 0.5) / (n - 2)
            for i, n in zip((0, -1), values.shape, strict=True)
        )
        halves = self.contrast.min() / 2, self.contrast.max() / 2
        if levels := sorted({half for half in halves if values.min() < half < values.max() and half}):
            axes.contour(across, up, values.T, levels, colors="0.1", linewidths=0.6, linestyles="dashed")

    def scene(self, scale: Scale, peak: float) -> Scene:
        """The surfaces at half of `peak`, or if that is 0, of the contrast's own peak."""
        values, result = self.contrast, self.within
        values = values.clip(scale.low - self.around, scale.high - self.around)
        half = (peak or np.abs(values).max()) / 2
        levels = np.array([sign * half for sign in (1, -1) if (sign * values > half).any()])
        body = (result.body.vertices, result.body.facets, *_fibres(result)) if result and result.body else ()
        tints = scale.colours().to_rgba(levels + self.around)[:, :3]
        return Scene(values, self.prism.lower, self.prism.upper, levels, tints, body)


def shared_scale(fields: Sequence[Field]) -> Scale:
    """It holds every value but the outliers of rough fields."""
    reach = OUTLYING * max(_bulk(field) for field in fields) or np.inf
    kept = (x.values[abs(x.values) <= reach] if x.rough else x.values for x in fields)
    return Scale.of(kept, centre=fields[0].around)


def _bulk(field: Field) -> float:
    """The greatest magnitude: in a rough field, that of a whole block of two cells a side."""
    sizes = np.nan_to_num(abs(field.values), posinf=0)
    for axis in range(sizes.ndim) if field.rough and min(sizes.shape) > 1 else ():
        sizes = np.minimum(np.delete(sizes, 0, axis), np.delete(sizes, -1, axis))
    return float(sizes.max())


def cuts(field: Field, count: int) -> list[float]:
    """The x2 of sections through the middles of `count` equal shares of the contrast's square."""
    weights = (field.contrast**2).sum((0, 2))
    running = np.cumsum(weights if weights.any() else np.ones_like(weights))
    cells = np.searchsorted(running, running[-1] * (np.arange(count) + 0.5) / count)
    return [float(x) for x in field.prism.centres(field.values.shape)[1][np.unique(cells)]]


def views(
    fields: Sequence[Field], scale: Scale, renderer: Renderer | None = None, peak: float = 0.0
) -> tuple[list[tuple[str, Array]], list[str]]:
    """A title and an RGB image for each solid field, and a warning if they are not isosurfaces.

    Args:
        peak: The truth's, to draw all fields at the same level and not each at its own.
    """
    scenes, titles = [field.scene(scale, peak) for field in fields], []
    for field, scene in zip(fields, scenes, strict=True):
        surfaces = ", ".join(f"{level + field.around:.3g}" for level in scene.levels)
        level, none = (
            ("half the true peak", "nowhere half the true peak")
            if peak
            else ("half the peak", f"{field.name} = {field.around:.3g}")
        )
        titles.append(f"{field.title}\n" + (f"{field.name} = {surfaces}: {level}" if surfaces else none))
    try:
        with nullcontext(renderer) if renderer else Renderer() as running:
            return list(zip(titles, running.render(scenes), strict=True)), []
    except RenderError as error:
        peaks = [np.take_along_axis(s.values, np.abs(s.values).argmax(1, keepdims=True), 1) for s in scenes]
        images = [scale.colours().to_rgba(peak[:, 0].T[::-1] + scale.centre) for peak in peaks]
        titles = [f"{field.title}\npeak along x₂" for field in fields]
        return list(zip(titles, images, strict=True)), [
            f"PyVista could not draw the isosurfaces ({error}), so the top row shows projections. "
            "It needs OpenGL: on Debian or Ubuntu, install libegl1 and libgl1-mesa-dri."
        ]


def draw_view(figure: Figure, left: float, top: float, title: str, image: Array) -> None:
    """One of `views`, a little larger than the panel whose place it takes."""
    axes = place(figure, left - 0.15, top, PANEL + 0.3, PANEL + 0.3)
    axes.imshow(image)
    axes.set_axis_off()
    label(axes, title)


def _fibres(result: Reconstruction) -> tuple[Array, Array]:
    none = np.empty((0, len(result.axes)))
    return (
        none if result.sources is None else result.sources,
        none if result.points is None else result.points,
    )
