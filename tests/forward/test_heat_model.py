from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from benchmarks import reference
from fem_gelfand.fem.line import kronecker, nodal_quadrature
from fem_gelfand.forward.heat import HeatModel
from fem_gelfand.forward.ratio import RatioStepper, ratio_form
from fem_gelfand.forward.ratio_space import Clock, RatioSpace, Resolution
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.problem.survey import Survey

SELF = MPI.COMM_SELF


@pytest.fixture(scope="module", params=[2, 3])
def small(request):
    """Two sources, sensors on the prism and off it, one slope and one missing pair, on 6 cells a side."""
    dim = request.param
    prism = Prism(np.array([1.0, -0.2, 0.3])[:dim], np.array([2.2, 0.7, 1.2])[:dim])
    points = np.array([[1.0, 0.1, 0.5], [1.5, 0.7, 1.0], [2.6, 1.0, 0.6], [2.2, 0.3, 0.9]])[:, :dim]
    sources = np.array([[0.0, 0.0, 0.0], [1.6, 1.1, 0.8]])[:, :dim]
    pairs = np.delete(grid_points([np.arange(2), np.arange(4)]), 5, axis=0)
    survey = Survey(prism, sources, points, np.arange(4) == 3, pairs)
    model = HeatModel(survey, (6,) * dim, Clock(2.0, 0.02, 0, 3), Resolution(5 - dim, 3, 3), SELF)
    yield model
    model.destroy()


def test_tangent_passes_a_taylor_test(small):
    a, direction = np.random.default_rng(0).uniform(0, 3, (2, *small.shape))
    base, slope = small.solve(a), small.tangent(direction.reshape(1, -1))[0]
    remainders = [np.linalg.norm(small.solve(a + h * direction) - base - h * slope) for h in (0.04, 0.02)]
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.03)


def test_adjoint_passes_a_dot_product_test(small):
    rng = np.random.default_rng(1)
    output = small.solve(rng.uniform(0, 3, small.shape))
    directions, weights = (
        rng.standard_normal((2, np.prod(small.shape))),
        rng.standard_normal((2, *output.shape)),
    )
    forward = np.einsum("ack,bck->ab", weights, small.tangent(directions))
    np.testing.assert_allclose(small.adjoint(weights) @ directions.T, forward, rtol=1e-6)


def sums_over_time(output):
    """Weights (curves, curves, K) that each pick one curve."""
    return np.eye(len(output))[..., None] * np.ones(output.shape[1])


def test_rows_are_the_jacobian_at_zero(small):
    output = small.solve(np.zeros(small.shape))
    true = small.adjoint(sums_over_time(output))
    rows = small.rows(np.arange(len(output)), np.ones((len(output), 1, output.shape[1])))[:, 0]
    rows = small.span.cells(rows.reshape(-1, *small.span.shape)).reshape(true.shape)
    assert (np.linalg.norm(rows - true, axis=1) < 0.05 * np.linalg.norm(true, axis=1)).all()


def test_the_model_sees_nothing_of_fine_cells_but_their_span(small):
    cells = (14,) * len(small.shape)
    fine = HeatModel(small._survey, cells, small._clock, small._resolution, SELF)
    a = np.random.default_rng(0).uniform(0, 3, cells)
    output, seen = fine.solve(a), fine.span.cells(fine.span.coordinates(a))
    assert fine.span.size < a.size / 1.5 and np.linalg.norm(seen - a) > 0.2 * np.linalg.norm(a)
    np.testing.assert_allclose(fine.solve(seen), output, atol=1e-8 * abs(output).max())
    fine.solve(0 * a)
    true = fine.span.coordinates(fine.adjoint(sums_over_time(output)).reshape(-1, *cells)).reshape(
        len(output), -1
    )
    rows = fine.rows(np.arange(len(output)), np.ones((len(output), 1, output.shape[1])))[:, 0]
    fine.destroy()
    assert (np.linalg.norm(rows - true, axis=1) < 0.06 * np.linalg.norm(true, axis=1)).all()


def test_sketch_is_the_rows_times_products(small):
    rng, curves = np.random.default_rng(3), np.array([0, 3, 4, 6])
    factors = rng.standard_normal((len(small.shape), 6, 2), np.float32)
    products = np.stack([reduce(np.multiply.outer, factors[..., k]).ravel() for k in range(2)], 1)
    weights = rng.standard_normal((4, 2, 2 * small.interpolation(np.ones(1)).shape[1]))
    expected = small.rows(curves, weights) @ products
    np.testing.assert_allclose(
        small.sketch(curves, weights, factors), expected, atol=1e-5 * abs(expected).max()
    )


