"""The forward heat problem on the ball, against closed forms and the reference data."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from ranks import on_ranks
from scipy.special import ndtr

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.fem.ball import ball
from fem_gelfand.fem.projection import project
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.simulation.heat import Discretisation, log_ratios
from fem_gelfand.simulation.stepping import Clock, RatioEquation

COMM = MPI.COMM_WORLD
QUIET = Progress(COMM, quiet=True)
SQUARE = Prism(np.array([0.2, -0.4]), np.array([1.2, 0.6]))
INSIDE = grid_points(SQUARE.centres([7, 7]))


def solve(a, clock, size=0.3, growth=0.3, radius=4.0):
    """ln ρ at INSIDE at the clock's end, for a source at the origin and a formula a(x) on the whole disk."""
    field = fem.Function(fem.functionspace(ball(SQUARE, radius, size, growth, COMM), ("DG", 2)))
    field.interpolate(lambda x: a(x[:2].T))
    with temporaries() as keep:
        equation = keep(RatioEquation(field, (SQUARE.lower + SQUARE.upper) / 2, np.zeros((1, 2))))
        rho, read = fem.Function(equation.space), Sensors(equation.space, INSIDE)
        steps = [(t, g + np.log(read(rho))) for t, g in equation.march(rho, np.zeros(2), clock)]
    levels, z = map(np.array, zip(*steps, strict=True))
    return clock.interpolate(levels, z, np.array([clock.end]))[0]


def log_ratio(coefficient, points, times, scheme):
    """z and ∂z/∂x1 for a source at the origin."""
    (found,) = log_ratios(coefficient, 0 * points[:1], points, times, scheme, COMM, QUIET)
    return found


def oscillator_error(clock, height=1.0, omega=1.0, **mesh):
    """Against Mehler's kernel, for a = height - ω²|x|²."""
    t, r2, phase = clock.end, (INSIDE**2).sum(1), 2 * omega * clock.end
    exact = height * t + np.log(phase / np.sinh(phase)) - r2 * (omega / np.tanh(phase) / 2 - 1 / (4 * t))
    return np.abs(solve(lambda x: height - omega**2 * (x**2).sum(1), clock, **mesh) - exact).max()


@pytest.mark.parametrize("value", [2.0, -3.0, 40.0])
def test_constant_coefficient_grows_like_exp_at(value):
    clock = Clock(4.0, 0.5 / 40, 0.05)
    z = solve(lambda x: np.full(len(x), value), clock, size=0.5, growth=0.6)
    assert np.abs(z - value * 4.0).max() < 1e-5


def test_error_falls_like_the_cube_of_the_time_step():
    errors = [oscillator_error(Clock(1.0, 0.1, step), size=0.1, growth=0.1) for step in (0.08, 0.04)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.4)
    assert errors[1] < 5e-4


def test_error_falls_at_least_like_the_cube_of_the_cell_size():
    errors = [oscillator_error(Clock(0.5, 0.1, 0.01), omega=2.0, size=h, growth=h) for h in (0.4, 0.1)]
    assert np.log2(errors[0] / errors[1]) / 2 > 3
    assert errors[1] < 1e-4


def test_growth_by_sixty_orders_of_magnitude_follows_mehlers_kernel():
    clock = Clock(4.0, 0.01, 0.06, tolerance=5e-6)
    assert oscillator_error(clock, height=40.0, omega=2.0, size=0.1, growth=0.05, radius=3.0) < 2e-3


@pytest.mark.parametrize(
    ("name", "setup", "bound", "slope_bound"),
    [("A2", "exact", 2e-4, 1e-3), ("A10", "mesh", 3e-4, 1e-3), ("K3d", "exact", 5e-3, 5e-2)],
)
def test_traces_match_the_reference(name, setup, bound, slope_bound):
    case = reference.case(name)
    data = fg.simulate(reference.truth(name), times=case["times"], setup=setup, quiet=True)
    x, t = data.points - data.source, data.times[:, None]
    face = data.points[:, 0] == data.upper[0]
    z_x1 = data.neumann / data.dirichlet[:, face] + x[face, 0] / (2 * t)
    assert np.abs(reference.log_ratio(data) - case["z"]).max() < bound * case["z"].max()
    assert np.abs(z_x1 - case["z_x1"]).max() < slope_bound * np.abs(case["z_x1"]).max()


@pytest.mark.parametrize(
    ("value", "end", "bound"), [(30.0, 4.0, 5e-3), (-100.0, 1.0, 1e-3), (2.0, 400.0, 1e-3)]
)
def test_high_contrast_and_long_times_agree_with_another_discretisation(value, end, bound):
    letter, times = fg.letter("B", value), np.linspace(end / 50, end, 50)
    points = np.array([[1.0, 1.0], [2.0, 1.5], [2.0, 2.0]])
    scheme = Discretisation.suited_to(letter, np.zeros((1, 2)), points, end)
    clock = replace(scheme.clock, step=0.7 * scheme.clock.step)
    other = replace(scheme, size=1.5 * scheme.size, radius=1.2 * scheme.radius, clock=clock)
    z, y = (log_ratio(letter, points, times, s)[0] for s in (scheme, other))
    assert np.abs(z - y).max() < bound
    assert np.sign(value) * z[-1].min() > 0.1


