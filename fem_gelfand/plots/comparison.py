"""Several results beside the truth."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.plots import panels
from fem_gelfand.plots.fields import Field, cuts, draw_view, shared_scale, views
from fem_gelfand.plots.panels import FONT_SIZE, LEFT, PANEL, STEP, place
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.problem.score import score

HEAD = 0.75  # Inches above the first row, for the columns' names.


def compare(
    truth: Coefficient, results: Mapping[str, Reconstruction], path: str | Path | None = None
) -> Figure:
    """Draw the truth, and a column for each named result: its final image and stage 1, each with its error.

    All share one colour scale. In 3-D, isosurfaces stand above the x1-x3 sections through the middle of the
    truth. Call it on one rank.

    Args:
        path: A file to write the figure to, in the format of its extension: .png, .pdf, .svg and others.
    """
    _check(truth, results)

    def scored(name: str, a: Array, result: Reconstruction, rough: bool = False) -> Field:
        return Field(
            f"{name}: error {score(truth, result.axes, a).error:.2f}", a, result.prism, result, rough
        )

    found = list(results.values())
    finals = [Field("", truth.a, truth.prism, found[0]), *(scored("Final", x.a, x) for x in found)]
    firsts = {
        i: scored("Stage 1", x.a_convex, x, True) for i, x in enumerate(found, 1) if x.a_convex is not None
    }
    scale, solid = shared_scale([*finals, *firsts.values()]), truth.a.ndim == 3
    x2 = cuts(finals[0], 1)[0] if solid else None
    solids, failure = views(finals, scale, peak=float(abs(truth.a).max())) if solid else ([], [])

    rows = [row for row in (dict(enumerate(finals)), firsts) if row]
    notes = "The error is the relative L2 error of a; zero everywhere scores 1. Dashes outline the truth."
    notes += f" The sections are at x₂ = {x2:.3g}." if solid else ""
    width, height = LEFT + len(finals) * STEP + 0.2, HEAD + (solid + len(rows)) * STEP
    figure = panels.page(width, height, [(notes, "0.1"), *((text, "firebrick") for text in failure)])
    for column, name in enumerate(["Truth", *results]):
        x, y = (LEFT + column * STEP + PANEL / 2) / width, 1 - 0.3 / figure.get_figheight()
        figure.text(x, y, name, ha="center", fontsize=FONT_SIZE + 3, weight="bold", parse_math=False)
    for column, (title, view) in enumerate(solids):
        draw_view(figure, LEFT + column * STEP, HEAD - 0.1, title.splitlines()[-1], view)
    for row, fields in enumerate(rows, solid):
        for column, field in fields.items():
            field.draw(
                place(figure, LEFT + column * STEP, HEAD + row * STEP), x2, scale, field.title, finals[0]
            )
        panels.draw_bar(figure, LEFT + len(results) * STEP, HEAD + row * STEP, scale, "a")
    if path is not None:
        panels.save(figure, path)
    return figure


def _check(truth: Coefficient, results: Mapping[str, Reconstruction]) -> None:
    if not isinstance(truth, Coefficient):
        raise InputError(f"`truth` is a {type(truth).__name__}. Give a Coefficient.")
    if not isinstance(results, Mapping) or not results:
        raise InputError("`results` names no result. Give a dict such as {'Heat': result}.")
    for name, result in results.items():
        if not isinstance(result, Reconstruction) or result.a.ndim != truth.a.ndim:
            raise InputError(f"`results[{name!r}]` is not a {truth.a.ndim}-D Result, as the truth asks for.")
