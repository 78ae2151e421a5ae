"""TAO's minimisers, and the PETSc options that choose among them."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand import ConvergenceError, InputError
from fem_gelfand.carleman.minimise import NEED_ONLY_GRADIENTS, TAKE_A_METRIC, minimise
from fem_gelfand.cli import petsc
from fem_gelfand.fem.temporaries import temporaries


class Exact:
    """The quadratic Σ cᵢ(xᵢ - 1)² / 2, and its inverse Hessian as a metric."""

    damping = 1.0

    def __init__(self, curvatures):
        self.curvatures = np.array(curvatures)

    def __call__(self, x, gradient):
        gradient.array[:] = self.curvatures * (x.array_r - 1)
        return gradient.array_r @ (x.array_r - 1) / 2

    def apply(self, pc, gradient, step):
        step.array[:] = gradient.array_r / self.curvatures


def solve(name, problem, iterations, metric=None):
    with temporaries() as keep:
        x = keep(PETSc.Vec().createWithArray(np.zeros(len(problem.curvatures)), comm=MPI.COMM_SELF))
        PETSc.Options()["tao_type"] = name
        try:
            minimise(problem, x, "lbfgs", iterations, lambda _i, _value, norm: norm < 1e-7, metric)
        finally:
            PETSc.Options().delValue("tao_type")
        return x.array.copy()


@pytest.mark.parametrize("name", NEED_ONLY_GRADIENTS)
def test_each_type_that_is_offered_finds_the_minimum_under_any_iteration_limit(name):
    assert solve(name, Exact([1.0, 2.0, 5.0]), 10**12) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", TAKE_A_METRIC)
def test_the_metric_reaches_each_type_that_takes_one(name):
    stiff = Exact(np.geomspace(1, 1e8, 30))
    assert solve(name, stiff, 3, stiff) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("name", "metric"), [("nls", None), ("nonsense", None), ("bncg", Exact([1.0]))])
def test_a_type_that_cannot_work_is_refused_by_name(name, metric):
    with pytest.raises(InputError, match=f"`-tao_type {name}` cannot be used.*blmvm or lmvm"):
        solve(name, Exact([1.0]), 5, metric)


def test_a_solve_that_fails_under_petsc_options_names_them():
    with pytest.raises(ConvergenceError, match="without the PETSc options `-some_option 1`"):  # noqa: SIM117
        with petsc.passing(["-some_option", "1"]):
            PETSc.Options().delValue("some_option")
            raise ConvergenceError("It failed.")
