"""The picture of a result."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_gelfand.base.arrays import Array
from fem_gelfand.plots import panels
from fem_gelfand.plots.fields import Field, cuts, draw_view, shared_scale, views
from fem_gelfand.plots.isosurfaces import Renderer
from fem_gelfand.plots.layout import draw_layout
from fem_gelfand.plots.panels import GAP, LEFT, PANEL, STEP, TOP, Scale, label, place
from fem_gelfand.plots.profile import draw_profile
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.result import (
    Reconstruction,
    features_in_words,
    fit_in_words,
    fitted_instrument,
    regions_in_words,
)

BAR_ROOM = 0.55  # Inches.
SYMBOLS = {"a": "a", "speed": "c", "diffusivity": "D", "absorption": "μa", "reduced_scattering": "μs′"}
IN_OPTICS = {"a": "absorption", "diffusivity": "reduced_scattering"}


def draw_result(
    result: Reconstruction,
    path: str | Path,
    truth: Coefficient | None = None,
    renderer: Renderer | None = None,
) -> None:
    """Write `result_figure` into a draft that the caller will rename. Call it on one rank."""
    panels.write(result_figure(result, truth, renderer), path)


def result_figure(
    result: Reconstruction, truth: Coefficient | None = None, renderer: Renderer | None = None
) -> Figure:
    """The truth, if given, and both stages on one colour scale an image, with how far to trust them.

    In 3-D, isosurfaces stand above three x1-x3 sections. A `renderer` may have been started for them.
    """
    groups, solid = _groups(result, truth), len(result.axes) == 3
    scales = [shared_scale(group) for group in groups]
    sections: list[float | None] = [*cuts(groups[0][-1], 3)] if solid else [None]
    solids, failure = views(groups[0], scales[0], renderer) if solid else ([], [])

    # The gauges stand to the right of the fields.
    gauges, extras, rows = _gauges(result, groups), _extras(result, groups), len(sections) + solid
    widths = [len(group) * STEP + BAR_ROOM for group in groups] + [STEP + BAR_ROOM] * len(gauges)
    *lefts, end = LEFT + np.cumsum([0, *widths])
    side = lefts[-1] if gauges else end
    boxes = _boxes(len(extras), side, rows, len(sections) if gauges else 0)
    right = max([side + PANEL if gauges else side - STEP + PANEL, *(x + w for x, _, w, _ in boxes)])
    height = max([TOP + rows * STEP, *(top + h + GAP for _, top, _, h in boxes)])
    notes = [(text, "0.1") for text in (*fit_in_words(result), *features_in_words(result))]
    notes += [(text, "0.1") for text in _regions(result)]
    notes += [(text, "firebrick") for text in [*_warnings(result), *failure]]
    figure = panels.page(right + 0.85, height, notes)

    for column, (title, view) in enumerate(solids):
        draw_view(figure, LEFT + column * STEP, TOP + 0.1, title, view)
    for row, x2 in enumerate(sections):
        top = TOP + (row + solid) * STEP + 0.1 * solid
        where = "" if x2 is None else f"x₂ = {x2:.4g}"
        for fields, scale, left in zip(groups, scales, lefts, strict=False):
            for column, field in enumerate(fields):
                axes, true = place(figure, left + column * STEP, top), fields[0].title == "Truth"
                field.draw(axes, x2, scale, where or field.title, fields[0] if true else None)
            panels.draw_bar(figure, left + (len(fields) - 1) * STEP, top, scale, SYMBOLS[fields[0].name])
        for gauge, left in zip(gauges, lefts[len(groups) :], strict=True):
            sizes = Scale.of(
                [gauge.values[result.body.inside] if result.body else gauge.values], signed=False
            )
            gauge.draw(place(figure, left, top), x2, sizes, gauge.title + (where and f", {where}"))
            panels.draw_bar(figure, left, top, sizes)
    for draw, box in zip(extras, boxes, strict=True):
        draw(place(figure, *box))
    return figure


def _boxes(count: int, side: float, rows: int, taken: int) -> list[tuple[float, float, float, float]]:
    """The left, top, width and height of each small panel, so that they leave no place empty.

    They share the column at `side`, of whose `rows` the lowest are `taken`, and then whole rows below.
    """
    if count == rows == taken == 1:
        return [(side + STEP + BAR_ROOM, TOP, PANEL, PANEL)]
    beside = min(count, rows - taken)
    tall = (rows - taken) * STEP / max(beside, 1)
    boxes = [(side, TOP + i * tall, PANEL, tall - GAP) for i in range(beside)]
    below, width = count - beside, side + STEP - LEFT
    lines = -(-below // int(width / STEP))
    for line in range(lines):
        share = len(range(line, below, lines))
        top, wide = TOP + (rows + line) * STEP + 0.15, width / share
        boxes += [(LEFT + i * wide, top, wide - GAP, PANEL) for i in range(share)]
    return boxes


def _groups(result: Reconstruction, truth: Coefficient | None) -> list[list[Field]]:
    """The fields of each image."""
    groups = []
    for name in result.summary.get("images") or ["a"]:
        name = name if result.absorption is None else IN_OPTICS[name]
        if name == "a":
            groups.append(_fields(result, truth))
            continue
        values, known = getattr(result, name), truth and _true(truth, name, result)
        around = result.summary["speed"] if name == "speed" else float(np.median(values))
        group = [
            Field(
                f"Stage 2: {name.replace('_', ' ')}", values, result.prism, result, name=name, around=around
            )
        ]
        if truth is not None and isinstance(known, np.ndarray) and known.ndim == values.ndim:
            around = around if name == "speed" else float(np.median(known))
            group.insert(0, Field("Truth", known, truth.prism, result, name=name, around=around))
        groups.append(group)
    return groups


def _true(truth: Coefficient, name: str, result: Reconstruction) -> Array | None:
    """The true image of that name, unless it takes a body's regions to know it."""
    if name == "speed" or np.ndim(truth.diffusivity) or np.ndim(truth.background) or truth.leakage is None:
        return truth.speed
    D = truth.diffusivity * np.exp(0 * truth.a if truth.d is None else truth.d)
    if name == "diffusivity":
        return D
    speed = result.summary["optics"]["light"] / result.summary["optics"]["refractive_index"]
    return -(truth.background + truth.a) / speed if name == "absorption" else speed / (3 * D)


