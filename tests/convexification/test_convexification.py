from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from ranks import on_ranks

import fem_gelfand as fg
from benchmarks import reference
from benchmarks.paper.convergence import gauss_newton
from fem_gelfand.convexification import start
from fem_gelfand.convexification.boundary import BoundaryData, loosened, survey_data
from fem_gelfand.convexification.coverage import obstacle
from fem_gelfand.convexification.descent import descend
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.metric import Effort, LowRankMetric
from fem_gelfand.convexification.residual import WeakResidual, weak_form
from fem_gelfand.convexification.stage import build_functional
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.heat.read import read_heat
from fem_gelfand.traces.surface import Surface

SELF = MPI.COMM_SELF


def stage_one(data, start="coons", **settings):
    return fg.invert(
        data, refine=False, start=start, convexification=fg.Convexification(**settings), quiet=True
    )


def survey(*sources, name="A2_ring"):
    """Some sources of a reference survey."""
    data = reference.measure(name, samples=200)
    return replace(data, source=data.source[list(sources)], dirichlet=data.dirichlet[list(sources)])


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def manufactured(dim, cells, count):
    """The functional and the nodal values for z = t sin(x1 + x2 + ...), and the mean of the exact N(z)."""
    surface, levels = Surface(Prism(np.ones(dim), 2 * np.ones(dim)), [cells] * dim), Levels(count, 1.0, 0.5)
    x, t = grid_points(surface.axes).sum(1)[:, None], levels.times
    z, n = t * np.sin(x), (1 + dim * t) * np.sin(x) + x * np.cos(x) - dim * (t * np.cos(x)) ** 2
    outer = surface.number.ravel() >= 0
    boundary = BoundaryData(surface, z[outer], 0 * z[outer], np.zeros(surface.count, bool))
    return (
        Functional([boundary], levels.weights[None], levels, 1.0, 1e-3, 1.0, SELF),
        z[~outer],
        n[~outer] @ levels.weights,
    )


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


@pytest.mark.parametrize("dim", [2, 3])
def test_assembled_terms_add_up_to_the_ufl_form(dim):
    rng, levels = np.random.default_rng(0), Levels(3, 1.0, 0.5)
    surfaces = [
        Surface(Prism(low, low + np.arange(1, dim + 1)), [4, 3, 5][:dim]) for low in rng.normal(size=(2, dim))
    ]
    fluxes = rng.normal(size=(surfaces[0].count, 3))
    residual = WeakResidual([BoundaryData(surface, 0, fluxes, 0) for surface in surfaces], levels, SELF)
    space, values = residual.space, rng.normal(size=(len(residual.index), 3))
    z, z_t, flux = (fem.Function(space) for _ in range(3))
    z.x.array[:], z_t.x.array[:] = values[:, 1], values @ levels.derivative[1]
    flux.x.array[:] = fluxes[surfaces[1].number[tuple(residual.index.T)], 1]
    corner = fem.Constant(space.mesh, np.array([x[0] for x in surfaces[1].axes]))
    x, t = corner + ufl.SpatialCoordinate(space.mesh), fem.Constant(space.mesh, levels.times[1])
    form = fem.form(weak_form(z, z_t, flux, ufl.TestFunction(space), x, t))
    assert residual(1, values)[:, 1] == pytest.approx(fem.assemble_vector(form).array)


def small_functional():
    return build_functional(read_heat(survey(0, 5)).fits(), fg.Convexification(nodes=7, alpha=1e-3), SELF)[0]


def test_gradient_and_hessian_pass_taylor_tests():
    functional = small_functional()
    x, direction = functional.vector(start.far(functional, 0)), functional.vector(start.far(functional, 1))
    gradient, spare = x.duplicate(), x.duplicate()
    value = functional(x, gradient)
    steps = [1e-3, 5e-4, 2.5e-4]
    remainders = [
        abs(functional(x + h * direction, spare) - value - h * gradient.dot(direction)) for h in steps
    ]
    np.testing.assert_allclose(-np.diff(np.log2(remainders)), 2, atol=0.05)

    # Where the residual vanishes, the Gauss-Newton Hessian is the true one.
    boundaries = [replace(data, z=0 * data.z, flux=0 * data.flux) for data in functional.boundaries]
    empty = Functional(boundaries, functional.weights[:, 0], functional.levels, 1.0, 1e-3, 1.0, SELF)
    curvature = direction.array @ gauss_newton(empty, 0 * x) @ direction.array
    remainders = [abs(empty(h * direction, spare) - h**2 * curvature / 2) for h in steps]
    np.testing.assert_allclose(-np.diff(np.log2(remainders)), 3, atol=0.1)


