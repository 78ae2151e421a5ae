"""The integral equation for the ratio, and the finite elements against it."""

from dataclasses import replace

import numpy as np
import pytest
from bridge import bridge_log_ratio, simulate
from scipy.integrate import quad
from scipy.stats import norm

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.problem.prism import grid_points

SIGNED = fg.Coefficient([[12.0, 0, -9], [0, -20, 6]], [0.1, -0.3], [1.35, 0.5])
POINTS = np.array([[0.1, 0.1], [0.6, 0.5], [-0.4, 1.2], [1.35, -0.1]])


def bridge(coefficient, fineness=1):
    return bridge_log_ratio(coefficient, POINTS, POINTS[-1:], np.array([0.02, 0.3, 2.0]), fineness)


def test_it_matches_the_reference():
    found, exact = (
        simulate(reference.truth("A10"), times=reference.case("A10")["times"]),
        reference.case("A10"),
    )
    assert abs(np.log(found.dirichlet / reference.field(exact, found.times))).max() < 5e-5 * exact["z"].max()


@pytest.mark.parametrize(("shift", "end"), [(0, 200.0), (15, 30.0)])
def test_the_ball_agrees_with_it_for_both_signs_at_long_times_and_far_from_the_source(shift, end):
    moved = replace(SIGNED, lower=SIGNED.lower + shift, upper=SIGNED.upper + shift)
    points, t = POINTS + shift, end * np.array([[0.01], [0.15], [1]])
    data = fg.simulate(moved, source=[0, 0], points=points, times=t[:, 0], quiet=True)
    z = np.log(4 * np.pi * t * data.dirichlet) + (points**2).sum(1) / (4 * t)
    z_x1 = data.neumann / data.dirichlet[:, -1:] + points[-1, 0] / (2 * t)
    found, slope = bridge_log_ratio(moved, points, points[-1:], t[:, 0])
    assert abs(found - z).max() < 2e-3 * abs(z).max()
    assert abs(slope - z_x1).max() < 2e-2 * abs(z_x1).max()


def test_the_slope_where_a_weak_coefficient_jumps_is_its_born_integral():
    lower, upper, x, t = np.ones(2), np.full(2, 2.0), np.array([[2, 1.3]]), 3.0

    def integrand(root):
        theta = 1 - root**2
        path = norm(theta * x[0], np.sqrt(2 * t * theta) * root)
        across, along = path.pdf(lower) - path.pdf(upper), path.cdf(upper) - path.cdf(lower)
        return 2 * root * t * theta * across[0] * along[1]

    slope = bridge_log_ratio(fg.Coefficient([[1e-5]], lower, upper), x, x, np.array([t]))[1]
    assert slope.item() == pytest.approx(1e-5 * quad(integrand, 0, 1)[0], rel=2e-4)


def test_error_falls_at_least_like_the_square_of_the_fineness():
    coarse, fine, finest = (bridge(SIGNED, fineness=f)[0] for f in (0.5, 1, 1.5))
    assert abs(coarse - finest).max() > 4 * abs(fine - finest).max()
    assert abs(fine - finest).max() < 3e-4 * abs(finest).max()


def test_scattered_sensors_read_what_a_grid_of_them_does():
    letter, times = fg.letter("L", 5.0, 3), np.array([0.1, 1.0])
    points = np.random.default_rng(0).uniform(0.5, 2.5, (7, 3))
    scattered, grid = (bridge_log_ratio(letter, p, p[:0], times)[0] for p in (points, grid_points(points.T)))
    assert scattered == pytest.approx(grid[:, :: 7**2 + 7 + 1], abs=1e-5)


@pytest.mark.parametrize("value", [-100.0, -30.0, 10.0])
def test_a_strong_coefficient_is_refused(value):
    with pytest.raises(ValueError, match="too strong"):
        bridge(replace(SIGNED, a=np.full((1, 1), value)))
