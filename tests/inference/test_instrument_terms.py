"""The instrument's unknowns in stage 2, on a linear model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear import SHAPE, Linear, design, observed
from mpi4py import MPI

from fem_gelfand.inference.compression import leading_modes
from fem_gelfand.inference.evidence import Evidence
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.runtime.progress import Progress

SELF = MPI.COMM_SELF
MODEL, A = Linear(), np.random.default_rng(9).standard_normal(SHAPE)
SPREADS = st.fixed_dictionaries(
    dict.fromkeys(("gains", "delays", "shift"), st.sampled_from([0.0, 0.3, 20.0]))
)


def covariance(observations, spreads):
    return np.eye(observations.data.size) + sum(
        spreads[name] ** 2 * n @ n.T for name, n in design(observations).items()
    )


@settings(max_examples=12)
@given(spreads=SPREADS)
def test_whitening_inverts_the_covariance_and_fits_the_unknowns(spreads):
    observations = observed(MODEL, 0 * A, gains=1, shift=2)[0]
    whitening, r = Whitening(observations, spreads), observations.data
    weighted = np.linalg.solve(covariance(observations, spreads), r.ravel())
    np.testing.assert_allclose(whitening(whitening(r), transpose=True).ravel(), weighted, atol=1e-8)
    fitted = whitening.fitted(r)
    assert set(fitted) == {name for name in spreads if spreads[name]}
    for name, values in fitted.items():
        np.testing.assert_allclose(
            values, spreads[name] ** 2 * weighted @ design(observations)[name], atol=1e-6
        )


@settings(max_examples=12)
@given(spreads=SPREADS)
def test_the_modes_have_unit_noise_and_keep_all_that_the_data_say_of_a(spreads):
    observations, full = observed(MODEL, A)[0], MODEL.matrix.reshape(-1, 20)
    basis, jacobian = leading_modes(
        MODEL, observations, Whitening(observations, spreads), SELF, Progress(SELF, True)
    )
    rows, noise = basis.expand(np.eye(20, len(jacobian))).reshape(20, -1), covariance(observations, spreads)
    np.testing.assert_allclose(rows @ noise @ rows.T, np.eye(20), atol=1e-6)
    information = np.linalg.eigvalsh(full.T @ np.linalg.solve(noise, full))[::-1]
    np.testing.assert_allclose((jacobian[:20] ** 2).sum(1), information, rtol=1e-3)


@pytest.mark.parametrize("name", ["gains", "shift"])
def test_a_free_term_cannot_move_the_modes(name):
    observations = observed(MODEL, A, **{f"least_{name}": np.inf})[0]
    basis = leading_modes(MODEL, observations, Whitening(observations, {}), SELF, Progress(SELF, True))[0]
    directions = design(observations)[name].T.reshape(-1, *observations.data.shape)
    assert abs(basis.compress(directions)).max() < 1e-5


def verdict(seed, before=None, **faults):
    observations = observed(MODEL, A, seed, **faults)[0]
    # Half of a is still unexplained.
    return Evidence(MODEL, observations, SELF)(observations.data - MODEL.solve(A / 2), A, before or {})


def test_a_sound_record_is_given_no_unknowns():
    assert not any(spread for seed in range(20) for spread in verdict(seed).spreads.values())


@pytest.mark.parametrize(
    "faults", [{"gains": 2.0}, {"delays": 0.6}, {"shift": 3.0}, {"gains": 50.0, "delays": 1.0}]
)
def test_the_evidence_finds_the_families_that_a_record_has_and_their_sizes(faults):
    found = verdict(0, **faults)
    assert found.spreads == pytest.approx(dict.fromkeys(found.spreads, 0.0) | faults, rel=0.35)
    assert max(found.gains, key=found.gains.get) == max(faults, key=faults.get)
    assert found.unexplained == pytest.approx(1, abs=0.2)


def test_a_family_that_is_not_needed_is_dropped_unless_the_instrument_asks_for_it():
    found = verdict(0, {"gains": 5.0}, least_delays=0.5)
    assert found.spreads == {"gains": 0.0, "delays": 0.5, "shift": 0.0}
