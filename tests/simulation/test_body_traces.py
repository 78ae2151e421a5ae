"""Simulated records of bodies against closed forms and an independent solver."""

import numpy as np
import pytest
from bodies import BOX, LEAKAGE, POINTS, SOURCES, geometry, in_disc

import fem_gelfand as fg
from benchmarks import reference


def test_the_disc_matches_finite_volumes(tmp_path):
    case, truth = reference.case("disc"), reference.truth("disc")
    body = geometry(tmp_path, "Disk(1) = {0, 0, 0, 25};")
    u = fg.simulate(truth, source=case["source"][::5], times=case["times"], body=body, quiet=True).dirichlet
    assert (abs(u - case["u"][::5]).max(1) / case["u"][::5].max(1)).max() < 1e-3


def test_a_coefficient_that_fills_the_body_acts_like_a_background(tmp_path):
    times = np.linspace(-0.1, 1, 12)
    even = fg.Coefficient(np.full((1, 1), -2.0), BOX.lower, BOX.upper, SOURCES, POINTS[:2], 1.0, 0.5, LEAKAGE)
    u = fg.simulate(even, times=times, body=geometry(tmp_path), quiet=True).dirichlet
    exact = in_disc(SOURCES, POINTS[:2], times[2:]) * np.exp(-1.5 * times[2:, None])
    assert u[:, 2:] == pytest.approx(exact, rel=1e-3)
    assert not u[:, :2].any()
