"""`invert(start=...)` with cell values or a result."""

import numpy as np
import pytest

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.problem.first_guess import first_guess, start_name
from fem_gelfand.problem.prism import Prism

PRISM = Prism(np.ones(2), np.array([2.0, 3.0]))


def result(a, prism=PRISM):
    return fg.Result(tuple(prism.centres(a.shape)), a)


def test_a_result_on_other_cells_is_carried_over():
    a = np.arange(6.0).reshape(2, 3)
    assert np.array_equal(first_guess(result(a), PRISM, (4, 9))["a"], np.kron(a, np.ones((2, 3))))


def test_a_checkpoint_can_tell_first_guesses_apart():
    a = np.arange(6).reshape(2, 3)
    assert start_name(a, True) == start_name(result(1.0 * a), True) != start_name(a + 1, True)


@pytest.mark.parametrize(
    ("start", "options", "cause"),
    [
        (np.zeros((5, 6)), {}, r"shape \(5, 6\).*\(6, 6\)"),
        (np.full((6, 6), np.nan), {}, "`start` holds NaN"),
        (None, {}, "`start` holds no numbers"),
        (result(np.zeros((6, 6))), {}, r"result on the prism from \(1, 1\) to \(2, 3\)"),
        (np.zeros((6, 6)), {"refine": False}, "stage 2, which will not run"),
    ],
)
def test_an_unusable_start_is_refused_with_its_cause(start, options, cause):
    with pytest.raises(fg.InputError, match=cause):
        fg.invert(
            reference.measure("A2", samples=30), start=start, refinement=fg.Refinement(cells=6), **options
        )


def test_stage_2_goes_on_from_a_result_without_stage_1():
    data, options = reference.measure("A10", samples=50), {"bounds": (0, None), "quiet": True}
    best = fg.invert(data, refinement=fg.Refinement(cells=6), **options)
    warm, cold = (
        fg.invert(data, start=start, refinement=fg.Refinement(cells=6, max_steps=1), **options)
        for start in (best, np.zeros((6, 6)))
    )
    assert warm.a_convex is None and "skipped" in warm.summary["convexification"]
    assert np.linalg.norm(warm.a - best.a) < np.linalg.norm(cold.a - best.a) / 2
