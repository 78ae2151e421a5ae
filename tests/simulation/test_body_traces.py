"""Simulated records of bodies against closed forms and an independent solver."""

from dataclasses import replace

import numpy as np
import pytest
from bodies import BOX, LEAKAGE, POINTS, SOURCES, geometry, grid, in_disc

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.forward.body_plan import UNKNOWNS


def test_the_disc_matches_finite_volumes(tmp_path):
    case = reference.case("disc_two")
    truth = replace(reference.truth("disc_two"), d=case["d"])
    body = geometry(tmp_path, "Disk(1) = {0, 0, 0, 25};")
    u = fg.simulate(truth, source=case["source"][::5], times=case["times"], body=body, quiet=True).dirichlet
    assert (abs(u - case["u"][::5]).max(1) / case["u"][::5].max(1)).max() < 2e-3


def test_a_mesh_too_large_for_a_higher_degree_draws_a_warning(monkeypatch):
    monkeypatch.setitem(UNKNOWNS, 2, 40)
    even = fg.Coefficient(np.zeros((1, 1)), BOX.lower, BOX.upper, SOURCES, POINTS, leakage=LEAKAGE)
    with pytest.warns(UserWarning, match="like `invert`"):
        fg.simulate(even, times=[0.5, 1], body=grid(8), quiet=True)


def test_a_coefficient_that_fills_the_body_acts_like_a_background(tmp_path):
    times = np.linspace(-0.1, 1, 12)
    even = fg.Coefficient(np.full((1, 1), -2.0), BOX.lower, BOX.upper, SOURCES, POINTS[:2], 1.0, 0.5, LEAKAGE)
    u = fg.simulate(even, times=times, body=geometry(tmp_path), quiet=True).dirichlet
    exact = in_disc(SOURCES, POINTS[:2], times[2:]) * np.exp(-1.5 * times[2:, None])
    assert u[:, 2:] == pytest.approx(exact, rel=1e-3)
    assert not u[:, :2].any()
