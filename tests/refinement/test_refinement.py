from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.instrument.heat_record import heat_traces
from fem_gelfand.models.born import BornKernel
from fem_gelfand.models.heat import HeatModel
from fem_gelfand.models.ratio import RatioStepper
from fem_gelfand.models.ratio_space import Clock, RatioSpace, Resolution
from fem_gelfand.refinement.compression import leading_modes
from fem_gelfand.refinement.heat import MODES, HeatMisfit
from fem_gelfand.refinement.total_variation import TotalVariation
from fem_gelfand.refinement.trace_modes import TraceModes
from fem_gelfand.runtime.progress import Progress

SELF = MPI.COMM_SELF
QUIET = Progress(SELF, quiet=True)


@pytest.fixture(scope="module", params=["A2", "K3d"])
def small(request):
    """A coarse model with its trace modes and its kernel at a = 0, on 6 cells a side."""
    data = reference.measure(request.param, samples=100)
    traces = heat_traces(replace(data, points=data.points[::3], dirichlet=data.dirichlet[:, ::3]))
    space, clock = RatioSpace(traces.prism, 4.0, Resolution(2, 3, 3), SELF), Clock(4.0, 0.02, 0, 3)
    modes, edges = TraceModes(traces, clock, 1e-12), traces.prism.nodes([6] * traces.prism.dim)
    model = HeatModel(RatioStepper(space, clock), modes, edges)
    return model, modes, BornKernel(space.lines, clock.times[1:], edges), (6,) * traces.prism.dim


def test_tangent_passes_a_taylor_test(small):
    model, modes, _, cells = small
    a, direction = np.random.default_rng(0).uniform(0, 3, (2, *cells))
    base = modes(*model.solve(a))
    slope = model.tangent(direction.reshape(1, -1))[0]
    remainders = [
        np.linalg.norm(modes(*model.solve(a + h * direction)) - base - h * slope) for h in (0.04, 0.02)
    ]
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.03)


def test_adjoint_passes_a_dot_product_test(small):
    model, modes, kernel, cells = small
    rng = np.random.default_rng(1)
    model.solve(rng.uniform(0, 3, cells))
    directions, weights = rng.standard_normal((2, kernel.cells)), rng.standard_normal((2, *modes.data.shape))
    forward = np.einsum("api,bpi->ab", weights, model.tangent(directions))
    np.testing.assert_allclose(model.adjoint(weights) @ directions.T, forward, rtol=1e-6)


def test_separable_kernel_is_the_models_jacobian_at_zero(small):
    model, modes, kernel, cells = small
    basis, jacobian = leading_modes(modes, kernel, 20, False, SELF, QUIET)
    rows = basis.expand(np.eye(20))
    np.testing.assert_allclose(basis.compress(rows), np.eye(20), atol=1e-9)
    model.solve(np.zeros(cells))
    true = model.adjoint(rows[:6])
    assert (np.linalg.norm(jacobian[:6] - true, axis=1) < 0.03 * np.linalg.norm(true, axis=1)).all()


def test_dropping_each_traces_weak_combinations_keeps_the_singular_values(small, monkeypatch):
    _, modes, kernel, _ = small
    few = leading_modes(modes, kernel, 20, False, SELF, QUIET)[1]
    monkeypatch.setattr("fem_gelfand.refinement.compression.FEWEST", modes.data.shape[1])
    every = leading_modes(modes, kernel, 20, False, SELF, QUIET)[1]
    np.testing.assert_allclose(*(np.linalg.norm(x, axis=1) for x in (few, every)), rtol=0.01)


def test_a_free_offset_is_invisible_to_the_basis(small):
    _, modes, kernel, _ = small
    basis = leading_modes(modes, kernel, 20, True, SELF, QUIET)[0]
    assert abs(basis.compress(modes.offset[None])).max() < 1e-9 * np.linalg.norm(modes.offset)


@pytest.mark.parametrize("slope", [False, True])
def test_kernel_of_products_is_the_kernel_times_their_cell_values(small, slope):
    _, modes, kernel, cells = small
    factors = np.random.default_rng(3).standard_normal((len(cells), 6, 2), np.float32)
    products = np.stack([reduce(np.multiply.outer, factors[..., k]).ravel() for k in range(2)], 1)
    expected = kernel(modes.points[::40], slope) @ products
    found = kernel.of_products(factors, modes.points[::40], slope)
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


