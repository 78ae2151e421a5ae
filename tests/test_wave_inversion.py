"""Wave data through both stages."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks.reference import measure, score, truth
from benchmarks.series import ball_cells, cylinder_record
from fem_gelfand.problem.prism import grid_points
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.wave import wave_traces


def invert(data, cells, **options):
    return fg.invert(data, refinement=fg.Refinement(cells=cells), quiet=True, **options)


def test_the_holes_of_b_open_whatever_the_units_and_the_strength():
    data, true, length, speed = measure("B2_wave"), truth("B2_wave"), 30.0, 1500.0
    places = ("lower", "upper", "source", "points", "neumann_points")
    data = replace(
        data,
        **{name: getattr(data, name) * length for name in places},
        times=data.times * length / speed,
        pulse_width=data.pulse_width * length / speed,
        dirichlet=7 * data.dirichlet,
        neumann=7 * data.neumann / length,
        speed=speed,
        noise=None,
    )
    result = invert(data, 24, bounds=(0.0, None), fit_amplitude=True)
    assert result.converged and not result.warnings
    a = result.a * (length / speed) ** 2
    found = score(true, tuple(x / length for x in result.axes), a)
    assert found.error < 0.3 and found.integral == pytest.approx(1, abs=0.02)
    # Along the middle of the letter the three bars stand out from the two holes between them.
    cut, true_cut = a[12], true.a.reshape(24, 5, 24, 5).mean((1, 3))[12]
    assert cut[true_cut == 0].max() < 1 < cut[true_cut == 2].min()


def test_a_coefficient_that_makes_waves_grow_is_recovered():
    true = fg.letter("L", 40.0)
    data = fg.simulate(
        true, kind="wave", noise=0.01, pulse_width=0.06, times=0.01 * np.arange(600), quiet=True
    )
    assert np.abs(data.dirichlet[-1]).max() > 100 * np.abs(data.dirichlet[:220]).max()
    result = invert(data, 16, bounds=(0.0, None))
    assert result.converged and score(true, result.axes, result.a).error < 0.3


def test_a_wrong_strength_is_fitted_and_reported():
    data = measure("A2_wave")
    result = invert(
        replace(data, dirichlet=1.5 * data.dirichlet, neumann=1.5 * data.neumann), 20, bounds=(0, None)
    )
    assert result.summary["amplitude"] == pytest.approx(1.5, rel=1e-3)
    assert ["`amplitude`" in warning for warning in result.warnings] == [True]
    assert score(truth("A2_wave"), result.axes, result.a).error < 0.35


def test_a_wrong_pulse_width_is_fitted_and_reported():
    result = invert(replace(measure("A2_wave"), pulse_width=0.016), 20, bounds=(0, None))
    assert result.summary["instrument"]["log_pulse_width"]["value"] == pytest.approx(np.log(1.25), abs=0.005)
    assert ["`pulse_width`" in warning for warning in result.warnings] == [True]
    assert score(truth("A2_wave"), result.axes, result.a).error < 0.35


def test_a_survey_with_sensors_far_from_the_prism_goes_through_both_stages():
    letter, angles = fg.letter("L", 3.0), np.pi / 8 * np.arange(16)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    true = replace(letter, source=1.5 + 0.8 * circle[1::6], points=1.5 + [1.6, 1.0] * circle)
    data = fg.simulate(
        true, kind="wave", noise=0.01, pulse_width=0.11, times=0.03 * np.arange(170), quiet=True
    )
    result = invert(data, 16, bounds=(0.0, None))
    assert result.converged and result.a_convex is not None and not result.warnings
    assert score(true, result.axes, result.a).error < 0.4


def test_a_negative_ball_is_recovered_in_space():
    lower, upper, source = np.ones(3), np.full(3, 2.0), np.array([0.2, 1.2, 0.8])
    prism = fg.Coefficient(np.zeros((2, 2, 2)), lower, upper).prism
    centre = np.array([1.6, 1.4, 1.5])
    ball = np.linalg.norm(grid_points(prism.centres((20,) * 3)) - centre, axis=1) < 0.3
    true = fg.Coefficient(-3.0 * ball.reshape((20,) * 3), lower, upper)
    nodes = grid_points(prism.nodes((2,) * 3))
    points, times, comm = nodes[prism.distance(nodes) == 0], 0.04 * np.arange(1, 120), MPI.COMM_SELF
    u, _ = wave_traces(
        true, source, points, points[:0], times, 0.15, comm, Progress(comm, True), fineness=0.6
    )
    u *= 1 + 0.01 * np.random.default_rng(0).uniform(-1, 1, u.shape)
    data = fg.Measurements("wave", lower, upper, source, points, times, u, noise=0.01, pulse_width=0.15)
    result = invert(data, 8, bounds=(None, 0.0), convexification=fg.Convexification(nodes=8))
    assert result.converged
    assert score(true, result.axes, result.a_convex).error < 0.9
    assert score(true, result.axes, result.a).error < 0.55
    assert result.a.mean() == pytest.approx(true.a.mean(), rel=0.03)


@pytest.mark.parametrize("speed", [0.8, 1.25])
def test_a_cylinder_of_another_speed_is_not_taken_for_the_instrument(speed):
    centre = np.array([0.1, -0.05])
    result = invert(cylinder_record(centre, 0.25, speed, 0.08, 3, 12), 14, images=("speed",))
    true = (speed**-2 - 1) * ball_cells(result.prism, (14, 14), centre, 0.25)
    assert np.linalg.norm(result.speed**-2 - 1 - true) < 0.25 * np.linalg.norm(true)
    assert result.converged and not result.warnings
    assert "constant speed" in result.summary["convexification"]["skipped"]


def test_a_contrast_of_speed_that_is_fitted_as_a_suggests_the_speed():
    data = cylinder_record(np.zeros(2), 0.25, 0.9, 0.08, 2, 12)
    result = fg.invert(
        data, start=np.zeros((8, 8)), refinement=fg.Refinement(cells=8, max_steps=3), quiet=True
    )
    assert "--images speed" in result.warnings[-1]
