"""The integral equation for the ratio, against the finite elements of the same problem."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from ranks import on_ranks
from scipy.integrate import quad
from scipy.stats import norm

import fem_gelfand as fg
from fem_gelfand.problem.prism import grid_points
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.bridge import bridge_log_ratio
from fem_gelfand.simulation.heat import Discretisation, log_ratio

SELF = MPI.COMM_SELF
SIGNED = fg.Coefficient([[12.0, 0, -9], [0, -20, 6]], [0.1, -0.3], [1.35, 0.5])
POINTS = np.array([[0.1, 0.1], [0.6, 0.5], [-0.4, 1.2], [1.35, -0.1]])


def bridge(coefficient, times=(0.02, 0.3, 2.0), comm=SELF, fineness=1):
    return bridge_log_ratio(coefficient, POINTS, POINTS[-1:], np.array(times), comm, fineness)


@pytest.mark.parametrize(("shift", "end"), [(0, 200.0), (15, 30.0)])
def test_it_agrees_with_the_equation_in_ufl(shift, end):
    moved = replace(SIGNED, lower=SIGNED.lower + shift, upper=SIGNED.upper + shift)
    points, times = POINTS + shift, end * np.array([0.01, 0.15, 1])
    scheme = replace(Discretisation.suited_to(moved, end, 1.0), size=0.08)
    z, z_x1 = log_ratio(moved, points, times, scheme, SELF, Progress(SELF, quiet=True))
    found, slope = bridge_log_ratio(moved, points, points[-1:], times, SELF)
    assert abs(found - z).max() < 2e-3 * abs(z).max()
    assert abs(slope - z_x1[:, -1:]).max() < 2e-2 * abs(z_x1[:, -1]).max()


def test_the_slope_where_a_weak_coefficient_jumps_is_its_born_integral():
    lower, upper, x, t = np.ones(2), np.full(2, 2.0), np.array([[2, 1.3]]), 3.0

    def integrand(root):
        theta = 1 - root**2
        path = norm(theta * x[0], np.sqrt(2 * t * theta) * root)
        across, along = path.pdf(lower) - path.pdf(upper), path.cdf(upper) - path.cdf(lower)
        return 2 * root * t * theta * across[0] * along[1]

    slope = bridge_log_ratio(fg.Coefficient([[1e-5]], lower, upper), x, x, np.array([t]), SELF)[1]
    assert slope.item() == pytest.approx(1e-5 * quad(integrand, 0, 1)[0], rel=2e-4)


def test_error_falls_at_least_like_the_square_of_the_fineness():
    coarse, fine, finest = (bridge(SIGNED, fineness=f)[0] for f in (0.5, 1, 1.5))
    assert abs(coarse - finest).max() > 4 * abs(fine - finest).max()
    assert abs(fine - finest).max() < 3e-4 * abs(finest).max()


def test_scattered_sensors_read_what_a_grid_of_them_does():
    letter, times = fg.letter("L", 5.0, 3), np.array([0.1, 1.0])
    points = np.random.default_rng(0).uniform(0.5, 2.5, (7, 3))
    scattered, grid = (
        bridge_log_ratio(letter, p, p[:0], times, SELF)[0] for p in (points, grid_points(points.T))
    )
    assert scattered == pytest.approx(grid[:, :: 7**2 + 7 + 1], abs=1e-5)


@pytest.mark.parametrize("value", [-100.0, -30.0, 10.0])
def test_a_strong_coefficient_is_left_to_the_mesh(value):
    assert bridge(replace(SIGNED, a=np.full((1, 1), value))) is None


def test_two_ranks_give_the_ratio_of_one(tmp_path):
    code = (
        "from mpi4py import MPI; import numpy as np, simulation.test_bridge as t; comm = MPI.COMM_WORLD\n"
        f"np.save(f'{tmp_path}/{{comm.rank}}', np.hstack(t.bridge(t.SIGNED, comm=comm, fineness=0.5)))"
    )
    run = on_ranks(2, "-c", code)
    assert run.returncode == 0, run.stderr
    for rank in (0, 1):
        assert np.load(tmp_path / f"{rank}.npy") == pytest.approx(np.hstack(bridge(SIGNED, fineness=0.5)))
