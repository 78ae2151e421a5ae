"""The wave model: its equation, its convergence and its derivatives."""

from functools import reduce

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ranks import on_ranks
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from scipy.special import kv

from benchmarks.series import ball_cells, ball_series
from fem_gelfand.equations.wave import wave_form
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.line import nodal_quadrature, point_values
from fem_gelfand.forward import wave_space
from fem_gelfand.forward.harmonic import Harmonic, HarmonicModel
from fem_gelfand.forward.wave import WaveModel
from fem_gelfand.forward.wave_potential import Potential
from fem_gelfand.forward.wave_scattering import Scatterer
from fem_gelfand.forward.wave_space import WaveSpace
from fem_gelfand.problem.band import Band
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.problem.survey import Survey
from fem_gelfand.runtime.parallel import joined

FREQUENCIES = 2 + 1j * np.array([0.5, 4.0, 9.0])
BOTH = ("a", "speed")


def green(dim, p, r):
    return kv(0, p * r) / (2 * np.pi) if dim == 2 else np.exp(-p * r) / (4 * np.pi * r)


def model_of(dim, comm=MPI.COMM_SELF, top=10.0, cells=(4, 3, 2), images=("a",)):
    """Two sources and a missing pair; sensors on the prism, near it and far from it; a mean, and a slope."""
    prism = Prism(np.ones(dim), np.array([2.0, 1.7, 1.5])[:dim])
    sources = np.array([[0, 0, 0], [2.4, 1.3, 1.2]])[:, :dim]
    points = np.array([[1, 1.2, 1.2], [1, 1.3, 1.2], [1.5, 1.75, 1.3], [3, 3, 2], [2, 1.2, 1.1]])[:, :dim]
    means = sparse.csr_array(([0.5, 0.5, 1, 1, 1], ([0, 0, 1, 2, 3], range(5))))
    pairs = np.array([[0, 0], [0, 1], [0, 2], [0, 3], [1, 0], [1, 2], [1, 3]])
    heard = np.array([[s, p] for s in range(2) for p in range(5) if (s, p) != (1, 2)])
    survey = Survey(prism, sources, points, np.arange(5) == 4, heard)
    band = Band(top, FREQUENCIES, means, pairs, np.linspace(1, 2, len(pairs)))
    return WaveModel(survey, band, cells[:dim], comm, images), survey, band


def harmonic_of(dim, comm=MPI.COMM_SELF, images=BOTH):
    survey, cells = model_of(dim)[1], (4, 3, 2)[:dim]
    mine = {f: Harmonic(survey, (2, 5, 9)[f], 1 / 12, cells) for f in range(comm.rank, 3, comm.size)}
    return HarmonicModel(mine, cells, images, comm)


def any_model(kind, dim, images, comm=MPI.COMM_SELF):
    return harmonic_of(dim, comm, images) if kind == "frequency" else model_of(dim, comm, images=images)[0]


def scales(model):
    """Sizes at which each image scatters about alike."""
    sizes = [1.0 if name == "a" else 0.02 for name in model.images]
    return np.reshape(sizes, (-1, *[1] * len(model.shape))) * np.ones(model.shape)


def everything(comm):
    found, rng = [], np.random.default_rng(0)
    for model in (any_model(kind, 2, BOTH, comm) for kind in ("time", "frequency")):
        output = model.solve(5 * rng.random(model.shape) * scales(model))
        weights = rng.standard_normal((1, *output.shape))
        model.relinearise()
        found += [output, model.tangent(rng.random((1, 24))), model.adjoint(weights)]
        own = model.own(np.arange(len(output)), comm)
        assert 0 < len(own) <= 0.7 * len(output) or comm.size == 1
        found.append(joined(comm, model.rows(own, weights[0][own, None]))[joined(comm, own).argsort()])
    return np.concatenate([x.ravel() / abs(x).max() for x in found])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("p", [1.5 + 0.5j, 1.5 + 12j])
def test_field_of_a_smooth_load_converges_to_the_outgoing_wave(dim, p):
    prism, spread = Prism(np.ones(dim), np.array([2.0, 2.2, 2.1])[:dim]), 0.08
    points = np.array([prism.upper, np.r_[2.0, [1.4] * (dim - 1)]])
    exact = green(dim, p, np.linalg.norm(points - 1.5, axis=1)) * np.exp((p * spread) ** 2 / 2)
    errors = []
    for spacing in (1 / 12, 1 / 36):
        space = WaveSpace(prism, spacing, 1.5, np.zeros((2, dim), bool))
        x = grid_points([line.nodes for line in space.lines]) - 1.5
        load = np.exp(-(x**2).sum(1) / (2 * spread**2)) / (2 * np.pi * spread**2) ** (dim / 2)
        errors.append(abs(point_values(space.lines, points) @ space.free(p)(load[None])[0] / exact - 1).max())
    assert errors[1] < min(2e-4, errors[0] / 10)


