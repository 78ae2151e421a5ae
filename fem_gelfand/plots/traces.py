"""The picture of a record: one source's traces against those of the empty prism."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_gelfand.base.arrays import Array
from fem_gelfand.plots.layout import draw_layout, flat
from fem_gelfand.plots.panels import FONT_SIZE, Scale, draw_scale, label, page, place, save
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.curves import spread
from fem_gelfand.traces.empty import empty_response, over_empty

COLOURS = ("tab:blue", "tab:orange", "tab:green", "tab:purple")
MOST_TIMES, MOST_SENSORS = 2000, 600


def draw_traces(
    survey: Measurements, index: int, sound: Array, floor: float, gain: float, path: str | Path
) -> None:
    """Write a picture.

    Args:
        index: The source whose traces are drawn.
        sound: (P,), its sensors that are not suspect.
        floor: The noise floor.
        gain: A factor on the response of the empty prism, for data whose amplitude is misstated.
    """
    data = replace(survey.shot(index), amplitude=gain * survey.amplitude)
    figure = page(10.4, 7.4, [])
    order = np.argsort(np.linalg.norm(data.points - data.source, axis=1), kind="stable")
    usable = order[sound[order]] if sound.any() else order
    shown = usable[spread(len(usable), len(COLOURS))]
    rows = np.flatnonzero(data.times > 0) if data.kind == "heat" else np.arange(len(data.times))
    rows = rows[spread(len(rows), MOST_TIMES)]
    _layout(place(figure, 0.8, 0.4, 3.5, 2.8), survey, index, sound, shown)
    traces, ratios = place(figure, 5.2, 0.4, 4.5, 2.8), place(figure, 0.8, 4.0, 3.5, 2.8)
    t, values = data.times[rows], data.dirichlet[np.ix_(rows, shown)]
    name, base, ratio = _yardstick(data, rows, shown, floor)
    for i, (sensor, colour) in enumerate(zip(shown, COLOURS, strict=False)):
        traces.plot(t, values[:, i], color=colour, linewidth=0.8, label=f"sensor {sensor + 1}")
        ratios.plot(t, ratio[:, i], color=colour, linewidth=0.6)
    if len(base) > 1:
        lines = traces.plot(t, base, "k--", linewidth=0.7)
        lines[0].set_label(name + f" × {gain:.3g}" * (gain != 1 and data.reference is None))
    ratios.axhline(1, color="k", linestyle="--", linewidth=0.7)
    peaks = np.fmax.reduce(base)
    if data.kind == "heat" and 0 < 10 * peaks.min() < peaks.max():
        traces.set_yscale("log", nonpositive="mask")
        top = np.nanmax(values, initial=peaks.max())
        traces.set_ylim(max(floor, 1e-3 * peaks.min()), 2 * max(top, floor))
    traces.legend(fontsize=FONT_SIZE - 1, loc="upper right")
    label(traces, "Traces" + f" of source {index + 1}" * (len(survey.sources) > 1), "time")
    label(ratios, f"Data / {name}", "time")
    _all_sensors(figure, data, rows, usable[spread(len(usable), MOST_SENSORS)], floor)
    save(figure, path)


def _yardstick(data: Measurements, rows: Array, sensors: Array, floor: float) -> tuple[str, Array, Array]:
    """What the traces are held against: its name, its values, and the traces over it, where both show."""
    if data.reference is None and data.has_free_field:
        empty = empty_response(data, data.times[rows], data.points[sensors])
        return "empty prism", empty, over_empty(data, rows, sensors, floor)
    values = data.dirichlet[np.ix_(rows, sensors)]
    if data.reference is None:
        name, base = "own peak", np.fmax.reduce(abs(values), keepdims=True)
    else:
        name, base = "reference", data.reference[np.ix_(rows, sensors)]
    shows = abs(base) > 0.02 * np.fmax.reduce(abs(base))
    return name, base, values / np.where(shows, base, np.nan)


def _layout(axes: Axes, data: Measurements, index: int, sound: Array, shown: Array) -> None:
    draw_layout(axes, data.prism, data.sources, data.points)
    places = flat(data.points)
    if not sound.all():
        axes.plot(*places[~sound].T, "x", color="tab:red", markersize=5, label="suspect or not measured")
    for sensor, colour in zip(shown, COLOURS, strict=False):
        axes.plot(*places[sensor], "o", color=colour, markersize=7)
    if len(data.sources) > 1:
        axes.plot(*flat(data.sources[index]), "k*", markersize=11, label=f"source {index + 1}")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=FONT_SIZE - 1)


def _all_sensors(figure: Figure, data: Measurements, rows: Array, sensors: Array, floor: float) -> None:
    axes = place(figure, 5.2, 4.0, 4.2, 2.8)
    if data.prism.dim == 2:
        around = np.angle(
            (np.vstack([data.source, data.points[sensors]]) - (data.lower + data.upper) / 2) @ [1, 1j]
        )
        sensors = sensors[np.argsort((around[1:] - around[0]) % (2 * np.pi))]
    name, base, ratio = _yardstick(data, rows, sensors, floor)
    image, title = (ratio - 1, f"Data / {name} − 1") if len(base) > 1 else (ratio, f"Data / {name}")
    scale, t = Scale.of([image]), data.times[rows]
    edges = np.r_[t[0], (t[1:] + t[:-1]) / 2, t[-1]] if len(t) > 1 else np.array([0, 2 * t[0]])
    axes.pcolorfast(edges, np.arange(len(sensors) + 1), image.T, cmap=scale.palette, norm=scale.norm)
    axes.set_yticks([])
    order = "anticlockwise from the source" if data.prism.dim == 2 else "by distance from the source"
    label(axes, f"{title}; grey: a gap, or too weak", "time", f"sensors, {order}")
    draw_scale(place(figure, 9.55, 4.0, 0.12, 2.8), scale)
