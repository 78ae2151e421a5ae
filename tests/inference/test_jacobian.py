"""The Jacobian in a span, and its compression, against dense matrices."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear import CURVES, WIDTH, Linear, observed
from mpi4py import MPI

from fem_gelfand.forward.span import Span
from fem_gelfand.inference import compression, jacobian
from fem_gelfand.inference.admm import Admm
from fem_gelfand.inference.covariance import Covariance
from fem_gelfand.inference.differences import Differences
from fem_gelfand.inference.gaussian import Gaussian
from fem_gelfand.inference.jacobian import Jacobian
from fem_gelfand.inference.likelihood import Likelihood
from fem_gelfand.inference.priors import TotalVariation
from fem_gelfand.inference.sketch import Sketch
from fem_gelfand.runtime.progress import Progress

SELF, MODES = MPI.COMM_SELF, 70
GRIDS = st.sampled_from([(7, 6), (5, 4, 3)])


def spanned(seed, cells):
    """The Jacobian of two images in a random span, and as a dense matrix."""
    rng = np.random.default_rng(seed)
    span = Span(cells, [rng.standard_normal((n - 1 - i % 2, n)) for i, n in enumerate(cells)])
    rows = rng.standard_normal((MODES, 2, span.size), np.float32)
    dense = (rows @ reduce(np.kron, span.axes).T).reshape(MODES, -1)
    return Jacobian(rows.reshape(MODES, -1), MODES, (2, *cells), SELF, span), dense


def matrix(covariance, cells):
    return covariance(np.eye(np.prod(cells)).reshape(-1, *cells)).reshape(np.prod(cells), -1)


def covariances(seed, cells):
    rough = Covariance.exponential(np.ones(len(cells)), cells, 0.3)
    envelope = np.random.default_rng(seed).uniform(0.1, 1, cells)
    smooth = Differences(np.ones(len(cells)), cells).inverse_laplacian(0.5)
    return smooth, Covariance(rough.axes, rough.spectrum, envelope), Covariance(envelope=envelope)


@settings(max_examples=6)
@given(seed=st.integers(0, 99), cells=GRIDS)
def test_products_and_gram_matrices_are_those_of_the_dense_matrix_after_a_correction_too(seed, cells):
    (posed, dense), rng = spanned(seed, cells), np.random.default_rng(seed)
    weights = rng.standard_normal((2, MODES))
    corrected = posed.corrected(weights, 2 * posed.transposed(weights[::-1]))
    np.testing.assert_allclose(
        corrected.transposed(weights).reshape(2, -1), 2 * weights[::-1] @ dense, atol=1e-9
    )
    units = np.eye(dense.shape[1]).reshape(-1, *posed.shape)
    np.testing.assert_allclose(posed(units).T, dense, atol=1e-12)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jacobian, "BATCH", 1)  # Three blocks of rows.
        for each in posed, corrected:
            second = each(units).T[:, np.prod(cells) :]
            for covariance in covariances(seed, cells):
                expected = second @ matrix(covariance, cells) @ second.T
                np.testing.assert_allclose(each.gram(1, covariance), expected, atol=1e-9)


@settings(max_examples=4)
@given(seed=st.integers(0, 99), cells=GRIDS)
def test_the_posterior_in_a_span_is_the_dense_one(seed, cells):
    (posed, dense), priors, size = spanned(seed, cells), covariances(seed, cells)[:2], np.prod(cells)
    data, variances = np.random.default_rng(seed).standard_normal(MODES), np.array([2.0, 0.5])
    found = Gaussian.given(posed, data, priors, variances, 3.0)
    prior = sum(
        np.kron(np.diag(x), matrix(c, cells)) for x, c in zip(np.diag(variances), priors, strict=True)
    )
    gain = prior @ dense.T @ np.linalg.inv(dense @ prior @ dense.T + 9 * np.eye(MODES))
    posterior = prior - gain @ dense @ prior
    np.testing.assert_allclose(found.mean.ravel(), gain @ data, atol=1e-9)
    np.testing.assert_allclose(found.variance(1).ravel(), posterior.diagonal()[size:], rtol=0.02)
    np.testing.assert_allclose(found.resolved(0).ravel(), (gain @ dense).diagonal()[:size], atol=0.005)
    roots = found.deviations(np.eye(2 * size).reshape(-1, *posed.shape)).reshape(2 * size, -1)
    np.testing.assert_allclose(roots.T @ roots, posterior, atol=1e-9)


def test_the_subproblem_in_a_span_has_the_dense_solution():
    posed, dense = spanned(0, cells := (7, 6))
    data, found = 5 * np.random.default_rng(0).standard_normal(MODES), []
    for each in posed, Jacobian(dense.astype(np.float32), MODES, posed.shape, SELF):
        solver = Admm([TotalVariation(np.ones(2), cells)] * 2, [(-0.3, np.inf)] * 2)
        found.append(solver.solve(each, data, np.full(2, 20.0), np.ones(2), np.zeros(posed.shape), 1e-4)[0])
    np.testing.assert_allclose(*found, atol=1e-3)
    assert found[0].min() == -0.3


@pytest.mark.parametrize("alike", [True, False])
def test_a_block_of_curves_loses_combinations_only_where_they_say_next_to_nothing(alike):
    model, quiet = Linear(), Progress(SELF, quiet=True)
    if alike:  # All curves see nearly the same three images.
        rng = np.random.default_rng(1)
        model.matrix = rng.standard_normal((CURVES, WIDTH, 3)) @ model.matrix[0, :3] + 1e-4 * model.matrix
    likelihood = Likelihood(model, observed(model, np.ones(model.shape))[0], {"shift": 1.0})
    powers, counts = [], []
    for least in 0.0, 0.02:
        found = compression._Range(likelihood, Sketch(model, 400, np.ones(1)), 0.0, least, SELF, quiet)
        counts.append(len(found._columns))
        rows = found.basis(20).jacobian(quiet).rows.astype(float)
        powers.append(np.linalg.eigvalsh(rows.T @ rows))
    assert counts[0] == CURVES * WIDTH and counts[1] == 2 * ((3 if alike else 20) + 3)
    np.testing.assert_allclose(powers[1], powers[0], rtol=0.01, atol=0.1)
