from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.convexification import start
from fem_gelfand.convexification.boundary import BoundaryData, boundary_data
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.stage import build_functional
from fem_gelfand.instrument.heat_record import heat_traces
from fem_gelfand.instrument.surface import Surface
from fem_gelfand.problem.prism import Prism, grid_points

SELF = MPI.COMM_SELF


def stage_one(data, start="coons", **settings):
    return fg.invert(
        data, refine=False, start=start, convexification=fg.Convexification(**settings), quiet=True
    )


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def manufactured(dim, cells, count):
    """The functional and the nodal values for z = t sin(x1 + x2 + ...), and the mean of the exact N(z)."""
    surface, levels = Surface(Prism(np.ones(dim), 2 * np.ones(dim)), [cells] * dim), Levels(count, 1.0, 0.5)
    x, t = grid_points(surface.axes).sum(1)[:, None], levels.times
    z, n = t * np.sin(x), (1 + dim * t) * np.sin(x) + x * np.cos(x) - dim * (t * np.cos(x)) ** 2
    outer = surface.number.ravel() >= 0
    boundary = BoundaryData(surface, z[outer], 0 * z[outer], np.zeros(surface.count, bool))
    return Functional(boundary, levels, 1.0, 1e-3, 1.0, SELF), z[~outer], n[~outer] @ levels.weights


def discretisation_error(dim, cells, count):
    functional, z, exact = manufactured(dim, cells, count)
    return abs(functional.coefficient(functional.vector(z))[(slice(1, -1),) * dim].ravel() - exact).max()


@pytest.mark.parametrize("dim", [2, 3])
def test_residual_is_of_second_order_in_space(dim):
    assert np.log2(discretisation_error(dim, 6, 8) / discretisation_error(dim, 12, 8)) > 1.8


@given(cells=st.lists(st.integers(1, 6), min_size=2, max_size=3))
def test_boundary_nodes_come_in_the_order_of_the_surface(cells):
    prism = Prism(np.zeros(len(cells)), np.arange(1.0, len(cells) + 1))
    surface = Surface(prism, cells)
    assert np.array_equal(prism.boundary_nodes(cells), grid_points(surface.axes)[surface.number.ravel() >= 0])


def test_time_derivative_converges_spectrally():
    errors = [abs((x := Levels(n, 4.0, 0.1)).derivative @ x.times - 1).max() for n in (4, 8, 12)]
    assert errors[0] > 100 * errors[1] > 1e5 * errors[2]


def test_gradient_and_hessian_pass_taylor_tests():
    settings = fg.Convexification(nodes=9, alpha=1e-3)
    functional, _ = build_functional(heat_traces(reference.measure("A10")).fits(), settings, SELF)
    x, direction = functional.vector(start.far(functional, 0)), functional.vector(start.far(functional, 1))
    gradient, spare = x.duplicate(), x.duplicate()
    value = functional(x, gradient)
    steps = [1e-3, 5e-4, 2.5e-4]
    remainders = [
        abs(functional(x + h * direction, spare) - value - h * gradient.dot(direction)) for h in steps
    ]
    np.testing.assert_allclose(-np.diff(np.log2(remainders)), 2, atol=0.05)

    # Where the residual vanishes, the Gauss-Newton Hessian is the true one.
    boundary = replace(functional.boundary, z=0 * functional.boundary.z, flux=0 * functional.boundary.flux)
    empty = Functional(boundary, functional.levels, 1.0, 1e-3, 1.0, SELF)
    curvature = direction.dot(empty.hessian(0 * x) * direction)
    remainders = [abs(empty(h * direction, spare) - h**2 * curvature / 2) for h in steps]
    np.testing.assert_allclose(-np.diff(np.log2(remainders)), 3, atol=0.1)


