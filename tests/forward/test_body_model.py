"""The field in a body against closed forms, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from bodies import LEAKAGE, POINTS, SOURCES, geometry, in_cube, in_disc, planned
from dolfinx import mesh
from mpi4py import MPI

from fem_gelfand import ConvergenceError
from fem_gelfand.forward.body import BodyModel
from fem_gelfand.forward.body_derivative import contour
from fem_gelfand.forward.body_empty import Empty, curves
from fem_gelfand.problem.prism import Prism

TIMES = np.geomspace(0.05, 1, 12)
PAIRS = np.array([[0, 0], [0, 2], [2, 0], [2, 2]])


def error(u, exact):
    return (abs(u - exact).max(1) / exact.max(1)).max()


def in_unit_cube(body, dim, degree):
    sources, points = np.array([[0.2, 0.1, 0.3]])[:, :dim], np.array([[1, 0.3, 0.6], [0.6, 1, 0.2]])[:, :dim]
    found = planned(body, sources, points, Prism(np.zeros(dim), np.ones(dim)))
    return error(curves(found.diffusion(degree), TIMES), in_cube(sources, points, TIMES))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_curves_converge_to_the_series_in_a_square(shape):
    meshes = (mesh.create_unit_square(MPI.COMM_SELF, n, n, mesh.to_type(shape)) for n in (10, 20))
    coarse, fine = (in_unit_cube(x, 2, 2) for x in meshes)
    assert fine < 1e-4 and coarse / fine > 2**3


def test_curves_match_the_series_in_a_cube():
    assert in_unit_cube(mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4), 3, 3) < 3e-3


def test_the_empty_curves_match_the_series_in_a_disc(tmp_path):
    found = planned(geometry(tmp_path), scale=2.5)
    empty = Empty(found, np.ones((3, 3), bool))
    u0 = np.exp(empty(TIMES * found.unit)) / found.body.length**2
    assert error(u0, in_disc(SOURCES, POINTS, TIMES)) < 1e-4
    assert 1e-7 < empty.errors.max() < 1e-4
    beyond = np.exp(empty(np.array([1e-4, 1.2]) * found.unit)) / found.body.length**2
    assert beyond[:, 0].max() < 1e-100
    assert beyond[:, 1:] == pytest.approx(in_disc(SOURCES, POINTS, np.array([1.2])), rel=0.01)


@pytest.mark.parametrize("ratio", [2, 100, 5000])
def test_the_contour_inverts_the_laplace_transform(ratio):
    s, w = contour(1.0, ratio)
    t, rates = np.geomspace(1, ratio, 30)[:, None], np.r_[0, np.geomspace(1e-5, 1e4, 50)]
    assert ((w * np.exp(t * s)) @ (1 / (s[:, None] + rates))).real == pytest.approx(
        np.exp(-t * rates), abs=1e-7
    )


@pytest.fixture(scope="module")
def model():
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [10, 10])
    found = planned(square)
    model = BodyModel(found, 2, np.ones((5, 4), bool), PAIRS, np.array([0.0, 0.0, 0.03, 0.0]))
    yield model
    model.destroy()


def test_a_constant_coefficient_grows_like_exp_at(model):
    t = np.linspace(0.05, 0.25, 9)
    z = model.solve(np.full(model.shape, -7.0)) @ model.interpolation(t).T
    assert z == pytest.approx(np.tile(-7 * t, (len(PAIRS), 1)), abs=2e-3)


def test_the_tangent_passes_the_taylor_test_and_the_adjoint_and_rows_are_its_transpose(model):
    rng = np.random.default_rng(0)
    a, direction = 20 * rng.standard_normal((2, *model.shape))
    moved = [model.solve(a + h * direction) for h in (1e-2, 1e-3)]
    z, tangent = model.solve(a), model.tangent(direction.reshape(1, -1))[0]
    large, small = (np.linalg.norm(x - z - h * tangent) for x, h in zip(moved, (1e-2, 1e-3), strict=True))
    assert large / small == pytest.approx(100, rel=0.05)

    weights = rng.standard_normal(z.shape)
    gradient = model.adjoint(weights[None])[0]
    assert gradient @ direction.ravel() == pytest.approx((weights * tangent).sum(), rel=1e-9)
    assert model.relinearise()
    model.solve(0 * a)
    rows = model.rows(np.arange(len(PAIRS)), weights[:, None])
    assert rows.sum((0, 1)) == pytest.approx(gradient, abs=1e-3 * abs(gradient).max())


def test_the_rows_by_the_diffusivity_add_up_to_a_faster_clock_with_less_leakage():
    found = planned(
        mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [10, 10]), SOURCES / 2, -POINTS[:1]
    )
    model, h = BodyModel(found, 3, np.ones((50, 50), bool), PAIRS[:1] + [2, 0], np.zeros(1)), 1e-4
    t = np.array([0.03, 0.06, 0.2])
    rows = model.by_diffusivity()(np.arange(1), model.interpolation(t)[None])
    model.destroy()
    faster = replace(found, leakage=found.leakage / (1 + h))
    change = np.log(curves(faster.diffusion(3), t * (1 + h)) / curves(found.diffusion(3), t))
    assert rows[0].sum(1) == pytest.approx(change[2, :, 0] / h, abs=0.05)


def test_a_coefficient_that_cannot_be_followed_says_so_and_does_no_harm(model):
    with pytest.raises(ConvergenceError, match="grows too fast"):
        model.solve(np.full(model.shape, 1e4 * LEAKAGE))
    assert np.isfinite(model.solve(np.full(model.shape, -1e4))).all()
    assert abs(model.solve(np.zeros(model.shape))).max() < 1e-9
