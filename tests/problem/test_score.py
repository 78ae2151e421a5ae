"""The error of an estimate."""

import numpy as np
import pytest

import fem_gelfand as fg
from fem_gelfand.problem.score import score


@pytest.mark.parametrize("shape", [(120, 120), (30, 50), (60, 10, 6)])
def test_a_half_filled_prism_against_a_constant(shape):
    a = np.zeros(shape)
    a[: shape[0] // 2] = 2
    truth = fg.Coefficient(a, np.zeros(len(shape)), np.arange(1, len(shape) + 1))
    cells = (3,) * len(shape)
    zero, one = (score(truth, tuple(truth.prism.centres(cells)), np.full(cells, x)) for x in (0.0, 1.0))
    assert (zero.error, zero.integral, one.error, one.integral) == pytest.approx((1, 0, 0.5**0.5, 1))
