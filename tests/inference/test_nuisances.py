"""The nuisance parameters in stage 2, on a linear model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear import SHAPE, Linear, design, observed
from mpi4py import MPI

from fem_gelfand.inference.compression import FEWEST, leading_modes
from fem_gelfand.inference.evidence import weigh_nuisances
from fem_gelfand.inference.likelihood import Likelihood
from fem_gelfand.inference.modes import Point
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.mixed_model import MixedModel

SELF = MPI.COMM_SELF
QUIET = Progress(SELF, True)
MODEL, A = Linear(), np.random.default_rng(9).standard_normal(SHAPE)
STDS = st.fixed_dictionaries(dict.fromkeys(("gains", "delays", "shift"), st.sampled_from([0.0, 0.3, 20.0])))


def covariance(observations, stds):
    return np.eye(observations.data.size) + sum(
        stds[name] ** 2 * n @ n.T for name, n in design(observations).items()
    )


@settings(max_examples=12)
@given(stds=STDS)
def test_whitening_inverts_the_covariance(stds):
    observations = observed(MODEL, 0 * A, gains=1, shift=2)[0]
    whitening, r = Whitening(observations, stds), observations.data
    weighted = np.linalg.solve(covariance(observations, stds), r.ravel())
    np.testing.assert_allclose(whitening(whitening(r), transpose=True).ravel(), weighted, atol=1e-8)


@settings(max_examples=12)
@given(stds=STDS)
def test_the_mixed_model_gives_the_dense_posterior_and_evidence(stds):
    observations = observed(MODEL, 0 * A)[0]
    r, inverse = 0.8 * observations.data, np.linalg.inv(covariance(observations, stds))
    fit = MixedModel(observations.nuisances, r, r.size).fit(stds)
    evidence = (np.linalg.slogdet(inverse)[1] - r.ravel() @ inverse @ r.ravel()) / 2
    assert fit.evidence == pytest.approx(evidence, abs=0.01)
    for name, columns in design(observations).items():
        variance = stds[name] ** 2
        np.testing.assert_allclose(fit.mean(name), variance * r.ravel() @ inverse @ columns, atol=1e-3)
        left = variance - variance**2 * np.einsum("ni,nk,ki->i", columns, inverse, columns, optimize=True)
        np.testing.assert_allclose(fit.std(name), np.sqrt(left), rtol=1e-3)


@settings(max_examples=12)
@given(stds=STDS)
def test_the_modes_have_unit_noise_and_keep_all_that_the_data_say_of_a(stds):
    observations, full = observed(MODEL, A)[0], MODEL.matrix.reshape(-1, 20)
    basis = leading_modes(Likelihood(MODEL, observations, stds), SELF, QUIET)
    rows, noise = basis.expand(np.eye(20, basis.modes)).reshape(20, -1), covariance(observations, stds)
    np.testing.assert_allclose(rows @ noise @ rows.T, np.eye(20), atol=1e-6)
    jacobian = basis.jacobian(QUIET).rows.astype(float)
    information = np.linalg.eigvalsh(full.T @ np.linalg.solve(noise, full))
    np.testing.assert_allclose(np.linalg.eigvalsh(jacobian.T @ jacobian), information, rtol=1e-3)


@pytest.mark.parametrize("name", ["gains", "shift"])
def test_a_free_family_cannot_move_the_modes(name):
    observations = observed(MODEL, A, **{f"least_{name}": np.inf})[0]
    basis = leading_modes(Likelihood(MODEL, observations, {}), SELF, QUIET)
    directions = design(observations)[name].T.reshape(-1, *observations.data.shape)
    assert max(abs(basis.compress(x)).max() for x in directions) < 1e-5


def selection(seed, before=None, **faults):
    likelihood, m = Likelihood(MODEL, observed(MODEL, A, seed, **faults)[0], before or {}), A[None] / 2
    # Half of a is still unexplained.
    return weigh_nuisances(likelihood, Point(m, None, likelihood.difference(m)), FEWEST, SELF)


def test_a_sound_record_is_given_no_nuisances():
    assert not any(std for seed in range(20) for std in selection(seed).stds.values())


@pytest.mark.parametrize(
    "faults", [{"gains": 2.0}, {"delays": 0.6}, {"shift": 3.0}, {"gains": 50.0, "delays": 1.0}]
)
def test_the_evidence_finds_the_families_that_a_record_has_and_their_sizes(faults):
    found = selection(0, **faults)
    assert found.stds == pytest.approx(dict.fromkeys(found.stds, 0.0) | faults, rel=0.35)
    assert max(found.gains, key=found.gains.get) == max(faults, key=faults.get)
    assert found.fit.misfit == pytest.approx(1, abs=0.2)


def test_a_family_that_is_not_needed_is_dropped_unless_the_instrument_asks_for_it():
    found = selection(0, {"gains": 5.0}, least_delays=0.5)
    assert found.stds == {"gains": 0.0, "delays": 0.5, "shift": 0.0}
