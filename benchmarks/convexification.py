"""Stage 1 alone with sensors anywhere, for docs/accuracy.md: python -m benchmarks.convexification"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import fem_gelfand as fg
from benchmarks import reference
from benchmarks.pages import Rows, renew
from fem_gelfand.base.arrays import Array


def measured(name: str, kept: Callable[[Array], Array], seed: int, samples: int = 800) -> fg.Measurements:
    """A reference case at 1% noise, with the Dirichlet data of the sensors that are `kept`."""
    data = reference.measure(name, seed=seed, samples=samples)
    some = kept(data.points.T)
    return replace(
        data, points=data.points[some], dirichlet=data.dirichlet[..., some], neumann=None, neumann_points=None
    )


LAYOUTS = {
    "A10_circle, on a circle": partial(measured, "A10_circle", lambda x: np.isfinite(x[0])),
    "A2, the face of largest x1": partial(measured, "A2", lambda x: x[0] == 2),
    "A2, the two faces near the source": partial(measured, "A2", lambda x: (x == 1).any(0)),
    "K3d, the three faces near the source": partial(measured, "K3d", lambda x: (x == 1).any(0)),
}


def anywhere() -> Rows:
    yield "Case and sensors", "Error", "CPU seconds"
    for label, record in LAYOUTS.items():
        truth, records = reference.truth(label.split(",")[0]), [record(seed) for seed in range(3)]
        began = time.process_time()
        errors = [fg.invert(data, refine=False, quiet=True).error(truth) for data in records]
        yield label, f"{np.mean(errors):.3f}", f"{(time.process_time() - began) / len(records):.1f}"


if __name__ == "__main__":
    renew("accuracy.md", {"anywhere": anywhere})
