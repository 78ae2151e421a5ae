"""Coefficients in the shape of text."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.prism import grid_points

CELLS = {2: 120, 3: 60}
LONGEST_TEXT = 100

# The largest share of the prism's side that the text takes.
WIDTH, HEIGHT, DEPTH = 0.8, 0.6, 0.4


def letter(
    text: str,
    value: float = 2.0,
    dim: int = 2,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Coefficient:
    """A coefficient that equals `value` on bold `text` in the middle of the prism, and 0 elsewhere.

    In 3-D the text is read in the x1-x3 plane and is extruded along x2.

    Args:
        lower, upper: The prism's corners, by default (1, ..., 1) and (2, ..., 2).
    """
    if dim not in CELLS:
        raise InputError(f"A phantom cannot have {dim!r} dimensions. Choose 2 or 3.")
    value = checks.number("value", value)
    cells = (CELLS[dim],) * int(dim)
    prism = checks.prism(*(np.full(len(cells), d) if x is None else x for x, d in ((lower, 1), (upper, 2))))
    if prism.dim != dim:
        raise InputError(f"The prism has {prism.dim} dimensions, but `dim` is {dim}. Make them agree.")
    offsets = [x - x.mean() for x in prism.centres(cells)]
    page = grid_points([offsets[0], offsets[-1]])
    ink = _inside(_outlines(text), page, prism.sides[[0, -1]] * (WIDTH, HEIGHT)).reshape(cells[:2])
    if not ink.any():
        raise InputError(
            f"The strokes of {text!r} are thinner than a cell of the phantom. Use a shorter text."
        )
    if dim == 3:
        ink = ink[:, None, :] & (np.abs(offsets[1]) < DEPTH / 2 * prism.sides[1])[:, None]
    return Coefficient(np.where(ink, value, 0.0), prism.lower, prism.upper)


def _outlines(text: str) -> list[Array]:
    """Closed polygons (k, 2). Those of holes run the other way round."""
    import matplotlib
    from matplotlib.font_manager import FontProperties, get_font
    from matplotlib.path import Path as Outline
    from matplotlib.textpath import text_to_path

    blank = InputError(f"The phantom's text {text!r} draws nothing. Give a letter, such as 'A'.")
    if not isinstance(text, str) or not text.strip():
        raise blank
    if len(text) > LONGEST_TEXT:
        raise InputError(f"The phantom's text has {len(text)} characters. Use at most {LONGEST_TEXT}.")
    font = Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans-Bold.ttf"
    glyphs = get_font(font).get_charmap()
    if missing := "".join(c for c in dict.fromkeys(text) if ord(c) not in glyphs):
        raise InputError(
            f"The font DejaVu Sans Bold cannot draw {missing!r}. "
            "Use Latin, Greek or Cyrillic text on one line, or give a coefficient file."
        )
    vertices, codes = text_to_path.get_text_path(FontProperties(fname=font), text, ismath=False)
    if not len(vertices):
        raise blank
    return [np.asarray(polygon) for polygon in Outline(vertices, codes).to_polygons()]


def _inside(outlines: list[Array], points: Array, box: Array) -> Array:
    """Which points (N, 2) the outlines wind around, once scaled to fit a box centred on the origin."""
    from matplotlib.path import Path as Outline

    vertices = np.concatenate(outlines)
    low, high = vertices.min(0), vertices.max(0)
    points = (low + high) / 2 + points * ((high - low) / box).max()
    winding = np.zeros(len(points))
    for polygon in outlines:
        x, y = polygon.T
        winding += np.sign(x[:-1] @ y[1:] - x[1:] @ y[:-1]) * Outline(polygon).contains_points(points)
    return winding != 0
