"""The paper's scheme as printed."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from ranks import on_ranks
from records import small, survey

from benchmarks.paper.manufactured import smooth_error, smooth_system
from benchmarks.reference import measure
from fem_gelfand.base.errors import InputError
from fem_gelfand.paper.boundary import discretise, log_kernel, log_traces
from fem_gelfand.paper.functional import Functional
from fem_gelfand.paper.grid import Grid
from fem_gelfand.paper.levels import Levels
from fem_gelfand.paper.scheme import invert_printed
from fem_gelfand.paper.settings import Printed
from fem_gelfand.problem.prism import Prism
from fem_gelfand.runtime.progress import Progress

SMALL = Printed(nodes=7, time_steps=4)


def invert(data, printed=SMALL, start="coons", comm=MPI.COMM_SELF):
    return invert_printed(data, printed, start, 0, comm, Progress(comm, quiet=True))


def box(dim):
    return Grid(Prism(np.array([1.0, -1, 0][:dim]), np.array([2.0, 1, 0.5][:dim])), [6, 5, 4][:dim])


@pytest.mark.parametrize("dim", [2, 3])
def test_differences_converge_at_second_order(dim):
    errors = []
    for cells in (4, 8):
        grid, k = Grid(box(dim).prism, [cells] * dim), np.array([1, 0.5, 2][:dim])
        f = np.exp(grid.points @ k)
        jets = (grid.jets @ f).reshape(-1, dim + 2)
        errors.append(abs(jets / f[grid.inner, None] - np.r_[1, k @ k, k]).max(0))
    assert errors[1][0] < 1e-12
    assert np.log2(errors[0][1:] / errors[1][1:]) == pytest.approx(2, abs=0.02)


def test_penalty_tends_to_the_h3_norm():
    # Every derivative of exp(x + y) is itself, and ten of them have an order of at most three.
    exact, errors = 10 * ((np.e**2 - 1) / 2) ** 2, []
    for cells in (20, 40):
        grid = Grid(Prism(np.zeros(2), np.ones(2)), [cells, cells])
        f = np.exp(grid.points.sum(1))
        errors.append(abs(f @ grid.sobolev(3) @ f / exact - 1))
    assert errors[1] < 0.55 * errors[0] < 0.01


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(2, 3), st.integers(0, 1000))
def test_any_unknowns_meet_the_dirichlet_and_neumann_conditions(dim, seed):
    grid, rng = box(dim), np.random.default_rng(seed)
    boundary, flux, free = (rng.normal(size=(m.sum(), 1)) for m in (~grid.inner, grid.face, grid.free))
    v = grid.lift(boundary, flux) + grid.extension @ free
    slope = np.gradient(v.reshape(grid.shape), grid.spacing[0], axis=0, edge_order=2).ravel()
    assert v[~grid.inner] == pytest.approx(boundary)
    assert v[grid.free] == pytest.approx(free)
    assert slope[grid.face] == pytest.approx(flux[:, 0])


@pytest.mark.parametrize("dim", [2, 3])
def test_the_background_term_of_the_papers_start_cancels(dim):
    grid = box(dim)
    background = (grid.points**2).sum(1, keepdims=True) / (4 * 0.01**2) - dim / (2 * 0.01)
    assert grid.coons(np.where(grid.inner[:, None], 0, background)) == pytest.approx(background)


def test_time_differences_are_exact_on_straight_lines():
    levels = Levels(0.01, 4, 20)
    assert levels.difference @ (3 * levels.times + 1) == pytest.approx(3)


@pytest.mark.parametrize("dim", [2, 3])
def test_taylor_remainders_of_gradient_and_hessian_fall_at_second_and_third_order(dim):
    system, _ = smooth_system(dim, 5, 4)
    with Functional(system, Printed(alpha=1e-3, carleman_shift=3), MPI.COMM_SELF) as functional:
        functional.assign(system.start(seed=1))
        x = functional.x
        gradient, d, curved = x.duplicate(), x.duplicate(), x.duplicate()
        d.array[:] = np.random.default_rng(0).normal(size=x.size)
        hessian = functional.hessian(x, exact=True)
        hessian.mult(d, curved)
        value, slope, bend = functional(x, gradient), gradient.dot(d), curved.dot(d)
        h = np.array([2e-3, 1e-3])
        first = np.array([functional(x + d * step, gradient) for step in h.tolist()]) - value - h * slope
        second = first - h**2 / 2 * bend
        for item in (gradient, d, curved, hessian):
            item.destroy()
    assert np.log2(first[0] / first[1]) == pytest.approx(2, abs=0.05)
    assert np.log2(second[0] / second[1]) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(("dim", "cells"), [(2, 7), (3, 4)])
def test_a_smooth_solution_gives_its_coefficient_at_first_order_in_the_time_step(dim, cells):
    errors = np.array([smooth_error(dim, cells, steps) for steps in (8, 16, 32)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(1, abs=0.15)
    assert errors[-1] < 0.07


def test_boundary_data_of_a_constant_coefficient_are_exact_between_samples_and_sensors():
    data = measure("A2", noise=0)
    u = np.exp(log_kernel(data.points, data.times).T + 0.7 * data.times[:, None])
    face = data.points[:, 0] == 2
    data = replace(data, dirichlet=u, neumann=-u[:, face] / data.times[:, None])
    grid, levels = discretise(data, replace(SMALL, first_time=0.001))
    w, w_x1 = log_traces(data, grid, levels.times)
    assert w == pytest.approx(log_kernel(grid.points[~grid.inner], levels.times) + 0.7 * levels.times)
    assert w_x1 * levels.times == pytest.approx(-1, abs=1e-3)


def test_the_papers_parameters_give_the_range_that_a_separate_difference_code_found():
    # That code, for an empty prism, gave nodal values from -9e4 to 936.
    result = invert(measure("A2"), Printed())
    assert result.converged and result.gradient_norms[-1] <= 0.01 < min(result.gradient_norms[:-1])
    assert result.a.min() == pytest.approx(-9e4, rel=0.02)
    assert "does not recover" in result.warnings[0]


def test_minimisers_and_starts_reach_one_minimiser():
    printed = replace(SMALL, first_time=0.3, alpha=1.0, tolerance=1e-4)
    data = measure("A2")
    expected = invert(data, printed)
    for minimiser, start in (("blmvm", "coons"), ("descent", "coons"), ("lbfgs", "random")):
        result = invert(data, replace(printed, minimiser=minimiser), start)
        assert result.converged
        assert result.a == pytest.approx(expected.a, abs=1e-3 * abs(expected.a).max())


@pytest.mark.parametrize("minimiser", ["lbfgs", "blmvm", "descent"])
def test_a_run_that_is_cut_short_says_so(minimiser):
    result = invert(measure("A2"), replace(SMALL, minimiser=minimiser, max_iterations=2))
    assert not result.converged and len(result.gradient_norms) == 3
    assert "did not converge" in result.warnings[-1]


def test_the_answer_does_not_depend_on_units_origin_or_sensor_order():
    data, order = measure("A2"), np.random.default_rng(0).permutation(76)
    length, diffusivity, shift = 3.0, 0.5, np.array([-7.0, 2.0])
    times = data.times * length**2 / diffusivity
    gain = 5 * np.exp(-0.1 * times[:, None]) / length**2
    places = {
        key: getattr(data, key) * length + shift for key in ("lower", "upper", "source", "neumann_points")
    }
    other = replace(
        data,
        **places,
        points=data.points[order] * length + shift,
        times=times,
        dirichlet=gain * data.dirichlet[:, order],
        neumann=gain * data.neumann / length,
        diffusivity=diffusivity,
        background=-0.1,
        amplitude=5.0,
    )
    printed = replace(SMALL, nodes=20, max_iterations=5)
    expected = invert(data, printed).a
    found = invert(other, printed).a * length**2 / diffusivity
    assert found == pytest.approx(expected, abs=1e-6 * abs(expected).max())


def test_gaps_and_a_short_record_are_bridged_and_reported():
    data = measure("A2")
    dirichlet = data.dirichlet[:400].copy()
    dirichlet[:, 3], dirichlet[::3, 5], dirichlet[:4] = np.nan, np.nan, -1e-9
    result = invert(replace(data, times=data.times[:400], dirichlet=dirichlet, neumann=data.neumann[:400]))
    assert np.isfinite(result.a).all()
    assert "T is 2 and not 4" in result.warnings[1]


def test_samples_drowned_by_a_noise_floor_do_not_reach_the_logarithm():
    expected = invert(measure("A2")).a
    assert invert(measure("A2", floor=1e-4)).a == pytest.approx(expected, abs=0.05 * abs(expected).max())


def test_data_that_would_overflow_the_functional_are_refused():
    data = measure("A2")
    with pytest.raises(InputError, match="would overflow"):
        invert(replace(data, neumann=1e100 * data.neumann))


def test_data_without_a_flux_are_refused():
    with pytest.raises(InputError, match="needs the Neumann data"):
        invert(replace(measure("A2"), neumann=None, neumann_points=None))


@pytest.mark.parametrize(
    "change",
    [{"time_steps": 2}, {"alpha": 0}, {"first_time": 5}, {"tolerance": np.nan}, {"minimiser": "newton"}],
)
def test_bad_settings_are_refused_by_name(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Printed(**change)


@pytest.mark.parametrize("change", [{"nodes": 10_000}, {"nodes": 60, "minimiser": "blmvm"}])
def test_a_problem_too_large_for_memory_is_refused(change):
    with pytest.raises(InputError, match="fewer nodes"):
        invert(measure("A2"), Printed(**change))


def short_runs(comm):
    runs = [("A2", "lbfgs"), ("A2", "blmvm"), ("A2", "descent"), ("K3d", "lbfgs")]
    few = replace(SMALL, nodes=6, max_iterations=5)
    results = (invert(measure(n, samples=40), replace(few, minimiser=m), "random", comm) for n, m in runs)
    return np.concatenate([result.a.ravel() / abs(result.a).max() for result in results])


def test_two_ranks_give_the_answer_of_one(tmp_path):
    script = (
        "import sys, numpy, paper.test_printed as t; comm = t.MPI.COMM_WORLD;"
        "numpy.save(f'{sys.argv[1]}/{comm.rank}.npy', t.short_runs(comm))"
    )
    run = on_ranks(2, "-c", script, tmp_path)
    assert run.returncode == 0, run.stderr
    expected = short_runs(MPI.COMM_SELF)
    for rank in range(2):
        assert np.load(tmp_path / f"{rank}.npy") == pytest.approx(expected, abs=1e-7)


def test_a_survey_of_one_is_the_plain_record():
    data = measure("A2", samples=40)
    one = replace(data, source=data.sources, dirichlet=data.dirichlet[None], neumann=data.neumann[None])
    few = replace(SMALL, max_iterations=3)
    np.testing.assert_array_equal(invert(one, few).a, invert(data, few).a)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (survey(), "2 sources and sensors off the prism and counts and a `response`"),
        (small(leakage=1), "a body's `leakage`"),
        (small(gate=0.1), "a `gate`"),
    ],
)
def test_what_the_papers_experiment_lacks_is_refused(data, words):
    with pytest.raises(InputError, match=f"this record has {words}"):
        invert(data)