def test_with_all_its_directions_the_metric_inverts_the_hessian(monkeypatch):
    monkeypatch.setattr("fem_gelfand.convexification.metric.FACTORISED", Effort(0.0, 10))
    functional = small_functional()
    x, step = (functional.vector(start.far(functional, seed, 0.3)) for seed in (0, 1))
    gradient, found = functional.vector(gauss_newton(functional, x) @ step.array), x.duplicate()
    LowRankMetric(functional, x, Progress(SELF, quiet=True)).apply(None, gradient, found)
    assert distance(found.array, step.array) < 1e-6


def test_flux_derived_from_dirichlet_data_matches_the_measured_one():
    data, levels = reference.measure("A10", noise=0), Levels(6, 4.0, 0.1).times
    (measured,) = survey_data(read_heat(data).fits(), (19, 19), levels, "measured", SELF)
    bare = read_heat(replace(data, neumann=None, neumann_points=None)).fits()
    (derived,) = survey_data(bare, (19, 19), levels, "all", SELF)
    assert measured.known.sum() == 18 and derived.known.sum() == 72
    assert distance(derived.flux[measured.known], measured.flux[measured.known]) < 0.01
    with pytest.raises(fg.InputError, match="no usable Neumann"):
        survey_data(bare, (19, 19), levels, "measured", SELF)


def test_loosened_fits_are_not_drawn_towards_zero():
    exact, noisy = (read_heat(reference.measure("A2", noise, samples=50)).fits()[0] for noise in (0, 0.1))
    modes = exact.modes(np.geomspace(0.05, 4, 9))
    tight, loose = (
        modes @ (traces.dirichlet.coefficients - exact.dirichlet.coefficients).mean(0)
        for traces in (noisy, loosened(noisy))
    )
    assert np.linalg.norm(loose) < 0.7 * np.linalg.norm(tight)


@pytest.mark.parametrize(
    ("kept", "cause"),
    [
        (lambda x1, x2: x2 < 2, None),
        (lambda x1, x2: x1 == 2, "the 20 there leave a part of it 1 sides"),
        (lambda x1, x2: (x1 == 1) | (x2 == 1), "the 39 there"),
    ],
)
def test_one_open_face_is_bridged_but_no_open_corner(kept, cause):
    data = survey(0)
    found = obstacle(
        read_heat(replace(data, dirichlet=np.where(kept(*data.points.T), data.dirichlet, np.nan))).fits()
    )
    assert cause in found if cause else found is None


def test_sensors_off_the_prism_are_named_as_the_obstacle():
    assert "no usable sensor lies there" in obstacle(read_heat(survey(0, name="A10_circle")).fits())


def test_a_source_heard_on_one_face_is_left_out_and_missing_pairs_are_bridged():
    data = survey(0, 3, 6)
    data.dirichlet[0][:, data.points[:, 0] < 2] = np.nan
    data.dirichlet[1, :, ::3] = np.nan
    result = stage_one(data)
    assert result.converged and result.summary["convexification"]["sources"] == 2
    assert reference.score(reference.truth("A2_ring"), result.axes, result.a).error < 0.65


def test_a_face_without_sensors_blurs_the_image_and_does_not_wreck_it():
    data = reference.measure("A10", samples=200)
    blind = np.where(data.points[:, 1] == 2, np.nan, data.dirichlet)
    result = stage_one(replace(data, dirichlet=blind, neumann=None, neumann_points=None))
    assert reference.score(reference.truth("A10"), result.axes, result.a).error < 0.82


