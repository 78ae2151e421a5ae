from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from ranks import on_ranks

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.carleman.nodes import coordinates
from fem_gelfand.carleman.solvers import Direct, Effort
from fem_gelfand.convexification import gelfand, start
from fem_gelfand.convexification.boundary import loosened, survey_data
from fem_gelfand.convexification.box import Sweeps
from fem_gelfand.convexification.coverage import reason_to_skip, surrounded
from fem_gelfand.convexification.descent import descend
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.meshes import box_mesh
from fem_gelfand.convexification.objective import Objective
from fem_gelfand.convexification.setup import Setup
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


def objective_of(data, **settings):
    return Objective(read_heat(data).fits(), data.prism, fg.Convexification(**settings), SELF)


def discretisation_error(dim, cells):
    """Of the page's form, for z = t sin(x1 + x2 + ...), against the mean of the exact N(z)."""
    levels, mesh = Levels(6, 1.0, 0.5), box_mesh(np.ones(dim), [cells] * dim, SELF)
    space = fem.functionspace(mesh, ("Lagrange", 1, (6,)))
    points, t = coordinates(space), levels.times
    x, edge = (points + 1).sum(1)[:, None], np.flatnonzero(abs(points - 0.5).max(1) > 0.499)
    z, n = t * np.sin(x), (1 + dim * t) * np.sin(x) + x * np.cos(x) - dim * (t * np.cos(x)) ** 2
    data = [fg.PointData(space, points[:1], z[:1])]
    setup = Setup(space, -np.ones((1, dim)), z[None], 0 * z[None], edge, edge, data, 1.0, 1.0)
    with gelfand.least_squares(setup, levels, 1.0) as engine:
        engine.assign(engine.vector(engine.start))
        return abs(engine.norm.function.x.array - n @ levels.weights)[engine.free.mask].max()


@pytest.mark.parametrize("dim", [2, 3])
def test_residual_is_of_second_order_in_space(dim):
    assert np.log2(discretisation_error(dim, 6) / discretisation_error(dim, 12)) > 1.8


@given(cells=st.lists(st.integers(1, 6), min_size=2, max_size=3))
def test_boundary_nodes_come_in_the_order_of_the_surface(cells):
    prism = Prism(np.zeros(len(cells)), np.arange(1.0, len(cells) + 1))
    surface = Surface(prism, cells)
    assert np.array_equal(prism.boundary_nodes(cells), grid_points(surface.axes)[surface.number.ravel() >= 0])


def test_time_derivative_converges_spectrally():
    errors = [abs((x := Levels(n, 4.0, 0.1)).derivative @ x.times - 1).max() for n in (4, 8, 12)]
    assert errors[0] > 100 * errors[1] > 1e5 * errors[2]


@pytest.mark.parametrize("name", ["A2_ring", "K3d_ring"])
def test_the_precomputed_terms_are_the_ufl_form_with_its_derivatives(name):
    data = reference.measure(name, samples=30)
    data = replace(data, source=data.source[:2], dirichlet=data.dirichlet[:2])
    engine = objective_of(data, nodes=5).engine
    z, m = np.random.default_rng(0).normal(size=(2, len(engine.free.mask), 6))
    fast, form = engine.residual, engine._assembler
    assert fast is not form
    assert fast(1, z) == pytest.approx(form(1, z))
    assert fast.transposed(1, z, m) == pytest.approx(form.transposed(1, z, m))
    np.testing.assert_allclose(fast.jacobian(1, z)[:, :], form.jacobian(1, z)[:, :], atol=1e-10)


@pytest.mark.parametrize("name", ["A2_ring", "A10_circle"])
def test_with_all_its_directions_the_metric_inverts_the_hessian(name, monkeypatch):
    monkeypatch.setattr(Direct, "effort", Effort(0.0, 25, 12))
    objective = objective_of(survey(0, 5, name=name), nodes=7, alpha=1e-3)
    engine = objective.engine
    x, step = (engine.vector(start.far(objective, seed, 0.3)) for seed in (0, 1))
    found = x.duplicate()
    engine.metric(x, Progress(SELF, quiet=True)).apply(None, engine.hessian(x) @ step, found)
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
    ("kept", "count"),
    [(lambda x1, x2: x2 < 2, 1), (lambda x1, x2: x1 == 2, 0), (lambda x1, x2: (x1 == 1) | (x2 == 1), 0)],
)
def test_the_box_bridges_one_open_face_but_no_open_corner(kept, count):
    data = survey(0)
    data = replace(data, dirichlet=np.where(kept(*data.points.T), data.dirichlet, np.nan))
    assert len(surrounded(read_heat(data).fits())) == count


def test_only_a_one_sided_survey_in_space_is_not_worth_stage_1():
    data = reference.measure("K3d_ring", samples=30)
    far = np.flatnonzero(data.points[:, 0] == 2)[::7]
    fits = read_heat(replace(data, points=data.points[far], dirichlet=data.dirichlet[..., far])).fits()
    assert "--no-refine runs it" in reason_to_skip(fits) and not reason_to_skip(fits[:1])


def test_traces_smoothed_on_a_coarser_grid_are_the_same(monkeypatch):
    fits, levels = read_heat(reference.measure("A2", samples=100)).fits(), Levels(6, 4.0, 0.1).times
    (fine,) = survey_data(fits, (48, 48), levels, "measured", SELF)
    monkeypatch.setattr("fem_gelfand.convexification.boundary.FINEST", {2: 32})
    (coarse,) = survey_data(fits, (48, 48), levels, "measured", SELF)
    assert 1e-9 < distance(coarse.z, fine.z) < 2e-3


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
    monkeypatch.setattr("fem_gelfand.convexification.objective.LARGEST_FRONT", {2: 0})
    assert isinstance(objective_of(data).engine.solvers, Sweeps)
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
