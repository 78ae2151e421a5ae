"""Parts that pictures are made of. Axes are placed by hand, in inches: layout engines are slow."""

import io
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from fem_gelfand.base.arrays import Array
from fem_gelfand.io import atomic

FONT_SIZE = 9
AXIS_NAMES = ("x₁", "x₂", "x₃")
DOTS_PER_INCH = 90
# Inches.
PANEL, LEFT, TOP, GAP, BAR, LINE = 2.1, 0.65, 0.4, 0.65, 0.12, 0.17
STEP = PANEL + GAP


@dataclass(frozen=True)
class Scale:
    """A linear colour scale over the true values."""

    low: float
    high: float
    signed: bool = True
    """White at the `centre`, red above and blue below, at one slope."""
    centre: float = 0.0

    @classmethod
    def of(cls, fields: Iterable[Array], signed: bool = True, centre: float = 0.0) -> "Scale":
        values = np.concatenate([[centre], *(field[np.isfinite(field)] for field in fields)])
        low, high = float(values.min()), float(values.max())
        return cls(low, high if high > low else low + 1, signed, centre)

    def holds(self, values: Array) -> bool:
        return not ((values < self.low) | (values > self.high)).any()

    @property
    def norm(self) -> Normalize:
        reach = max(self.centre - self.low, self.high - self.centre)
        return Normalize(
            *(self.centre - reach, self.centre + reach) if self.signed else (self.low, self.high)
        )

    @property
    def palette(self) -> Colormap:
        return colormaps["RdBu_r" if self.signed else "viridis_r"].with_extremes(bad="0.75")

    def colours(self) -> ScalarMappable:
        return ScalarMappable(self.norm, self.palette)


class Page(Figure):
    """A figure that a notebook shows although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png")
        return stream.getvalue()


def page(width: float, height: float, notes: Iterable[tuple[str, str]]) -> Figure:
    """A figure with room of this size in inches, and below it sentences, each in its colour."""
    lines = [(line, colour) for text, colour in notes for line in textwrap.wrap(text, int(13.5 * width) - 12)]
    figure = Page(figsize=(width, height + LINE * len(lines)), dpi=DOTS_PER_INCH)
    for row, (line, colour) in enumerate(lines):
        y = 1 - (height + LINE * (row + 0.3)) / figure.get_figheight()
        figure.text(LEFT / width, y, line, color=colour, fontsize=FONT_SIZE, parse_math=False)
    return figure


def save(figure: Figure, path: str | Path) -> None:
    """`write`, atomically."""
    atomic.write(path, partial(write, figure))


def write(figure: Figure, path: str | Path) -> None:
    """In the format of the extension, or as PNG if that names none."""
    kind = Path(path).suffix[1:].lower()
    figure.savefig(path, format=kind if kind in figure.canvas.get_supported_filetypes() else "png")


def place(figure: Figure, left: float, top: float, width: float = PANEL, height: float = PANEL) -> Axes:
    """Axes at a distance in inches from the figure's top left corner."""
    w, h = figure.get_size_inches()
    axes = figure.add_axes((left / w, 1 - (top + height) / h, width / w, height / h))
    axes.tick_params(labelsize=FONT_SIZE - 1, length=2, pad=2)
    return axes


def label(axes: Axes, title: str = "", x: str = "", y: str = "") -> None:
    # A fixed height saves Matplotlib from measuring every tick to place the title.
    axes.set_title(title, fontsize=FONT_SIZE, y=1.0)
    axes.set_xlabel(x, fontsize=FONT_SIZE, labelpad=1)
    axes.set_ylabel(y, fontsize=FONT_SIZE, labelpad=1)


def few_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))


def draw_field(
    axes: Axes, values: Array, lower: Array, upper: Array, scale: Scale, title: str = ""
) -> AxesImage:
    """Show cell values (n1, n2) between two corners; of corners in 3-D, x1 and x3 count."""
    sides = (upper - lower)[[0, -1]]
    image = axes.imshow(
        values.T,
        origin="lower",
        extent=(lower[0], upper[0], lower[-1], upper[-1]),
        cmap=scale.palette,
        norm=scale.norm,
        interpolation="nearest",
        aspect="equal" if sides.max() < 5 * sides.min() else "auto",
    )
    few_ticks(axes)
    label(axes, title, AXIS_NAMES[0], AXIS_NAMES[len(lower) - 1])
    return image


def draw_scale(axes: Axes, scale: Scale, title: str = "") -> None:
    """A vertical colour bar over the values that occur."""
    ramp = np.linspace(scale.low, scale.high, 256)[:, None]
    extent = (0, 1, scale.low, scale.high)
    axes.imshow(ramp, origin="lower", extent=extent, cmap=scale.palette, norm=scale.norm, aspect="auto")
    axes.set_xticks([])
    axes.yaxis.tick_right()
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter("{x:.3g}")
    label(axes, title)


def draw_bar(figure: Figure, left: float, top: float, scale: Scale, title: str = "") -> None:
    """The colour bar beside the panel at this place."""
    draw_scale(place(figure, left + PANEL + BAR, top, BAR), scale, title)


def draw_history(axes: Axes, norms: Sequence[float], title: str = "Stage 1: gradient norm") -> None:
    """Positive numbers by iteration, on a logarithmic scale."""
    values = np.asarray(norms, float)
    exponents = np.log10(np.where((values > 0) & np.isfinite(values), values, np.nan))
    axes.plot(exponents, marker="o" if len(values) < 40 else "", markersize=3, color="0.15", linewidth=1)
    # Matplotlib's own log axis loads the mathtext parser, which takes longer than the whole picture.
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(lambda exponent, _: f"{10.0**exponent:.3g}")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    axes.grid(color="0.9")
    label(axes, title, "iteration")
