"""A coefficient on a simplex mesh that does not follow its jumps."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.ball import affine_maps
from fem_gelfand.problem.coefficient import Coefficient

SAMPLES = 4000
CELLS_AT_ONCE = 50


def project(coefficient: Coefficient, mesh: Mesh, degree: int) -> fem.Function:
    """The least-squares fit by a polynomial on each cell. The mesh must contain the prism's faces."""
    dim = mesh.geometry.dim
    a = fem.Function(fem.functionspace(mesh, ("DG", degree)))
    X = _samples(dim)
    fit = np.linalg.pinv(a.function_space.element.basix_element.tabulate(0, X)[0, :, :, 0]).T

    dofs = a.function_space.dofmap.list
    origins, edges = affine_maps(mesh, np.arange(len(dofs)))
    corners = origins[:, None] + np.pad(edges, ((0, 0), (1, 0), (0, 0)))
    lower, upper = _support(coefficient)
    meets = ((corners.max(1) > lower) & (corners.min(1) < upper)).all(1)
    cells = np.flatnonzero(meets & (coefficient.prism.distance(corners.mean(1)) < 0))
    for start in range(0, len(cells), CELLS_AT_ONCE):
        some = cells[start : start + CELLS_AT_ONCE]
        a.x.array[dofs[some]] = coefficient.at(origins[some, None] + X @ edges[some]) @ fit
    return a


def _support(coefficient: Coefficient) -> tuple[Array, Array]:
    """The corners of the least box outside which the coefficient is 0."""
    used, width = np.argwhere(coefficient.a), coefficient.prism.sides / coefficient.a.shape
    first, last = used.min(0, initial=coefficient.a.size), used.max(0, initial=0)
    return coefficient.lower + width * first, coefficient.lower + width * (last + 1)


def _samples(dim: int) -> Array:
    """Evenly scattered points of the reference simplex. A Gauss rule's rows would line up with the jumps."""
    # The Kronecker sequence of the root of r^(n+1) = r + 1 fills the cube; sorting folds it.
    root = np.abs(np.roots([1, *[0] * (dim - 1), -1, -1])).max()
    cube = (0.5 + np.arange(SAMPLES)[:, None] / root ** np.arange(1, dim + 1)) % 1
    return np.diff(np.sort(cube), prepend=0)
