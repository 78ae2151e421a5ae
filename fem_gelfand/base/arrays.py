"""The array type of the annotations, and small helpers on arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def rms(values: Array) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def add_product(target: Array, left: Array, right: Array) -> None:
    """`target += left @ right` for a C-ordered matrix, without a temporary of its size."""
    from scipy.linalg.blas import get_blas_funcs  # Reading and converting files needs no SciPy.

    if target.size:
        get_blas_funcs("gemm", [target])(1.0, right.T, left.T, 1.0, target.T, overwrite_c=True)


def lagrange_stencil(place: Array, last: Array | int, degree: int) -> tuple[Array, list[Array]]:
    """To interpolate at `place` among the nodes 0, 1, ..., `last`: the first node used, and the weights."""
    first = (np.floor(place) - degree // 2).clip(0, last - degree).astype(int)
    nodes = range(degree + 1)
    return first, [np.prod([(place - first - j) / (i - j) for j in nodes if j != i], 0) for i in nodes]
