"""The picture of a record by frequency: one source's amplitudes and phases, sensor by sensor."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from fem_gelfand.plots.layout import draw_layout, flat
from fem_gelfand.plots.panels import FONT_SIZE, label, page, place, save
from fem_gelfand.problem.measurements import Measurements

MOST_FREQUENCIES = 4


def draw_spectra(survey: Measurements, index: int, path: str | Path) -> None:
    """Write a picture of the source `index`. The phase is that against the `reference`, if there is one."""
    data, frequencies = survey.shot(index), survey.axis
    figure = page(10.4, 7.4, [])
    layout = place(figure, 0.8, 0.4, 3.5, 2.8)
    draw_layout(layout, survey.prism, survey.sources, survey.points)
    layout.plot(*flat(data.source), "k*", markersize=11)
    amplitude, change = place(figure, 5.2, 0.4, 4.5, 2.8), place(figure, 0.8, 4.0, 3.5, 2.8)
    phase = place(figure, 5.2, 4.0, 4.5, 2.8)
    name, base = "own peak", np.fmax.reduce(abs(data.dirichlet), 1, keepdims=True)
    if data.reference is not None:
        name, base = "reference", data.reference
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = data.dirichlet / base
    rows = np.unique(np.linspace(0, len(frequencies) - 1, MOST_FREQUENCIES).round().astype(int))
    sensors = np.arange(1, len(data.points) + 1)
    for row, colour in zip(rows, colormaps["tab10"](range(len(rows))), strict=True):
        style: dict[str, Any] = {"color": colour, "linewidth": 0.8, "marker": ".", "markersize": 3}
        amplitude.plot(sensors, abs(data.dirichlet[row]), label=f"frequency {frequencies[row]:g}", **style)
        change.plot(sensors, abs(ratio[row]), **style)
        phase.plot(sensors, np.angle(ratio[row]), linestyle="", **style)
    if (abs(data.dirichlet[rows]) > 0).any():
        amplitude.set_yscale("log", nonpositive="mask")
    amplitude.legend(fontsize=FONT_SIZE - 1)
    label(amplitude, "Amplitude" + f" of source {index + 1}" * (len(survey.sources) > 1), "sensor")
    label(change, f"Amplitude / {name}", "sensor")
    label(phase, "Phase" + " against the reference" * (data.reference is not None), "sensor", "radians")
    save(figure, path)
