"""The field in a body against closed forms, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from bodies import LAYERS, LEAKAGE, POINTS, SOURCES, geometry, in_cube, in_disc, planned, spectrum_in_layers
from dolfinx import mesh
from mpi4py import MPI

from fem_gelfand import ConvergenceError, InputError
from fem_gelfand.forward import body_plan
from fem_gelfand.forward.body import IMAGES, BodyModel
from fem_gelfand.forward.body_empty import Empty, empty_spectra
from fem_gelfand.forward.body_plan import Medium
from fem_gelfand.forward.body_sampling import contour
from fem_gelfand.problem.prism import Prism

TIMES = np.geomspace(0.05, 1, 12)
PAIRS = np.array([[0, 0], [0, 2], [2, 0], [2, 2]])


def error(u, exact):
    return (abs(u - exact).max(1) / exact.max(1)).max()


def curves(found, degree, times):
    diffusion = found.diffusion(degree)
    diffusion.factorise(*found.coefficients())
    u = diffusion.curves(times)
    diffusion.destroy()
    return u


def in_unit_cube(body, dim, degree):
    sources, points = np.array([[0.2, 0.1, 0.3]])[:, :dim], np.array([[1, 0.3, 0.6], [0.6, 1, 0.2]])[:, :dim]
    found = planned(body, sources, points, Prism(np.zeros(dim), np.ones(dim)))
    return error(curves(found, degree, TIMES), in_cube(sources, points, TIMES))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_curves_converge_to_the_series_in_a_square(shape):
    meshes = (mesh.create_unit_square(MPI.COMM_SELF, n, n, mesh.to_type(shape)) for n in (10, 20))
    coarse, fine = (in_unit_cube(x, 2, 2) for x in meshes)
    assert fine < 1e-4 and coarse / fine > 2**3


def test_curves_match_the_series_in_a_cube():
    assert in_unit_cube(mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4), 3, 3) < 3e-3


def test_the_empty_curves_match_the_series_in_a_disc(tmp_path):
    found = planned(geometry(tmp_path), scale=2.5)
    empty = Empty(found)
    u0 = np.exp(empty(TIMES * found.unit)) / found.body.length**2
    assert error(u0, in_disc(SOURCES, POINTS, TIMES)) < 1e-4
    assert 1e-7 < empty.accuracies[-1].errors.max() < 1e-3
    beyond = np.exp(empty(np.array([1e-4, 1.2]) * found.unit)) / found.body.length**2
    assert beyond[:, 0].max() < 1e-100
    assert beyond[:, 1:] == pytest.approx(in_disc(SOURCES, POINTS, np.array([1.2])), rel=0.01)


@pytest.mark.parametrize("ratio", [2, 100, 5000])
def test_the_contour_inverts_the_laplace_transform(ratio):
    s, w = contour(1.0, ratio, 1e-9)
    t, rates = np.geomspace(1, ratio, 30)[:, None], np.r_[0, np.geomspace(1e-5, 1e4, 50)]
    assert ((w * np.exp(t * s)) @ (1 / (s[:, None] + rates))).real == pytest.approx(
        np.exp(-t * rates), abs=1e-7
    )


def test_spectra_match_the_series_in_two_layers(tmp_path):
    medium, frequencies = Medium([0.5, 2.0], [-6.0, -1.0], LEAKAGE, np.array([7, 4])), np.array([0, 1, 4.0])
    found = planned(geometry(tmp_path, LAYERS), scale=2, medium=medium, frequencies=frequencies)
    spectra, accuracies = empty_spectra(found)
    for u, f in zip(spectra.swapaxes(0, 1) / found.usual[0], frequencies, strict=True):
        exact = spectrum_in_layers(SOURCES, POINTS, 2j * np.pi * f, (2.0, 0.5), (-1.0, -6.0))
        assert u == pytest.approx(exact, rel=1e-3)
    assert accuracies[-1].errors.max() < 1e-3


@pytest.mark.parametrize(
    ("text", "medium", "cause"),
    [
        (LAYERS, Medium(1.0, 0.0, 1.0, np.array([4, 5])), r"group 5, .* 4 \(core\), 7 \(shell\)"),
        ("Disk(1) = {0, 0, 0, 1};", Medium(1.0, 0.0, 1.0, np.array([4])), "no physical groups"),
        (LAYERS, Medium([1.0], 0.0, 1.0, np.array([4])), "lacks its physical group 7"),
    ],
)
def test_regions_must_be_those_of_the_body(tmp_path, text, medium, cause):
    with pytest.raises(InputError, match=cause):
        planned(geometry(tmp_path, text), scale=4, medium=medium)


def halves(count=10):
    """A square whose right half is another region."""
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [count, count])
    cells = np.arange(2 * count**2, dtype=np.int32)
    labels = 1 + (mesh.compute_midpoints(square, 2, cells)[:, 0] > 0).astype(np.int32)
    return square, mesh.meshtags(square, 2, cells, labels)


UNEVEN = Medium(np.array([1.0, 1.5]), np.array([-1.0, -3.0]), LEAKAGE, np.array([1, 2]))


@pytest.fixture(scope="module", params=["time", "frequency"])
def model(request):
    in_time = request.param == "time"
    found = planned(halves(), medium=UNEVEN, frequencies=None if in_time else np.array([0, 1.0]))
    onsets = np.array([0.0, 0.0, 0.03, 0.0]) if in_time else None
    model = BodyModel(found, 2, np.ones((5, 4), bool), PAIRS, onsets, IMAGES)
    yield model
    model.destroy()


def test_constant_images_act_like_another_medium():
    found = planned(halves(), medium=UNEVEN)
    model, t = (
        BodyModel(found, 2, np.ones((5, 4), bool), PAIRS, np.zeros(4), IMAGES),
        np.linspace(0.05, 0.25, 9),
    )
    z = model.solve(np.stack([np.full((5, 4), -7.0), np.full((5, 4), np.log(1.2))]))
    model.destroy()
    other = found.with_medium(replace(UNEVEN, diffusivity=1.2 * UNEVEN.diffusivity))
    ratio = curves(other, 2, 1.2 * t) / curves(found, 2, t)
    assert z @ model.sampling.interpolation(t).T == pytest.approx(
        np.log(ratio[PAIRS[:, 0], :, PAIRS[:, 1]]) - 7 * t, abs=3e-3
    )


@pytest.mark.parametrize("image", [0, 1])
def test_the_tangent_passes_the_taylor_test_and_the_adjoint_and_rows_are_its_transpose(model, image):
    rng = np.random.default_rng(0)
    m, direction = rng.standard_normal((2, 2, *model.shape)) * np.reshape([5, 0.2], (2, 1, 1))
    direction[1 - image] = 0
    moved = [model.solve(m + h * direction) for h in (3e-2, 3e-3)]
    z, tangent = model.solve(m), model.tangent(direction.reshape(1, -1))[0]
    large, small = (np.linalg.norm(x - z - h * tangent) for x, h in zip(moved, (3e-2, 3e-3), strict=True))
    assert large / small == pytest.approx(100, rel=0.05)

    weights = rng.standard_normal(z.shape)
    gradient = model.adjoint(weights[None])[0]
    assert gradient @ direction.ravel() == pytest.approx((weights * tangent).sum(), rel=1e-9)
    assert model.relinearise()
    model.solve(0 * m)
    rows = model.rows(np.arange(len(PAIRS)), weights[:, None]).sum((0, 1)).reshape(2, -1)[image]
    gradient = gradient.reshape(2, -1)[image]
    assert rows == pytest.approx(gradient, abs=0.05 * abs(gradient).max())


def test_the_derivatives_by_the_regions_pass_the_taylor_test(model):
    m, change = np.random.default_rng(0).uniform(0, 0.3, (2, *model.shape)), np.array([[0.3, -0.5], [2, 1.0]])
    z, tangent = model.solve(m), np.tensordot(model.by_medium(), change)
    unit, remainders = UNEVEN.diffusivity.mean() / 4, []
    for h in 1e-2, 1e-3:
        D, b = UNEVEN.diffusivity * np.exp(h * change[0]), UNEVEN.background + h * unit * change[1]
        model.move(replace(UNEVEN, diffusivity=D, background=b))
        remainders.append(np.linalg.norm(model.solve(m) - z - h * tangent))
    model.move(UNEVEN)
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.05)


def test_the_derivative_holds_from_the_onset_in_the_shadow_of_a_hole(tmp_path):
    hole = """Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.4};
    BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"""
    found = planned(geometry(tmp_path, hole), scale=2)
    found = replace(found, layout=replace(found.layout, times=(0.005, 1.0)))
    model = BodyModel(
        found, 3, np.ones((2, 2), bool), PAIRS, Empty(found).accuracies[0].onsets[tuple(PAIRS.T)]
    )
    by_background = model.by_medium()[..., 1, 0]
    model.destroy()
    assert by_background == pytest.approx(model.sampling.times[model.sampling.read_at], rel=0.25)


def test_a_huge_mesh_takes_linear_elements_and_the_means_over_cells(monkeypatch):
    monkeypatch.setitem(body_plan.UNKNOWNS, 2, 2000)
    monkeypatch.setattr("fem_gelfand.forward.body.ROW_BYTES", 0)
    sources, points = np.array([[0.2, 0.1]]), np.array([[1, 0.3], [0.6, 1]])
    found = planned(
        mesh.create_unit_square(MPI.COMM_SELF, 36, 36), sources, points, Prism(np.zeros(2), np.ones(2))
    )
    empty = Empty(found)
    missed = error(np.exp(empty(TIMES)), in_cube(sources, points, TIMES))
    assert found.model_degree == 1 and missed < 3 * empty.accuracies[0].errors.max() < 0.02

    onsets = empty.accuracies[0].onsets[0]
    model = BodyModel(found, 1, np.ones((12, 12), bool), np.array([[0, 0], [0, 1]]), onsets, IMAGES)
    weights = np.ones((2, len(model.sampling.times)))
    rows, gradient = model.rows(np.arange(2), weights[:, None]).sum((0, 1)), model.adjoint(weights[None])[0]
    model.destroy()
    assert len(model._row_weights) == 144
    assert (
        np.linalg.norm((rows - gradient).reshape(2, -1), axis=1)
        < 0.2 * np.linalg.norm(gradient.reshape(2, -1), axis=1)
    ).all()


def test_images_that_cannot_be_followed_say_so_and_do_no_harm(model):
    for values in [1e4 * LEAKAGE, 0], [0, 1e4]:
        with pytest.raises(ConvergenceError, match="to be followed"):
            model.solve(np.multiply.outer(values, np.ones(model.shape)))
    assert np.isfinite(model.solve(np.multiply.outer([-1e4, -3], np.ones(model.shape)))).all()
    assert abs(model.solve(np.zeros((2, *model.shape)))).max() < 1e-9