def test_the_rough_model_follows_the_change_of_the_jacobian(small):
    a = np.zeros(small.shape)
    a[1:5, 2:5] = 8
    changes = []
    for model in (small, small.rough(a)):
        weights = sums_over_time(model.solve(a))[:3]
        changes.append(model.adjoint(weights))
        model.solve(0 * a)
        changes[-1] -= model.adjoint(weights)
    assert np.linalg.norm(changes[1] - changes[0]) < 0.1 * np.linalg.norm(changes[0])


def test_the_stepper_solves_the_ufl_form():
    prism, degree = Prism(np.array([1.0, -1.0]), np.array([2.0, 0.5])), 2
    space, clock = RatioSpace(prism, 1.0, Resolution(degree, 2, 3), SELF), Clock(1.0, 0.02, 0, 3)
    counts = [len(line.breaks) - 1 for line in space.lines]
    domain = mesh.create_rectangle(SELF, [[0, 0], counts], counts, mesh.CellType.quadrilateral)
    for x, line in zip(domain.geometry.x.T, space.lines, strict=False):
        x[:] = line.breaks[np.rint(x).astype(int)]
    V = fem.functionspace(domain, ("Q", degree))
    order, a = np.lexsort(V.tabulate_dof_coordinates().round(9).T[1::-1]), fem.Function(V)
    a.x.array[order] = nodal = np.random.default_rng(0).uniform(-2, 2, space.slabs.size)
    stepper = RatioStepper(space, clock)
    rho = 1 + np.array([0 * nodal, *(w[0] for _, w in stepper.sweep(nodal, lambda _: nodal[None], 1e-12))])
    stepper.destroy()

    q = ufl.TestFunction(V)
    form = fem.form(ratio_form(ufl.TrialFunction(V), q, a, fem.Constant(domain, clock.times[7]), degree))
    mass = fem.assemble_vector(fem.form(q * ufl.dx(metadata=nodal_quadrature(degree)))).array[order]
    matrix = fem.assemble_matrix(form).to_dense()[np.ix_(order, order)]
    np.testing.assert_allclose(matrix @ rho[7] / mass, -clock.differences[7] @ rho, atol=1e-7)


@pytest.mark.parametrize("name", ["A2_ring", "A10_circle"])
def test_near_sources_and_sensors_off_the_prism_match_the_reference_data(name):
    case = reference.case(name)
    count, clock = len(case["points"]), Clock(4.0, 0.01, 0.0, 4)
    pairs = grid_points([np.arange(1), np.arange(count)])
    survey = Survey(
        Prism(case["lower"], case["upper"]), case["source"], case["points"], np.zeros(count, bool), pairs
    )
    model = HeatModel(
        replace(survey, sources=case["source"][:1]), case["a"].shape, clock, Resolution(5, 6, 4), SELF
    )
    z = model.interpolation(case["times"]) @ model.solve(case["a"]).T
    model.destroy()
    assert abs(z - case["z"][0]).max() < 1e-3 * case["z"][0].max()


def ratio(resolution, a):
    """ρ - 1 at the steps and sensors of the reference case, for a function `a` of the space."""
    true = reference.truth("A10")
    space, clock = RatioSpace(true.prism, 4.0, resolution, SELF), Clock(4.0, 0.02, 0.0, resolution.steps)
    stepper, nodal = RatioStepper(space, clock), a(space)
    fields = [0 * nodal, *(w[0] for _, w in stepper.sweep(nodal, lambda _: nodal[None], 1e-9))]
    stepper.destroy()
    return clock, np.array(fields) @ space.sampler(true.points).T


def test_constant_coefficient_grows_like_exp_at_with_high_order_in_time():
    errors = []
    for steps in (6, 12):
        clock, w = ratio(Resolution(2, 2, steps), lambda space: np.full(space.slabs.size, 0.5))
        errors.append(abs(np.log1p(w[-1]) - 0.5 * clock.times[-1]).max())
    assert errors[1] < 2e-4
    assert np.log2(errors[0] / errors[1]) > 3.7


def test_model_converges_to_the_reference_data():
    case = reference.case("A10")

    def letter(space):
        edges = space.prism.nodes(case["a"].shape)
        return kronecker(
            [line.cell_means(x) for line, x in zip(space.lines, edges, strict=True)], case["a"]
        ).ravel()

    errors = []
    for degree in (3, 4, 5):
        clock, w = ratio(Resolution(degree, 6, 4), letter)
        errors.append(
            abs(clock.interpolation(case["times"]) @ np.log1p(w) - case["z"]).max() / case["z"].max()
        )
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 3e-4
