"""Cables that were crossed: curves that rise as if their sensor or their source were at another's place."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.significance import normal_limit
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.traces.coarse import crossing_times

GROUPS = 12
"""The usual rise time at a distance is interpolated between the medians of so many groups of curves."""


def uncrossed(data: Measurements) -> tuple[Measurements, list[str]]:
    """The record with each curve at the place that its rise time shows, and a warning for each change."""
    distances, changes, found = cdist(data.sources, data.points), dict[str, Any](), dict[tuple, list[str]]()
    for key in ("dirichlet", "reference")[: 1 + (data.reference is not None)]:
        traces, responses = data.stacked(key), data.responses() if key == "dirichlet" else None
        for axis, fibres in (2, "sensors"), (0, "sources"):
            rises = np.array([crossing_times(data.times, block.T, 0.5) for block in traces])
            order = _assignment(*((rises, distances) if axis else (rises.T, distances.T)))
            if len(moved := np.flatnonzero(order != np.arange(len(order)))):
                found.setdefault((fibres, *moved + 1), []).append(f"`{key}`")
                traces = traces.take(order, axis)
                changes[key] = traces.reshape(data.dirichlet.shape)
                if responses is not None and responses.shape[axis] > 1:
                    changes["response"] = responses = responses.take(order, axis)
    warnings = [
        f"The curves of {fibres} {', '.join(map(str, numbers[:-1]))} and {numbers[-1]} are swapped in "
        f"{' and '.join(keys)}, by their rise times. They were put back; check the cables."
        for (fibres, *numbers), keys in found.items()
    ]
    return replace(data, **changes) if changes else data, warnings


def _assignment(rises: Array, distances: Array) -> Array:
    """For each place, the column of `rises` that belongs there, by a linear assignment problem.

    Columns move only if each misses its stated place by far more than it misses the new one, and than the
    others miss theirs.
    """
    known, stay = np.isfinite(rises), np.arange(rises.shape[1])
    if known.sum() < GROUPS or len(stay) < 4:
        return stay
    groups = np.array_split(np.argsort(distances[known]), GROUPS)
    lengths, usual = ([np.median(x[known][group]) for group in groups] for x in (distances, rises))
    expected = np.interp(distances, lengths, usual)
    misses = np.array([np.nansum(abs(rises - place[:, None]), 0) for place in expected.T]) / known.sum(
        0
    ).clip(1)
    factor = normal_limit(len(stay))
    suspects = np.flatnonzero(misses.diagonal() > factor * np.median(misses.diagonal()[known.any(0)]))
    among = misses[np.ix_(suspects, suspects)]
    allowed = (factor * among < among.diagonal()) | np.eye(len(suspects), dtype=bool)
    stay[suspects] = suspects[linear_sum_assignment(np.where(allowed, among, np.inf))[1]]
    return stay
