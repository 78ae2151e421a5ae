"""An image along a line, with its error band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fem_gelfand.base.arrays import Array
from fem_gelfand.plots.fields import Field
from fem_gelfand.plots.panels import AXIS_NAMES, few_ticks, label
from fem_gelfand.problem.uncertainty import LEVEL, quantile


def draw_profile(
    axes: Axes, field: Field, std: Array, bounds: Array, feature: dict[str, Any], truth: Field | None
) -> None:
    """Through the centre of a feature, along the axis on which that centre is least certain."""
    along = int(np.ptp(feature["centre_interval"], axis=1).argmax())

    def line(of: Field, values: Array) -> tuple[Array, Array]:
        centres = of.prism.centres(values.shape)
        index: list[Any] = [abs(x - at).argmin() for x, at in zip(centres, feature["centre"], strict=True)]
        index[along] = slice(None)
        return centres[along], values[tuple(index)]

    (x, values), half = line(field, field.values), quantile(LEVEL) * line(field, std)[1]
    low, high = (np.where(half > 0, (values + sign * half).clip(*bounds), values) for sign in (-1, 1))
    axes.fill_between(x, low, high, color="tab:blue", alpha=0.25, linewidth=0)
    axes.plot(x, values, color="tab:blue", linewidth=1.2)
    if truth is not None:
        axes.plot(*line(truth, truth.values), color="0.1", linewidth=0.8, linestyle="dashed")
    few_ticks(axes)
    axes.yaxis.set_major_formatter("{x:.4g}")
    across = [f"{AXIS_NAMES[i]} = {at:.3g}" for i, at in enumerate(feature["centre"]) if i != along]
    label(
        axes,
        f"{field.name.replace('_', ' ')} with its {LEVEL:.0%} band",
        f"{AXIS_NAMES[along]}, at {', '.join(across)}",
    )
