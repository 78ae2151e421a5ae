"""The picture of a record: its traces against the response of the empty prism."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fem_gelfand.base.arrays import Array
from fem_gelfand.instrument.empty import empty_response, over_empty
from fem_gelfand.plots.panels import AXIS_NAMES, FONT_SIZE, Scale, draw_scale, label, place
from fem_gelfand.problem.measurements import Measurements

COLOURS = ("tab:blue", "tab:orange", "tab:green", "tab:purple")
MOST_TIMES, MOST_SENSORS = 2000, 600


def draw_traces(data: Measurements, sound: Array, floor: float, gain: float, path: str | Path) -> None:
    """Write a PNG file.

    Args:
        sound: (P,), the sensors that are not suspect.
        floor: The noise floor.
        gain: A factor on the response of the empty prism, for data whose amplitude is misstated.
    """
    data = replace(data, amplitude=gain * data.amplitude)
    name = "empty prism" if gain == 1 else f"empty prism × {gain:.3g}"
    figure = Figure(figsize=(10.4, 7.4), dpi=90)
    distance = np.linalg.norm(data.points - data.source, axis=1)
    order = np.argsort(distance, kind="stable")
    usable = order[sound[order]] if sound.any() else order
    shown = usable[_spread(len(usable), len(COLOURS))]
    rows = np.flatnonzero(data.times > 0) if data.kind == "heat" else np.arange(len(data.times))
    rows = rows[_spread(len(rows), MOST_TIMES)]
    _layout(figure, data, sound, shown)
    traces, ratios = place(figure, 5.2, 0.4, 4.5, 2.8), place(figure, 0.8, 4.0, 3.5, 2.8)
    t = data.times[rows]
    empty, ratio = empty_response(data, t, data.points[shown]), over_empty(data, rows, shown, floor)
    for i, (sensor, colour) in enumerate(zip(shown, COLOURS, strict=False)):
        traces.plot(
            t, data.dirichlet[rows, sensor], color=colour, linewidth=0.8, label=f"sensor {sensor + 1}"
        )
        traces.plot(t, empty[:, i], "k--", linewidth=0.7, label=name if i == len(shown) - 1 else None)
        ratios.plot(t, ratio[:, i], color=colour, linewidth=0.6)
    ratios.axhline(1, color="k", linestyle="--", linewidth=0.7)
    peaks = empty.max(0)
    if data.kind == "heat" and 0 < 10 * peaks.min() < peaks.max():
        traces.set_yscale("log", nonpositive="mask")
        top = np.nanmax(data.dirichlet[:, shown], initial=peaks.max())
        traces.set_ylim(max(floor, 1e-3 * peaks.min()), 2 * max(top, floor))
    traces.legend(fontsize=FONT_SIZE - 1, loc="upper right")
    label(traces, "Traces", "time")
    label(ratios, "Data / empty prism, above the noise floor", "time")
    _all_sensors(figure, data, rows, usable[_spread(len(usable), MOST_SENSORS)], floor)
    figure.savefig(path, format="png")


def _layout(figure: Figure, data: Measurements, sound: Array, shown: Array) -> None:
    """The source and the sensors; in 3-D, in an oblique view."""
    solid = data.prism.dim == 3
    view = np.array([[1, 0], [0.45, 0.2], [0, 1]]) if solid else np.eye(2)
    axes = place(figure, 0.8, 0.4, 3.5, 2.8)
    places = data.points @ view
    axes.plot(*places[sound].T, ".", color="0.6", markersize=1 if len(places) > 400 else 4, label="sensor")
    if not sound.all():
        axes.plot(*places[~sound].T, "x", color="tab:red", markersize=5, label="suspect")
    for sensor, colour in zip(shown, COLOURS, strict=False):
        axes.plot(*places[sensor], "o", color=colour, markersize=6)
    axes.plot(*(data.source @ view), "k*", markersize=10, label="source")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize=FONT_SIZE - 1)
    names = ("x₁ + 0.45 x₂", "x₃ + 0.2 x₂") if solid else AXIS_NAMES[:2]
    label(axes, "Sensors", *names)


def _all_sensors(figure: Figure, data: Measurements, rows: Array, sensors: Array, floor: float) -> None:
    axes = place(figure, 5.2, 4.0, 4.2, 2.8)
    if data.prism.dim == 2:
        around = (np.vstack([data.source, data.points[sensors]]) - (data.lower + data.upper) / 2) @ [1, 1j]
        sensors = sensors[np.argsort(np.angle(around[1:] / around[0]) % (2 * np.pi))]
    excess = over_empty(data, rows, sensors, floor) - 1
    scale, t = Scale.of([excess]), data.times[rows]
    edges = np.r_[t[0], (t[1:] + t[:-1]) / 2, t[-1]] if len(t) > 1 else np.array([0, 2 * t[0]])
    axes.pcolorfast(edges, np.arange(len(sensors) + 1), excess.T, cmap=scale.palette, norm=scale.norm)
    axes.set_yticks([])
    order = "anticlockwise from the source" if data.prism.dim == 2 else "by distance from the source"
    label(axes, "Data / empty prism − 1; grey: a gap, or too weak", "time", f"sensors, {order}")
    draw_scale(place(figure, 9.55, 4.0, 0.12, 2.8), scale)


def _spread(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
