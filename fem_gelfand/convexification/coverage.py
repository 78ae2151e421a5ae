"""Which sources give stage 1 what it needs: Dirichlet data all around the prism."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_gelfand.problem.trace_fits import Fits, TraceFits

WIDEST_GAP = 0.75
"""From any point of the boundary to a sensor, as a share of the prism's sides.

Smoothing bridges one face without sensors, where the gap is 1/2, but no corner without any, where it is 1.
"""


def surrounded(sources: Sequence[TraceFits]) -> list[TraceFits]:
    """The sources whose sensors surround the prism, each with only those that lie on it."""
    return [traces for traces in map(_on_prism, sources) if _gap(traces) <= WIDEST_GAP]


def obstacle(sources: Sequence[TraceFits]) -> str | None:
    """Why stage 1 cannot use any of the sources, as a clause. None if it can."""
    if surrounded(sources):
        return None
    need = "it needs sensors all around on the prism's boundary"
    best = min(map(_on_prism, sources), key=_gap, default=None)
    if best is None or not (count := len(best.dirichlet.points)):
        return f"{need}, and no usable sensor lies there"
    return f"{need}, and the {count} there leave a part of it {_gap(best):.2g} sides from the nearest sensor"


def bridging_variance(traces: TraceFits) -> float:
    """Of z between the sensors, over its size. The error of a cubic grows like the distance's 4th power."""
    prism = traces.prism
    distances = KDTree(traces.dirichlet.points).query(prism.boundary_nodes(prism.counts(12)))[0]
    return float(np.mean((distances / WIDEST_GAP) ** 8))


def _on_prism(traces: TraceFits) -> TraceFits:
    fits = traces.dirichlet
    on = traces.prism.distance(fits.points) < 1e-7
    return replace(traces, dirichlet=Fits(fits.points[on], fits.coefficients[on], fits.precision[on]))


def _gap(traces: TraceFits) -> float:
    prism, points = traces.prism, traces.dirichlet.points
    if not len(points):
        return np.inf
    return KDTree(points / prism.sides).query(prism.boundary_nodes([8] * prism.dim) / prism.sides)[0].max()