@pytest.mark.parametrize("source", [(2.99, -0.4), (4.0, 0.4), (11.0, 9.0), (11.0, 9.0, -3.0)])
def test_weak_coefficient_gives_the_born_integral_for_any_source(source):
    # To first order, ln(u/u0) is the integral of a along the Brownian bridge from source to sensor.
    dim, value, times = len(source), 1e-3, np.array([0.4, 1.0, 3.0])
    places = np.array([[3.0, -1.0, 0.0], [5.0, -0.25, 1.0], [5.0, -0.5, 0.4], [3.7, -0.25, 0.9]])
    lower, upper, *_ = points = places[:, :dim] - source
    weak = fg.Coefficient(np.full((1,) * dim, value), lower, upper)
    scheme = replace(
        Discretisation.suited_to(weak, np.zeros((1, dim)), points, 3.0), size={2: 0.05, 3: 0.15}[dim]
    )
    z = log_ratio(weak, points, times, scheme)[0]
    t, s = times[:, None], (np.arange(20000)[:, None, None, None] + 0.5) / 20000
    mean, spread = s * points, np.sqrt(2 * t[..., None] * s * (1 - s))
    born = value * t * (ndtr((upper - mean) / spread) - ndtr((lower - mean) / spread)).prod(-1).mean(0)
    assert np.abs(z - born).max() < {2: 3e-3, 3: 1e-2}[dim] * born.max()


def test_traces_scale_with_the_unit_of_length():
    def record(k):
        letter = fg.letter("T", 3 / k**2, lower=[k, 0], upper=[2 * k, k])
        return fg.simulate(letter, source=[k, 2 * k], times=k**2 * np.array([0.1, 0.3]), quiet=True)

    unit, large = record(1), record(8)
    assert large.dirichlet * 8**2 == pytest.approx(unit.dirichlet, rel=1e-4)
    assert large.neumann * 8**3 == pytest.approx(unit.neumann, rel=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_sensors_read_a_cubic_and_its_slope_exactly(dim):
    prism = Prism(np.full(dim, 3.0), np.array([4.0, 5.0, 3.5][:dim]))
    rho = fem.Function(fem.functionspace(ball(prism, 4.0, 0.5, 1.0, COMM), ("Lagrange", 3)))
    rho.interpolate(lambda x: x[0] ** 2 * x[1])
    points = grid_points(prism.nodes([3] * dim))
    x1, x2 = points.T[:2]
    assert Sensors(rho.function_space, points)(rho) == pytest.approx(x1**2 * x2)
    assert Sensors(rho.function_space, points, axis=0)(rho) == pytest.approx(2 * x1 * x2)
    with pytest.raises(ValueError, match="outside the mesh"):
        Sensors(rho.function_space, points + 10)


def test_projection_keeps_the_integral_of_a_letter():
    letter = fg.letter("E")
    a = project(letter, ball(letter.prism, 2.0, 0.1, 0.5, COMM), 3)
    assert fem.assemble_scalar(fem.form(a * ufl.dx)) == pytest.approx(letter.a.mean(), rel=3e-4)


@pytest.fixture
def cripple():
    """Make the solver of a PETSc prefix return one step of Jacobi's method as its answer."""
    options, names = PETSc.Options(), []

    def set_options(prefix):
        for name, value in ("ksp_type", "preonly"), ("pc_type", "jacobi"):
            names.append(prefix + name)
            options[prefix + name] = value

    yield set_options
    for name in names:
        del options[name]


@patch("fem_gelfand.fem.incomplete.TOLERANCE", 1e-5)
def test_a_solver_that_claims_convergence_falsely_is_replaced_and_then_caught(cripple):
    sound = oscillator_error(Clock(1.0, 0.1, 0.1))
    cripple("heat_")
    assert oscillator_error(Clock(1.0, 0.1, 0.1)) == pytest.approx(sound, abs=1e-5)
    cripple("heat_direct_")
    with pytest.raises(fg.ConvergenceError, match="residual"):
        oscillator_error(Clock(1.0, 0.1, 0.1))


@patch("fem_gelfand.fem.incomplete.TOLERANCE", 1e-9)  # The preconditioner differs with the ranks.
def coarse_traces(dim):
    letter = fg.letter("L", 5.0, dim)
    scheme = Discretisation(3.0, 0.4, 1.0, Clock(0.5, 0.1, 0.2, tolerance=1e-3))
    points, sources = grid_points(letter.prism.nodes([2] * dim)), np.array([[0, 0, 0], [2.2, 1.5, 1.4]])
    return np.array(
        [*log_ratios(letter, sources[:, :dim], points, np.array([0.1, 0.5]), scheme, COMM, QUIET)]
    )


def test_two_ranks_give_the_traces_of_one(tmp_path):
    code = (
        "import mpi4py.MPI, numpy as np, simulation.test_heat as t\n"
        f"for dim in 2, 3: np.save(f'{tmp_path}/{{dim}}-{{t.COMM.rank}}', t.coarse_traces(dim))"
    )
    run = on_ranks(2, "-c", code)
    assert run.returncode == 0, run.stderr
    for dim in (2, 3):
        alone = coarse_traces(dim)
        for rank in (0, 1):
            assert np.load(tmp_path / f"{dim}-{rank}.npy") == pytest.approx(alone, abs=1e-8)