def test_two_ranks_convexify_a_survey_as_one_does(tmp_path):
    code = (
        "import mpi4py.MPI, numpy as np, convexification.test_convexification as t\n"
        f"np.save('{tmp_path}/a' + str(t.MPI.COMM_WORLD.rank), t.stage_one(t.survey(0, 3, 6), nodes=12).a)"
    )
    run = on_ranks(2, "-c", code)
    assert run.returncode == 0, run.stderr
    alone = stage_one(survey(0, 3, 6), nodes=12).a
    assert all(distance(np.load(tmp_path / f"a{rank}.npy"), alone) < 1e-3 for rank in (0, 1))


@pytest.mark.parametrize("dim", [2, 3])
def test_surface_smoothing_filters_noise_between_scattered_sensors(dim):
    rng, surface = np.random.default_rng(0), Surface(Prism(np.zeros(dim), np.ones(dim)), [12] * dim)
    points = rng.uniform(size=(10**dim, dim))
    points[np.arange(len(points)), rng.integers(dim, size=len(points))] = rng.integers(2, size=len(points))
    nodes = grid_points(surface.axes)[surface.number.ravel() >= 0]
    noisy = np.sin(2 * points.sum(1, keepdims=True)) + 0.1 * rng.standard_normal((len(points), 1))
    smooth = surface.smooth(points, noisy, np.full((len(points), 1, 1), 100.0))
    assert (smooth[:, 0] - np.sin(2 * nodes.sum(1))).std() < 0.07


@pytest.mark.parametrize(
    ("name", "noise", "most"),
    [("A2", 0, 0.55), ("A2", 0.01, 0.6), ("A10", 0.01, 0.57), ("A2_ring", 0.01, 0.55)],
)
def test_stage_one_recovers_the_reference_letter(name, noise, most):
    result = stage_one(reference.measure(name, noise))
    assert result.converged and np.array_equal(result.a, result.a_convex)
    assert reference.score(reference.truth(name), result.axes, result.a).error < most


@pytest.mark.parametrize("sources", [(), (0, 3)])
def test_far_start_reaches_the_same_coefficient(sources):
    data = survey(*sources) if sources else reference.measure("A10")
    near, far = (stage_one(data, start, nodes=12) for start in ("coons", "random"))
    assert far.gradient_norms[0] > 10 * near.gradient_norms[0]
    assert far.converged and distance(far.a, near.a) < 1e-3


def test_far_start_on_a_fine_grid_in_space_avoids_its_false_minima():
    data = reference.measure("K3d", samples=100)
    near, far = stage_one(data, nodes=13), stage_one(data, "random", nodes=13)
    assert far.gradient_norms[0] > 10 * near.gradient_norms[0]
    assert far.converged and distance(far.a, near.a) < 1e-3


def test_a_false_minimum_does_not_count_as_converged(monkeypatch):
    def stuck_if_far(functional, x, settings, is_far, progress):
        return ([1.0], True) if is_far else descend(functional, x, settings, is_far, progress)

    monkeypatch.setattr("fem_gelfand.convexification.stage.descend", stuck_if_far)
    data = reference.measure("A2", samples=100)
    near, far = stage_one(data, nodes=10), stage_one(data, "random", nodes=10)
    assert distance(far.a, near.a) > 1
    assert near.converged and not far.converged and "false minimum" in far.warnings[0]


def test_sweep_metric_reaches_the_minimiser_of_the_factorised_one(monkeypatch):
    data = survey(0, 3)
    factorised = stage_one(data)
    monkeypatch.setattr("fem_gelfand.convexification.metric.LARGEST_FRONT", {2: 0})
    swept = stage_one(data)
    assert swept.converged and swept.gradient_norms != factorised.gradient_norms
    assert distance(swept.a, factorised.a) < 1e-3


@pytest.mark.parametrize("extreme", [{"carleman_exponent": 19}, {"alpha": 1e-25}])
def test_weights_beyond_double_precision_end_with_a_warning(extreme):
    result = stage_one(reference.measure("A2", samples=100), nodes=8, max_iterations=5, **extreme)
    assert not result.converged and "stopped short" in result.warnings[0]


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
