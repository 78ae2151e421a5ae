"""The forward wave solver and the incident wave."""

import numpy as np
import pytest
from mpi4py import MPI
from ranks import on_ranks
from scipy.integrate import quad

from benchmarks.reference import measure, truth
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.incident import incident
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.wave import wave_traces


def traces(coefficient, source, points, neumann_points, times, width, comm=MPI.COMM_SELF, fineness=1.0):
    progress = Progress(comm, quiet=True)
    return wave_traces(coefficient, source, points, neumann_points, times, width, comm, progress, fineness)


def relative(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def bump(dim, comm=MPI.COMM_SELF, fineness=1.0, end=3.5):
    """Dirichlet and Neumann traces of a smooth coefficient in an oblong prism."""
    lower, upper = np.array([1.0, -0.3, 0.2])[:dim], np.array([2.0, 0.4, 1.0])[:dim]
    profile = np.sin(np.pi * (np.arange(200 if dim == 2 else 20) + 0.5) / (200 if dim == 2 else 20)) ** 4
    a = 6 * np.prod(np.meshgrid(*[profile] * dim), axis=0)
    points = np.array([lower, upper, np.r_[upper[0], (lower + upper)[1:] / 2]])
    times = np.linspace(0.1, end, 100)
    coefficient = Coefficient(a, lower, upper)
    return np.hstack(traces(coefficient, np.zeros(dim), points, points[1:], times, 0.15, comm, fineness))


def test_traces_match_the_reference_to_the_end_of_the_record():
    data = measure("A2_wave", noise=0.0)
    u, u_x1 = traces(truth("A2_wave"), data.source, data.points, data.neumann_points, data.times, 0.02)
    assert relative(u, data.dirichlet) < 1e-4
    assert relative(u_x1, data.neumann) < 5e-4
    # An echo from the outer boundary would show behind the fronts.
    late = data.times > 4.5
    assert np.abs(u - data.dirichlet)[late].max() < 2e-6


def test_error_falls_with_the_square_of_the_step():
    coarse, fine, finest = (bump(2, fineness=f) for f in (0.5, 1, 2))
    assert np.log2(relative(coarse, fine) / relative(fine, finest)) > 1.8
    assert relative(fine, finest) < 1e-4


def test_three_dimensions_match_the_first_born_term_of_a_small_cube():
    # A faint cube far smaller than the pulse scatters like a point of strength ∫a.
    a = np.zeros((21, 21, 21))
    a[10, 10, 10] = 1.0
    sensor, times, width = np.array([[2.0, 1.25, 1.75]]), np.linspace(2.0, 4.0, 60), 0.25
    cube = Coefficient(a, np.ones(3), np.full(3, 2.0))
    u, _ = traces(cube, np.zeros(3), sensor, sensor, times, width, fineness=0.5)
    there, back = np.sqrt(3) * 1.5, np.linalg.norm(sensor - 1.5)
    born = incident(3, there + back, times, width) * (there + back) / (4 * np.pi * there * back) / 21**3
    assert relative(u[:, 0] - incident(3, np.linalg.norm(sensor), times, width), born) < 0.02


@pytest.mark.parametrize("dim", [2, 3])
def test_slope_of_the_incident_wave_is_its_derivative(dim):
    t, r, h = np.linspace(0.8, 3, 200), np.array(1.0), 1e-5
    difference = (incident(dim, r + h, t, 0.05) - incident(dim, r - h, t, 0.05)) / (2 * h)
    assert relative(incident(dim, r, t, 0.05, slope=True), difference) < 1e-6


@pytest.mark.parametrize("t", [0.9, 1.0, 1.1, 2.5])
def test_incident_wave_in_the_plane_is_a_line_of_sources_in_space(t):
    def point(z):
        return float(incident(3, np.hypot(1.0, z), np.array(t), 0.05))

    line = 2 * quad(point, 0, 4, points=[np.sqrt(max(t**2 - 1, 0))], limit=200)[0]
    assert incident(2, np.array(1.0), np.array(t), 0.05) == pytest.approx(line, rel=1e-7)


def test_a_pulse_too_narrow_to_fit_is_refused_with_one_that_fits():
    cube = Coefficient(np.ones((2, 2, 2)), np.ones(3), np.full(3, 2.0))
    corner = np.full((1, 3), 2.0)
    with pytest.raises(InputError, match=r"pulse_width of 0\.0[12]\d* or more"):
        traces(cube, np.zeros(3), corner, corner, np.array([4.0, 8.0]), 0.005)


def test_two_ranks_agree_with_one(tmp_path):
    script = (
        "import sys, numpy as np; from mpi4py import MPI; from simulation.test_wave_forward import bump;"
        "u = bump(2, MPI.COMM_WORLD, 0.5); np.save(sys.argv[1] + str(MPI.COMM_WORLD.rank), u)"
    )
    run = on_ranks(2, "-c", script, tmp_path / "u")
    assert run.returncode == 0, run.stderr
    one = bump(2, fineness=0.5)
    for rank in range(2):
        assert relative(np.load(tmp_path / f"u{rank}.npy"), one) < 1e-12
