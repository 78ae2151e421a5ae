import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from fem_gelfand.fem.diagonalisation import Diagonalisation
from fem_gelfand.fem.line import Line, nodal_quadrature
from fem_gelfand.fem.slabs import Slabs

SELF = MPI.COMM_SELF


def test_kronecker_sum_of_lines_is_the_form_on_the_whole_mesh():
    t, degree = 0.3, 2
    domain = mesh.create_rectangle(SELF, [[1, -1], [2, 2]], [3, 4], mesh.CellType.quadrilateral)
    space = fem.functionspace(domain, ("Q", degree))
    rho, q, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    dx = ufl.dx(metadata=nodal_quadrature(degree))
    form = (ufl.dot(ufl.grad(rho), ufl.grad(q)) + ufl.dot(x / t, ufl.grad(rho)) * q) * dx
    whole = (
        fem.assemble_matrix(fem.form(form)).to_dense() / fem.assemble_vector(fem.form(q * dx)).array[:, None]
    )
    order = np.lexsort(space.tabulate_dof_coordinates().round(9).T[1::-1])

    lines = [Line(np.linspace(1, 2, 4), degree), Line(np.linspace(-1, 2, 5), degree)]
    product = Slabs(SELF, (7, 9)).kronecker_sum([line.operator(t) for line in lines])
    np.testing.assert_allclose(product.toarray(), whole[np.ix_(order, order)], atol=1e-9)


@settings(max_examples=40)
@given(
    dim=st.sampled_from([2, 3]),
    log_t=st.floats(-5, 1.5),
    transpose=st.booleans(),
    batch=st.integers(1, 4),
    rough=st.booleans(),
)
def test_diagonalisation_nearly_inverts_the_operator(dim, log_t, transpose, batch, rough):
    t = np.exp(log_t)
    lines = [Line(np.r_[-3, 0.5, 1, 1.5, 2, 2.5, 6] + i / 3, 3) for i in range(dim)]
    slabs, factors = Slabs(SELF, [19] * dim), [line.operator(t) for line in lines]
    matrix, right = (
        slabs.kronecker_sum(factors),
        np.random.default_rng(0).standard_normal((batch, *slabs.shape)),
    )
    x = Diagonalisation(slabs, factors, 8 / t, rough).solve(right, transpose).reshape(batch, -1).T
    residual = 8 / t * x + (matrix.T if transpose else matrix) @ x - right.reshape(batch, -1).T
    assert np.linalg.norm(residual) < 0.05 * np.linalg.norm(right)


@settings(max_examples=20)
@given(cells=st.integers(1, 30), degree=st.integers(1, 5), seed=st.integers(0, 99))
def test_projection_of_cell_values_keeps_their_integral(cells, degree, seed):
    line, a = Line(np.r_[0, 1, 1.4, 2, 5], degree), np.random.default_rng(seed).standard_normal(cells)
    assert line.mass @ line.cell_means(np.linspace(1, 2, cells + 1)) @ a == pytest.approx(a.mean())
