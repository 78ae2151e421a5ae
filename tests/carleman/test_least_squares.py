"""The engine on equations other than Gelfand's."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dot, dx, grad

import fem_gelfand as fg


def quasilinear(cells=4, **changes):
    """-div((1 + u²)∇u) = f, from u and its flux on the whole boundary. Returns J, u and the solution."""
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    space = fem.functionspace(square, ("Lagrange", 1))
    u, q, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
    exact = ufl.sin(x[0] + 2 * x[1])
    flux = (1 + exact**2) * grad(exact)
    arguments = {
        "residual": dot((1 + u**2) * grad(u) - flux, grad(q)) * dx(degree=3),
        "u": u,
        "weight": ufl.exp(2 * x[0]),
        "misfit": (u - exact) ** 2 / 2 * ufl.ds(degree=3),
        "regulariser": dot(grad(u), grad(u)) / 2 * dx,
        "alpha": 1e-9,
    }
    changes = {key: change(space) if callable(change) else change for key, change in changes.items()}
    return fg.CarlemanLeastSquares(**arguments | changes), u, exact


def test_the_minimiser_converges_to_a_manufactured_solution_at_second_order():
    errors = []
    for cells in (6, 12):
        problem, u, exact = quasilinear(cells)
        with problem:
            assert problem.solve(continuation=2, quiet=True).converged and problem.norm.strictness == 1
        errors.append(fem.assemble_scalar(fem.form((u - exact) ** 2 * dx(degree=4))) ** 0.5)
    assert np.log2(errors[0] / errors[1]) > 1.8


def test_the_gradient_leaves_a_taylor_remainder_of_second_order():
    points = lambda space: fg.PointData(space, [[0.3, 0.4], [0.9, 0.2]], [1.0, -1.0], [2.0, 3.0])  # noqa: E731
    problem, _, _ = quasilinear(alpha=0.1, data=points, fixed=[0, 1], untested=[1, 2, 3])
    x, step = map(problem.vector, np.random.default_rng(0).normal(size=(2, problem.start.size)))
    gradient, spare = x.duplicate(), x.duplicate()
    value = problem(x, gradient)
    left = [abs(problem(x + h * step, spare) - value - h * gradient.dot(step)) for h in (1e-3, 1e-4)]
    assert np.log10(left[0] / left[1]) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"weight": -1.0}, "weight is -1"),
        ({"weight": 0}, "weight is 0"),
        ({"weight": "exp(x)"}, "of type str"),
        ({"weight": lambda space: ufl.SpatialCoordinate(space.mesh)}, "not one number"),
        (
            {"weight": lambda _: ufl.SpatialCoordinate(quasilinear()[1].function_space.mesh)[0]},
            "another mesh",
        ),
        ({"u": np.zeros(3)}, "`u` is of type ndarray"),
        ({"residual": lambda space: ufl.TestFunction(space) * dx}, "`residual` must be a UFL form in u"),
        ({"misfit": 1.0}, "`misfit` must be"),
        ({"fixed": [10**6]}, "`fixed` does not hold"),
        ({"strictness": 0}, "`strictness`"),
        ({"experiments": [{}, {}]}, "share nothing"),
        ({"data": lambda space: fg.PointData(space, [[2.0, 0.5]], [1.0])}, "holds every point"),
        ({"data": lambda space: fg.PointData(space, [[0.5, 0.5]], [1.0, 2.0])}, "as many values"),
        ({"data": lambda space: fg.PointData(space, [[0.5, 0.5]], [1.0], -1)}, "`precision` is not positive"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(changes, cause):
    with pytest.raises(fg.InputError, match=cause) as caught:
        quasilinear(**changes)
    assert "\n" not in str(caught.value)
