import bridge
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.inference.admm import Admm, Cholesky
from fem_gelfand.inference.jacobian import Jacobian
from fem_gelfand.inference.priors import Given, Smooth, TotalVariation

SELF = MPI.COMM_SELF


class Small:
    def value(self, a):
        return (a**2).sum() / 2

    def gradient(self, a):
        return a


PRIORS = {"tv": TotalVariation, "smooth": Smooth, "own": lambda *grid: Given(*grid, Small(), 2.0)}


def test_total_variation_of_a_rectangle_is_its_perimeter():
    a = np.zeros((80, 60))
    a[20:60, :30] = 3
    assert TotalVariation(np.array([2.0, 1.0]), a.shape)(a) == pytest.approx(3 * 3, rel=0.01)


def test_the_smooth_prior_of_a_sine_is_half_its_energy():
    x, y = (np.arange(1, n + 1) / (n + 1) for n in (200, 150))
    a = np.outer(np.sin(np.pi * x), np.sin(np.pi * y))
    assert Smooth(np.array([2.0, 1.0]), a.shape)(a) == pytest.approx(np.pi**2 * (1 / 4 + 1) / 4, rel=0.01)


@pytest.mark.parametrize("name", PRIORS)
@settings(max_examples=4)
@given(seed=st.integers(0, 99), cells=st.sampled_from([(6, 5), (4, 3, 3)]), low=st.sampled_from([-np.inf, 0]))
def test_no_change_within_the_bounds_improves_on_the_solution(name, seed, cells, low):
    rng, prior = np.random.default_rng(seed), PRIORS[name](np.ones(len(cells)), cells)
    jacobian = 3 * rng.standard_normal((12, np.prod(cells)), np.float32)
    data, start = jacobian @ rng.uniform(-1, 2, np.prod(cells)), rng.uniform(0, 1, (1, *cells))
    # It is posed with a wrong first row, and then corrected.
    rough = Jacobian(np.r_[0 * jacobian[:1], jacobian[1:]], 12, start.shape, SELF)
    posed = rough.corrected(np.eye(1, 12), jacobian[:1].reshape(1, *start.shape))
    a = Admm([prior], [(low, 1.0)]).solve(posed, data, np.array([5.0]), np.ones(1), start, 1e-6)[0][0]

    def objective(a):
        return ((jacobian @ a.ravel() - data) ** 2).sum() / 2 + 5 * prior(a)

    assert low <= a.min() and a.max() <= 1
    changes = 0.01 * rng.standard_normal((200, *cells)) * (rng.uniform(size=(200, *cells)) < 0.1)
    assert objective(a) <= min(map(objective, (a + changes).clip(low, 1))) + 1e-4


def test_the_residual_that_is_left_balances_the_prior_however_strong_the_modes():
    rng, prior = np.random.default_rng(0), Smooth(np.ones(2), (12, 12))
    jacobian = np.geomspace(1e5, 1e-2, 40)[:, None] * rng.standard_normal((40, 144))
    posed = Jacobian(jacobian.astype(np.float32), 40, (1, 12, 12), SELF)
    data, zero = posed(rng.uniform(size=posed.shape)) + rng.standard_normal(40), np.zeros(posed.shape)
    m, residual = Admm([prior], [(-np.inf, np.inf)]).solve(
        posed, data, np.array([5.0]), np.ones(1), zero, 1e-3
    )
    pull = 5 * prior.differences.transposed(prior.differences(m[0]))
    assert np.linalg.norm(posed.transposed(residual) - pull) < 0.02 * np.linalg.norm(pull)


def test_two_images_get_their_own_weights_and_one_of_infinite_weight_stays():
    rng, prior = np.random.default_rng(0), Smooth(np.ones(2), (4, 4))
    matrix, data = rng.standard_normal((20, 32), np.float32), rng.standard_normal(20)
    posed, solver = Jacobian(matrix, 20, (2, 4, 4), SELF), Admm([prior] * 2, [(-np.inf, np.inf)] * 2)
    laplacian = np.linalg.inv(
        prior.differences.inverse_laplacian()(np.eye(16).reshape(16, 4, 4)).reshape(16, 16)
    )
    for weights in ([3.0, 0.5], [3.0, np.inf]):
        m = solver.solve(posed, data, np.array(weights), np.ones(2), np.zeros(posed.shape), 1e-7)[0]
        system = matrix.T @ matrix + np.kron(np.diag(np.minimum(weights, 1e12)), laplacian)
        np.testing.assert_allclose(m.ravel(), np.linalg.solve(system, data @ matrix), atol=1e-5)


def test_the_smooth_prior_suits_a_smooth_bump_better():
    x, y = np.meshgrid(*[(np.arange(80) + 0.5) / 80] * 2, indexing="ij")
    true = fg.Coefficient(3 * np.exp(-((x - 0.45) ** 2 + (y - 0.55) ** 2) / 0.05), (1, 1), (2, 2))
    data, errors = bridge.simulate(true, noise=0.01), {}
    for prior in ("tv", "smooth"):
        result = fg.invert(data, prior=prior, refinement=fg.Refinement(cells=20), quiet=True)
        assert result.converged and result.summary["settings"]["prior"] == prior
        errors[prior] = reference.score(true, result.axes, result.a).error
    assert errors["smooth"] < min(errors["tv"], 0.25)


def broken(**methods):
    return type("Broken", (Small,), methods)()


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ("sharp", "Choose one of: tv, smooth"),
        (None, "no method `value` or `gradient`"),
        (Small, r"Give an object of it: Small\(\)"),
        (broken(gradient=None), "no method `gradient`"),
        (broken(value=lambda _, a: a), "an array of shape"),
        (broken(value=lambda _, a: -1.0), "0 or more"),
        (broken(gradient=lambda _, a: a.ravel()), "`gradient` has shape"),
        (broken(gradient=lambda _, a: a * np.nan), "NaN"),
        (broken(gradient=lambda _, a: 2 * a), "`gradient` disagrees with its `value`"),
        (broken(gradient=lambda _, a: 0 * a), "`gradient` disagrees with its `value`"),
        (broken(gradient=lambda _, a: a.T), "`gradient` disagrees with its `value`"),
    ],
)
def test_what_is_no_prior_is_refused_with_the_cause(prior, cause):
    with pytest.raises(fg.InputError, match=cause):
        fg.invert(reference.measure("A2", samples=50), prior=prior, quiet=True)


def test_a_gram_matrix_that_round_off_has_made_indefinite_is_still_solved():
    gram = 1e12 * np.array([[1, 1 + 1e-7], [1 + 1e-7, 1]])
    np.testing.assert_allclose(Cholesky(gram)(np.array([2e12, 2e12])), 1, rtol=1e-5)
