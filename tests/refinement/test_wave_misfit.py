"""The wave misfit: its model, its weights and its derivative."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from ranks import on_ranks
from scipy.special import kv

from benchmarks.reference import measure, truth
from fem_gelfand.instrument.wave_record import scattered_record
from fem_gelfand.models.wave import WaveModel
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.refinement.wave import wave_misfits
from fem_gelfand.runtime.progress import Progress


def misfits(data, n, comm=MPI.COMM_SELF):
    return wave_misfits(
        scattered_record(data),
        data.prism.dimensionless(data.source),
        (n, n),
        comm,
        Progress(comm, quiet=True),
    )


def letter(n):
    return truth("A2_wave").a.reshape(n, 120 // n, n, 120 // n).mean((1, 3))


def linearised(comm):
    """Quantities that do not depend on the signs of the modes."""
    (misfit,) = misfits(measure("A2_wave"), 8, comm)
    modes, jacobian = misfit.residual(letter(8)).modes, misfit.linearise(1.0).jacobian
    return np.vstack([jacobian.T @ modes, jacobian.T @ jacobian])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("p", [1.5 + 0.5j, 1.5 + 12j])
def test_field_of_a_smooth_load_converges_to_the_outgoing_wave(dim, p):
    prism, spread = Prism(np.ones(dim), np.array([2.0, 2.2, 2.1])[:dim]), 0.08
    points = np.array([prism.upper, np.r_[2.0, [1.4] * (dim - 1)]])
    r = np.linalg.norm(points - 1.5, axis=1)
    exact = (kv(0, p * r) / (2 * np.pi) if dim == 2 else np.exp(-p * r) / (4 * np.pi * r)) * np.exp(
        (p * spread) ** 2 / 2
    )
    errors = []
    for spacing in (1 / 12, 1 / 36):
        model = WaveModel(prism, (2,) * dim, spacing, 1.5, slopes=False)
        x = grid_points([line.nodes for line in model.lines]) - 1.5
        load = np.exp(-(x**2).sum(1) / (2 * spread**2)) / (2 * np.pi * spread**2) ** (dim / 2)
        field = model.respond(p, np.zeros(model.shape), load.reshape(model.shape), 1e-10)
        errors.append(np.abs(model.receivers(points, False) @ field.ravel() / exact - 1).max())
    assert errors[1] < min(2e-4, errors[0] / 10)


@pytest.mark.parametrize("floor, gaps", [(0.0, False), (0.003, False), (0.0, True)])
def test_true_coefficient_leaves_noise_of_variance_one(floor, gaps):
    data = measure("A2_wave", 0.05, floor=floor)
    if gaps:
        holed = np.where(np.random.default_rng(7).random(data.dirichlet.shape) < 0.1, np.nan, data.dirichlet)
        holed[:, 3], holed[500:540, 40] = np.nan, np.nan
        data = replace(data, dirichlet=holed, noise=None)
    low = misfits(data, 30)[0]
    assert 0.4 < np.mean(low.residual(letter(30)).modes ** 2) < 1.3
    assert np.mean(low.residual(0.9 * letter(30)).modes ** 2) > 10


@pytest.mark.parametrize("scale", [1, -10])
def test_taylor_remainder_is_of_second_order(scale, monkeypatch):
    monkeypatch.setattr("fem_gelfand.refinement.wave.JACOBIAN_TOLERANCE", 1e-8)
    (misfit,) = misfits(measure("A2_wave"), 10)
    a, direction = scale * letter(10), np.random.default_rng(0).random((10, 10))
    modes, slope = misfit.residual(a).modes, misfit.linearise(1.0).jacobian @ direction.ravel()
    steps = [0.1, 0.05, 0.025]
    remainders = [np.linalg.norm(misfit.residual(a + h * direction).modes - modes + h * slope) for h in steps]
    assert np.allclose(-np.diff(np.log2(remainders)), 2, atol=0.05)


def test_jacobian_as_shipped_matches_a_difference_quotient():
    misfit = misfits(measure("A2_wave"), 24)[-1]
    a, direction = letter(24), np.random.default_rng(0).standard_normal((24, 24))
    quotient = (
        misfit.residual(a - 0.01 * direction).modes - misfit.residual(a + 0.01 * direction).modes
    ) / 0.02
    misfit.residual(a)
    slope = misfit.linearise(1.0).jacobian @ direction.ravel()
    assert np.linalg.norm(slope - quotient) < 1e-3 * np.linalg.norm(quotient)


@pytest.mark.parametrize("dim", [2, 3])
def test_sensitivity_is_the_transpose_of_the_tangent_solve(dim):
    rng, p, cells = np.random.default_rng(1), 2 + 3j, (4, 3, 2)[:dim]
    prism = Prism(np.ones(dim), np.array([2.0, 1.7, 1.5])[:dim])
    model = WaveModel(prism, cells, 1 / 8, 2.0, slopes=True)
    a, direction, weights = model.nodal(8 * rng.random(cells)), rng.standard_normal(cells), rng.random(2)
    receivers = model.receivers(np.array([prism.upper, np.r_[2.0, [1.2] * (dim - 1)]]), slope=True)
    field = model.incident(p, 0.05, 0.0)
    tangent = receivers @ model.respond(p, a, model.nodal(direction) * field, 1e-11).ravel()
    adjoint = weights @ model.sensitivity(p, a, field, receivers, 1e-11)
    assert adjoint @ direction.ravel() == pytest.approx(weights @ tangent, rel=1e-7)


def test_two_ranks_agree_with_one(tmp_path):
    script = (
        "import sys, numpy as np; from mpi4py import MPI; from refinement.test_wave_misfit import linearised;"
        "np.save(sys.argv[1] + str(MPI.COMM_WORLD.rank), linearised(MPI.COMM_WORLD))"
    )
    run = on_ranks(2, "-c", script, tmp_path / "j")
    assert run.returncode == 0, run.stderr
    first, second = (np.load(tmp_path / f"j{rank}.npy") for rank in range(2))
    assert np.array_equal(first, second)
    assert np.abs(first - linearised(MPI.COMM_SELF)).max() < 1e-7 * np.abs(first).max()
