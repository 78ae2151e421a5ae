"""The paper's forward set-up."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from ranks import on_ranks
from scipy.integrate import quad

from benchmarks.paper.series import heat_in_ball
from benchmarks.reference import measure, truth
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.mollified import Setup, mollified_traces, mollifier

COARSE = Setup(steps=100, mesh=(0.15, 0.15))


def traces(coefficient, times, setup=COARSE, source=None, comm=MPI.COMM_SELF, length=1.0):
    dim = coefficient.a.ndim
    points = length * np.array([[1.0, 1.3, 2], [2, 1.6, 1.2]])[:, :dim]
    source = np.zeros(dim) if source is None else source
    quiet = Progress(comm, quiet=True)
    return points, *mollified_traces(
        coefficient, source, points, points[1:], np.array(times), comm, quiet, setup
    )


def empty(dim):
    return Coefficient(np.zeros((2,) * dim), np.ones(dim), np.full(dim, 2.0))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_source_has_the_second_moment_of_the_papers_bump(dim):
    def moment(power):
        return quad(lambda r: r ** (power + dim - 1) * np.exp(r**2 / (r**2 - 0.05**2)), 0, 0.05)[0]

    x, weights = mollifier(dim, 0.05)
    assert weights @ (x**2).sum(1) == pytest.approx(moment(2) / moment(0), rel=2e-3)


@pytest.mark.parametrize(("dim", "size", "error"), [(2, 0.1, 2e-3), (3, 0.4, 0.08)])
def test_an_empty_prism_converges_to_the_eigenfunction_series_of_the_ball(dim, size, error):
    # So small a sphere takes much of the heat, and its flat facets cause an error of second order.
    errors = []
    for h in (size, size / 2):
        points, u, _ = traces(empty(dim), [2.0], replace(COARSE, radius=3.0, mesh=(h, h)))
        errors.append(abs(u / heat_in_ball(points - 1.5, np.full(dim, -1.5), np.array([2.0]), 3.0) - 1).max())
    assert errors[1] < min(error, errors[0] / 3)


@pytest.mark.parametrize("order", [1, 2])
def test_time_stepping_converges_at_its_order(order):
    u = [traces(truth("A2"), [1.0], replace(COARSE, order=order, steps=n))[1][0, 0] for n in (50, 100, 200)]
    assert np.log2((u[0] - u[1]) / (u[1] - u[2])) == pytest.approx(order, abs=0.15)


def test_a_letter_gives_the_reference_traces_at_middle_times():
    data, comm = measure("A2", noise=0), MPI.COMM_SELF
    middle = (data.times >= 1) & (data.times <= 1.5)
    geometry = data.source, data.points, data.neumann_points, data.times[middle]
    setup = Setup(steps=200, mesh=(0.08, 0.08))
    u, u_x1 = mollified_traces(truth("A2"), *geometry, comm, Progress(comm, quiet=True), setup)
    assert u == pytest.approx(data.dirichlet[middle], rel=5e-4)
    assert u_x1 == pytest.approx(data.neumann[middle], rel=3e-3)


def test_traces_scale_with_the_unit_of_length():
    letter = truth("A2")
    _, u, u_x1 = traces(letter, [1.0])
    _, big, big_x1 = traces(Coefficient(letter.a / 4, 2 * letter.lower, 2 * letter.upper), [4.0], length=2.0)
    assert big == pytest.approx(u / 4) and big_x1 == pytest.approx(u_x1 / 8)


def test_a_source_outside_the_sphere_and_too_fast_a_growth_are_refused():
    with pytest.raises(InputError, match="inside the paper's sphere"):
        traces(empty(2), [1.0], source=np.array([-9.0, 0]))
    with pytest.raises(InputError, match="cannot follow"):
        traces(truth("A2"), [1000.0])


def short_run(comm):
    return np.hstack(traces(truth("A2"), [1.0], replace(COARSE, steps=10), comm=comm)[1:])


def test_two_ranks_give_the_traces_of_one(tmp_path):
    script = (
        "import sys, numpy, simulation.test_mollified as t; comm = t.MPI.COMM_WORLD;"
        "numpy.save(f'{sys.argv[1]}/{comm.rank}.npy', t.short_run(comm))"
    )
    run = on_ranks(2, "-c", script, tmp_path)
    assert run.returncode == 0, run.stderr
    for rank in range(2):
        assert np.load(tmp_path / f"{rank}.npy") == pytest.approx(short_run(MPI.COMM_SELF), rel=1e-9)