def test_the_fast_solver_solves_the_ufl_form(monkeypatch):
    # One UFL space has one degree, so both are held at the outer elements'.
    degree = wave_space.OUTER_DEGREE
    monkeypatch.setattr(wave_space, "HIGHEST_DEGREE", degree)
    prism, p = Prism(np.ones(2), np.array([2.0, 1.5])), 2 + 3j
    space = WaveSpace(prism, 1 / 16, 2.0, np.zeros((2, 2), bool))
    nodes, out = grid_points([line.nodes for line in space.lines]), space.outer.breaks
    a, incident = 6 * nodes[:, 0] - 4 * nodes[:, 1] ** 2, green(2, p, np.linalg.norm(nodes, axis=1))

    axes = [np.r_[x.breaks[0] - out[:0:-1], x.breaks, x.breaks[-1] + out[1:]] for x in space.lines]
    counts = [len(x) - 1 for x in axes]
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], counts], counts, mesh.CellType.quadrilateral)
    for i, breaks in enumerate(axes):
        domain.geometry.x[:, i] = breaks[np.rint(domain.geometry.x[:, i]).astype(int)]
    pairs = fem.functionspace(domain, basix.ufl.element("Lagrange", "quadrilateral", degree, shape=(2,)))
    places = KDTree(pairs.tabulate_dof_coordinates()[:, :2]).query(nodes)[1]
    u0 = fem.Function(pairs)
    u0.x.array.view(complex)[places] = incident
    outside = [fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2)]
    for i, marker in enumerate(outside):
        marker.interpolate(lambda x, i=i: (x[i] < prism.lower[i]) | (x[i] > prism.upper[i]))
    x = ufl.SpatialCoordinate(domain)
    inside = reduce(lambda y, z: y * z, [1 - marker for marker in outside])
    dx = ufl.dx(metadata=nodal_quadrature(degree))
    left, right = ufl.system(
        wave_form(pairs, p, inside * (6 * x[0] - 4 * x[1] ** 2), inside * x[1], u0, outside, dx)
    )
    matrix = sparse.csc_array(fem.assemble_matrix(compiled(left)).to_scipy())
    exact = spsolve(matrix, fem.assemble_vector(compiled(right)).array).view(complex)[places]
    potential = Potential(BOTH, [a, nodes[:, 1]])
    for batch, is_factored in ((1, False), (4, True)):
        scatterer = Scatterer(space, p, potential.factors(p) @ potential.terms)
        assert abs(scatterer(np.tile(incident, (batch, 1)), 1e-12) - exact).max() < 1e-9 * abs(exact).max()
        assert ("_factors" in vars(scatterer)) == is_factored


@pytest.mark.parametrize(
    "dim, cells, m, omega", [(2, 400, 1.0, 12.0), (2, 400, -0.3, 3.0), (3, 100, 0.3, 3.0)]
)
def test_a_cylinder_and_a_sphere_scatter_as_their_series_say(dim, cells, m, omega):
    prism, rng = Prism(np.full(dim, -0.5), np.full(dim, 0.5)), np.random.default_rng(0)
    places = rng.standard_normal((42, dim))
    places *= np.r_[30, 1.2, [40] * 30, [0.5] * 10][:, None] / abs(places).max(1, keepdims=True)
    survey = Survey(prism, places[:2], places[2:], np.zeros(40, bool), np.zeros((0, 2), int))
    shape = (cells,) * dim
    harmonic = Harmonic(survey, omega, 1 / (40 if dim == 2 else 20), shape)
    model = HarmonicModel({0: harmonic}, shape, ("speed",), MPI.COMM_SELF)
    model.tolerance = 1e-6
    found = model.at_sensors(model.solve(m * ball_cells(prism, shape, np.zeros(dim), 0.35)))[:, 0]
    exact = ball_series(survey.sources, survey.points, 1j * omega, 0.35, (1 + m) ** -0.5)
    for sensors in (slice(30), slice(30, None)):
        errors = np.linalg.norm((found - exact)[:, sensors], axis=1)
        assert (errors < 1e-3 * np.linalg.norm(exact[:, sensors], axis=1)).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_weak_block_scatters_as_borns_integral_says(dim):
    model, survey, band = model_of(dim, top=24.0, cells=(4, 4, 4))
    a = np.zeros(model.shape)
    a[(slice(1, 3),) * dim] = 1e-4
    t, w = np.polynomial.legendre.leggauss(12)
    y = grid_points(
        [m + s / 4 * t for m, s in zip(survey.prism.centres([1] * dim), survey.prism.sides, strict=True)]
    )
    weights = 1e-4 * grid_points([s / 4 * w for s in survey.prism.sides]).prod(1)

    def waves(points):
        return green(dim, FREQUENCIES[:, None, None], np.linalg.norm(points[:, None] - y, axis=-1))

    shift = 1e-5 * np.eye(dim)[0]
    slopes = (waves(survey.points + shift) - waves(survey.points - shift)) / 2e-5
    own = band.means.toarray() @ np.where(survey.slopes[:, None], slopes, waves(survey.points))
    born = (waves(survey.sources)[:, band.pairs[:, 0]] * own[:, band.pairs[:, 1]] @ weights).T
    born *= np.exp(np.outer(band.starts, FREQUENCIES))
    assert (abs(model.solve(a).view(complex) - born).max(1) < 3e-3 * abs(born).max(1)).all()