def test_flux_derived_from_dirichlet_data_matches_the_measured_one():
    data = reference.measure("A10", noise=0)
    surface, levels = Surface(data.prism, (19, 19)), Levels(6, 4.0, 0.1).times
    measured = boundary_data(heat_traces(data).fits(), surface, levels, "measured", SELF)
    bare = heat_traces(replace(data, neumann=None, neumann_points=None)).fits()
    derived = boundary_data(bare, surface, levels, "all", SELF)
    assert measured.known.sum() == 18 and derived.known.sum() == 72
    assert distance(derived.flux[measured.known], measured.flux[measured.known]) < 0.01
    with pytest.raises(fg.InputError, match="no usable Neumann"):
        boundary_data(bare, surface, levels, "measured", SELF)


@pytest.mark.parametrize("dim", [2, 3])
def test_surface_smoothing_filters_noise_between_scattered_sensors(dim):
    rng, surface = np.random.default_rng(0), Surface(Prism(np.zeros(dim), np.ones(dim)), [12] * dim)
    points = rng.uniform(size=(10**dim, dim))
    points[np.arange(len(points)), rng.integers(dim, size=len(points))] = rng.integers(2, size=len(points))
    nodes = grid_points(surface.axes)[surface.number.ravel() >= 0]
    noisy = np.sin(2 * points.sum(1, keepdims=True)) + 0.1 * rng.standard_normal((len(points), 1))
    smooth = surface.smooth(points, noisy, np.full((len(points), 1, 1), 100.0))
    assert (smooth[:, 0] - np.sin(2 * nodes.sum(1))).std() < 0.07


@pytest.mark.parametrize(("name", "noise", "most"), [("A2", 0, 0.6), ("A2", 0.01, 0.68), ("A10", 0.01, 0.65)])
def test_stage_one_recovers_the_reference_letter(name, noise, most):
    result = stage_one(reference.measure(name, noise))
    assert result.converged and np.array_equal(result.a, result.a_convex)
    assert reference.score(reference.truth(name), result.axes, result.a).error < most


def test_far_start_reaches_the_same_coefficient():
    data = reference.measure("A10")
    near, far = stage_one(data), stage_one(data, "random")
    assert far.gradient_norms[0] > 100 * near.gradient_norms[0]
    assert far.converged and distance(far.a, near.a) < 1e-3


def test_far_start_on_a_fine_grid_in_space_avoids_its_false_minima():
    data = reference.measure("K3d")
    near, far = stage_one(data, nodes=17), stage_one(data, "random", nodes=17)
    assert far.gradient_norms[0] > 100 * near.gradient_norms[0]
    assert far.converged and distance(far.a, near.a) < 1e-3


def test_a_false_minimum_does_not_count_as_converged():
    data = reference.measure("K3d", 0.03, samples=200)
    near, far = stage_one(data, nodes=10), stage_one(data, "random", nodes=10)
    assert distance(far.a, near.a) > 1
    assert near.converged and not far.converged and "false minimum" in far.warnings[0]


def test_sweep_metric_reaches_the_minimiser_of_the_factorised_one(monkeypatch):
    data = reference.measure("A2")
    factorised = stage_one(data)
    monkeypatch.setattr("fem_gelfand.convexification.descent.LARGEST_FRONT", 0)
    swept = stage_one(data)
    assert swept.converged and swept.gradient_norms != factorised.gradient_norms
    assert distance(swept.a, factorised.a) < 1e-3


@pytest.mark.parametrize("minimiser", ["lbfgs", "descent"])
def test_plain_minimisers_descend_and_admit_that_they_have_not_converged(minimiser):
    result = stage_one(reference.measure("A2"), minimiser=minimiser, max_iterations=30)
    assert result.gradient_norms[-1] < result.gradient_norms[0]
    assert result.summary["convexification"]["iterations"] == 30
    assert not result.converged and "stopped short" in result.warnings[0]


@pytest.mark.parametrize(
    "wrong",
    [
        {"alpha": 0},
        {"alpha": np.nan},
        {"nodes": 2},
        {"nodes": 9.5},
        {"flux": "some"},
        {"carleman_exponent": -1},
    ],
)
def test_bad_settings_are_refused_by_name(wrong):
    with pytest.raises(fg.InputError, match=next(iter(wrong))):
        fg.Convexification(**wrong)