def _regions(result: Reconstruction) -> list[str]:
    """The rows of the table of regions, as sentences."""
    heads, *rows = [re.split(" {2,}", line) for line in regions_in_words(result)] or [[]]
    return [
        f"Region {row[0]}: {', '.join(map(' = '.join, zip(heads[1:], row[1:], strict=True)))}."
        for row in rows
    ]


def _fields(result: Reconstruction, truth: Coefficient | None) -> list[Field]:
    fields = [Field("Truth", truth.a, truth.prism, result)] if truth is not None else []
    if result.a_convex is not None:
        printed = result.summary.get("scheme") == "printed"
        title = "The printed scheme" if printed else "Stage 1: convexification"
        fields.append(Field(title, result.a_convex, result.prism, result, rough=True))
        if result.resolution is None and np.array_equal(result.a, result.a_convex, equal_nan=True):
            return fields
    return [*fields, Field("Stage 2: refinement", result.a, result.prism, result)]


def _gauges(result: Reconstruction, groups: list[list[Field]]) -> list[Field]:
    """The maps that say how far to trust the images."""
    names = [group[0].name for group in groups]
    maps = {f"Standard deviation of {SYMBOLS[name]}": getattr(result, f"{name}_std") for name in names}
    maps["Resolution length"] = result.resolution
    return [Field(title, x, result.prism, result) for title, x in maps.items() if x is not None]


def _extras(result: Reconstruction, groups: list[list[Field]]) -> list[Callable[[Axes], None]]:
    """What draws each of the small panels."""
    extras: list[Callable[[Axes], None]] = []
    for *others, field in groups:
        image = {after: before for before, after in IN_OPTICS.items()}.get(field.name, field.name)
        found = [x for x in result.summary.get("features") or () if x["image"] == image]
        if found and image in result.errors:
            bounds = result.errors[image].bounds if image == field.name else np.array([0, np.inf])
            errors = getattr(result, f"{field.name}_std"), bounds
            truth = next((x for x in others if x.title == "Truth"), None)
            extras.append(
                partial(
                    draw_profile, field=field, std=errors[0], bounds=errors[1], feature=found[0], truth=truth
                )
            )
    if result.sources is not None and result.points is not None:
        places = result.prism, result.sources, result.points, result.body, result.summary.get("unused")
        extras.append(lambda axes: draw_layout(axes, *places))
    if len(result.gradient_norms):
        extras.append(partial(panels.draw_history, norms=result.gradient_norms))
    for name, values in fitted_instrument(result).items():
        if len(values) > 1:
            extras.append(partial(_draw_fitted, name=name, values=values))
    return extras


def _draw_fitted(axes: Axes, name: str, values: Array) -> None:
    axes.plot(
        np.arange(1, len(values) + 1), values, ".", color="0.15", markersize=4 if len(values) < 200 else 1
    )
    panels.few_ticks(axes)
    axes.locator_params("x", integer=True)
    axes.yaxis.set_major_formatter("{x:.4g}")
    axes.grid(color="0.9")
    label(axes, f"Fitted {name}", "number, in the record's order")


def _warnings(result: Reconstruction) -> list[str]:
    silent = not result.converged and not any("converge" in text for text in result.warnings)
    return [*result.warnings, *["The solve did not converge."] * silent]