@pytest.mark.parametrize(
    "kind, dim, images, size",
    [
        ("time", 2, ("a",), -60),
        ("time", 2, ("speed",), 20),
        ("time", 3, BOTH, 8),
        ("frequency", 2, ("speed",), 60),
        ("frequency", 2, BOTH, -20),
        ("frequency", 3, BOTH, 8),
    ],
)
def test_tangent_is_the_derivative_and_adjoint_its_transpose(kind, dim, images, size):
    model, rng = any_model(kind, dim, images), np.random.default_rng(1)
    a, *directions = rng.random((3, len(images), *model.shape)) * scales(model)
    a, directions = size * a, np.array(directions)
    output = model.solve(a)
    weights = rng.standard_normal((2, *output.shape))
    slopes, gradients = model.tangent(directions.reshape(2, -1)), model.adjoint(weights)
    assert (gradients * directions.reshape(2, -1)).sum(1) == pytest.approx(
        (weights * slopes).sum((1, 2)), 1e-7
    )
    steps = [0.1, 0.05, 0.025]
    remainders = [np.linalg.norm(model.solve(a + h * directions[1]) - output - h * slopes[1]) for h in steps]
    assert np.allclose(-np.diff(np.log2(remainders)), 2, atol=0.05)


@pytest.mark.parametrize(
    "kind, dim, images", [("time", 2, BOTH), ("time", 2, ("a",)), ("frequency", 3, BOTH)]
)
def test_rows_follow_the_coefficient_to_a_per_cent(kind, dim, images):
    model, rng = any_model(kind, dim, images), np.random.default_rng(2)
    weights = rng.standard_normal(model.solve(0 * scales(model)).shape)
    curves = np.arange(len(weights))
    for size in (0, 2, 2.5, 20, -40):
        model.solve(size * np.linspace(0, 1, np.prod(model.shape)).reshape(model.shape) * scales(model))
        assert size == 0 or model.relinearise()
        exact = model.adjoint(np.eye(len(curves))[..., None] * weights)
        errors = np.linalg.norm(model.rows(curves, weights[:, None])[:, 0] - exact, axis=1)
        assert (errors < (0.01 if size else 1e-3) * np.linalg.norm(exact, axis=1)).all()


def test_the_rows_of_fine_cells_are_whole_in_the_models_span():
    model = model_of(2, cells=(40, 30))[0]
    weights = np.random.default_rng(2).standard_normal(model.solve(np.zeros(model.shape)).shape)
    rows = model.rows(np.arange(len(weights)), weights[:, None]).sum(0).reshape(model.span.shape)
    exact = model.adjoint(weights[None]).reshape(model.shape)
    assert rows.size < exact.size / 2
    assert np.linalg.norm(model.span.cells(rows) - exact) < 1e-3 * np.linalg.norm(exact)


def test_two_ranks_agree_with_one(tmp_path):
    script = (
        "import sys, numpy as np; from mpi4py import MPI; from forward.test_wave_model import everything;"
        "np.save(sys.argv[1] + str(MPI.COMM_WORLD.rank), everything(MPI.COMM_WORLD))"
    )
    run = on_ranks(2, "-c", script, tmp_path / "all")
    assert run.returncode == 0, run.stderr
    first, second = (np.load(tmp_path / f"all{rank}.npy") for rank in range(2))
    assert np.array_equal(first, second)
    np.testing.assert_allclose(first, everything(MPI.COMM_SELF), atol=1e-6)
