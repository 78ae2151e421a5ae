"""The sensors and the times of a simulated experiment. The defaults are the paper's."""

from math import prod

import numpy as np

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.prism import Prism

STEP = 0.005
SAMPLES = {"heat": 800, "wave": 1600}


def sensor_grid(prism: Prism, per_side: int = 20) -> Array:
    """The boundary nodes of a uniform grid, with `per_side` nodes to the prism's `length`."""
    if per_side > limits.SENSORS:
        raise InputError(f"{per_side:,} sensors a side are over the limit of {limits.SENSORS:,} in all.")
    cells = prism.counts(per_side - 1)
    limits.check_record(1, prod(n + 1 for n in cells) - prod(n - 1 for n in cells))
    return prism.boundary_nodes(cells)


def sampling_times(
    kind: str, samples: int | None = None, step: float | None = None, end: float | None = None
) -> Array:
    """Evenly spaced times after 0, either `step` apart or up to `end`."""
    samples = samples or SAMPLES[kind]
    limits.check_record(samples, 1)
    return (end / samples if end else step or STEP) * np.arange(1, samples + 1)
