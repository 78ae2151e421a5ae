"""Which sources have Dirichlet data all around the prism, so that stage 1 needs no mesh beyond it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_gelfand.problem.trace_fits import Fits, TraceFits

ON_PRISM = 1e-7
"""A point this near to the boundary lies on it."""
WIDEST_GAP = 0.75
"""From any point of the boundary to a sensor, as a share of the prism's sides.

Smoothing bridges one face without sensors, where the gap is 1/2, but no corner without any, where it is 1.
"""


def surrounded(sources: Sequence[TraceFits]) -> list[TraceFits]:
    """The sources whose sensors surround the prism, each with only those that lie on it."""
    return [traces for traces in map(_on_prism, sources) if _gap(traces) <= WIDEST_GAP]


def reason_to_skip(sources: Sequence[TraceFits]) -> str:
    """Why stage 1 is not worth its time before stage 2, as a clause. Empty if it is."""
    if len(sources) < 2 or sources[0].prism.dim == 2 or surrounded(sources):
        return ""
    return (
        "the sensors do not surround the prism on its boundary, so each source would need LU factors on a "
        "3-D mesh around them, which cost as much as stage 2 (--no-refine runs it)"
    )


def bridging_variance(traces: TraceFits) -> float:
    """Of z between the sensors, over its size. The error of a cubic grows like the distance's 4th power."""
    prism = traces.prism
    distances = KDTree(traces.dirichlet.points).query(prism.boundary_nodes(prism.counts(12)))[0]
    return float(np.mean((distances / WIDEST_GAP) ** 8))


def _on_prism(traces: TraceFits) -> TraceFits:
    fits = traces.dirichlet
    on = traces.prism.distance(fits.points) < ON_PRISM
    return replace(traces, dirichlet=Fits(fits.points[on], fits.coefficients[on], fits.precision[on]))


def _gap(traces: TraceFits) -> float:
    prism, points = traces.prism, traces.dirichlet.points
    if not len(points):
        return np.inf
    return KDTree(points / prism.sides).query(prism.boundary_nodes([8] * prism.dim) / prism.sides)[0].max()