def test_approximate_jacobian_gives_the_true_gradient():
    misfit = HeatMisfit(heat_traces(reference.measure("A2")), (10, 10), False, SELF, QUIET)
    a, direction = np.random.default_rng(2).uniform(0, 3, (2, 10, 10))
    r = misfit.residual(a).modes
    slope = -r @ misfit.linearise(1.0).jacobian @ direction.ravel()
    remainders = [
        (misfit.residual(a + h * direction).modes ** 2).sum() / 2 - r @ r / 2 - h * slope
        for h in (0.02, 0.01)
    ]
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.05)


def test_total_variation_of_a_rectangle_is_its_perimeter():
    a = np.zeros((80, 60))
    a[20:60, :30] = 3
    assert TotalVariation(np.array([2.0, 1.0]), a.shape, (0, 9), SELF)(a) == pytest.approx(3 * 3, rel=0.01)


@settings(max_examples=8)
@given(seed=st.integers(0, 99), cells=st.sampled_from([(6, 5), (4, 3, 3)]), low=st.sampled_from([-np.inf, 0]))
def test_no_change_within_the_bounds_improves_on_the_tv_solution(seed, cells, low):
    rng, prior = np.random.default_rng(seed), TotalVariation(np.ones(len(cells)), cells, (low, 1.0), SELF)
    jacobian = 3 * rng.standard_normal((12, np.prod(cells)))
    data = jacobian @ rng.uniform(-1, 2, np.prod(cells))
    a, _ = prior.solve(jacobian, data, np.zeros(cells), lambda _: (5.0, 1.0), 1e-7)

    def objective(a):
        return ((jacobian @ a.ravel() - data) ** 2).sum() / 2 + 5 * prior(a)

    assert low <= a.min() and a.max() <= 1
    others = (a + 0.01 * rng.standard_normal((200, *cells)) * (rng.uniform(size=(200, *cells)) < 0.1)).clip(
        low, 1
    )
    assert objective(a) <= min(map(objective, others)) + 1e-4


@pytest.mark.parametrize(
    ("name", "noise", "most"), [("A2", 0.01, 0.55), ("A10", 0.01, 0.46), ("A2", 0, 0.42)]
)
def test_refinement_recovers_the_reference_letter_and_its_integral(name, noise, most):
    result = fg.invert(reference.measure(name, noise), bounds=(0, None), quiet=True)
    score = reference.score(reference.truth(name), result.axes, result.a)
    assert result.converged and not result.warnings and result.a.min() >= 0
    assert score.error < most and score.integral == pytest.approx(1, abs=0.02)


def discs(first, second):
    x, y = np.meshgrid(*[(np.arange(80) + 0.5) / 80] * 2, indexing="ij")
    a = first * (np.hypot(x - 0.3, y - 0.7) < 0.15) + second * (np.hypot(x - 0.7, y - 0.35) < 0.17)
    true = fg.Coefficient(a, (1, 1), (2, 2))
    return true, fg.simulate(true, noise=0.01, quiet=True)


def test_both_signs_are_recovered_without_bounds():
    true, data = discs(3.0, -3.0)
    result = fg.invert(data, quiet=True)
    assert result.converged and reference.score(true, result.axes, result.a).error < 0.5


def test_a_given_weight_is_used_and_smooths():
    data = reference.measure("A2")
    chosen = fg.invert(data, quiet=True)
    weight = 30 * chosen.summary["refinement"]["weight"]
    given = fg.invert(data, refinement=fg.Refinement(weight=weight), quiet=True)
    variation = TotalVariation(np.ones(2), chosen.a.shape, (-9, 9), SELF)
    assert given.summary["refinement"]["weight"] == pytest.approx(weight)
    assert variation(given.a) < 0.9 * variation(chosen.a)


def test_a_checkpoint_from_another_compression_is_resumed(tmp_path, monkeypatch):
    data, path = reference.measure("A2"), tmp_path / "checkpoint.npz"
    whole = fg.invert(data, bounds=(0, None), checkpoint=path, quiet=True)
    monkeypatch.setitem(MODES, 2, 150)
    resumed = fg.invert(data, bounds=(0, None), checkpoint=path, resume=True, quiet=True)
    assert resumed.converged and np.linalg.norm(resumed.a - whole.a) < 0.05 * np.linalg.norm(whole.a)


def test_a_resumed_run_repeats_only_its_last_step_and_ends_alike(tmp_path, capsys):
    data, path = reference.measure("A2"), tmp_path / "checkpoint.npz"
    whole = fg.invert(data, bounds=(0, None), checkpoint=path, quiet=True)
    resumed = fg.invert(data, bounds=(0, None), checkpoint=path, resume=True)
    assert capsys.readouterr().err.count("  step ") == 1
    assert np.linalg.norm(resumed.a - whole.a) < 1e-4 * np.linalg.norm(whole.a)
