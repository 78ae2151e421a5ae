"""The model of a bounded body: z = ln(u/u0) for each curve, with its derivatives by a and by ln D."""

from math import prod

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.grid_projection import GridProjection
from fem_gelfand.fem.quadrature import Quadrature
from fem_gelfand.forward.body_derivative import Curves, Derivative, Sensitivity
from fem_gelfand.forward.body_plan import Medium, Plan
from fem_gelfand.forward.body_sampling import ByFrequency, InTime, Sampling
from fem_gelfand.forward.model import Model
from fem_gelfand.runtime.parallel import share, total

IMAGES = ("a", "diffusivity")
TIMES_IN_AN_E_FOLD = 6
DEGREE, SAMPLES = 2, 128
"""Of the images' projection on each cell of the mesh. So many samples give a grid cell's volume to 3%."""
SIZES = (1 / 30, 1)
"""`rows` take the projection of degree 0 or 1 in cells of the mesh below these volumes, in grid cells."""
ROW_BYTES = 2**30
"""If the fields at those points would take more, `rows` use their means over the cells of the grid."""


class BodySolver:
    """z alone. u and u0 come from one mesh, so most of its error cancels. The image of D is ln(D/D0).

    Args:
        projection: Of the images on the mesh.
        pairs: (curves, 2): each curve's source and sensor among the body's.
        onsets: (curves,), for a record in time: before this, a curve is lost in the mesh's error.
        images: Some of `IMAGES`.

    Attributes:
        medium, m: Those of the last `solve`.
    """

    def __init__(
        self,
        plan: Plan,
        degree: int,
        projection: GridProjection,
        pairs: Array,
        onsets: Array | None,
        images: tuple[str, ...],
    ) -> None:
        self.shape, self.images, self._plan, self._pairs = projection.shape, images, plan, pairs
        self._kinds, self._projection = [IMAGES.index(name) for name in images], projection
        self._diffusion = plan.diffusion(degree)
        self._curves = Curves(self._diffusion, pairs)
        self.sampling: Sampling = (
            ByFrequency(self._curves.pairs, plan.points_in_s)
            if onsets is None
            else InTime(self._curves.pairs, plan.window.times(TIMES_IN_AN_E_FOLD), onsets)
        )
        self._to_points = projection.at(self._diffusion.quadrature.points)
        self.medium, self._coefficients, self.m = plan.medium, plan.coefficients(), np.array(np.nan)
        self.solve(np.zeros((len(images), *self.shape)))

    def move(self, medium: Medium) -> None:
        """Change the medium around the images. u0 stays that of the plan's."""
        if medium is not self.medium:
            self.medium, self._coefficients, self.m = (
                medium,
                self._plan.coefficients(medium),
                np.array(np.nan),
            )

    def solve(self, m: Array) -> Array:
        if not np.array_equal(m, self.m):
            self.m, (a, log_ratio) = np.array(np.nan), self._at_points(m)
            with np.errstate(over="ignore"):
                self._diffusivity = self._coefficients[0] * np.exp(log_ratio)
            self._u = self.sampling.values(self._curves.solve(self._diffusivity, self._coefficients[1] + a))
            if not abs(self._u).max() < 1e100:
                raise ConvergenceError("The field in the body grows too fast to be followed.")
            self.m = m.copy()
        return self.sampling.output(self._u)

    def destroy(self) -> None:
        self._diffusion.destroy()

    def _both(self, m: Array) -> Array:
        """(2, cells): a and ln(D/D0), whether imaged or not."""
        both = np.zeros((2, prod(self.shape)))
        both[self._kinds] = m.reshape(len(self.images), -1)
        return both

    def _at_points(self, m: Array) -> Array:
        """(2, the mesh's cells, q): `_both` at the points of the form's quadrature."""
        values = np.zeros((2, len(self._plan.regions), len(self._diffusion.quadrature.points)))
        projected = self._to_points @ (self._projection.coefficients @ self._both(m).T)
        values[:, self._projection.cells] = projected.T.reshape(2, -1, values.shape[2])
        return values


class BodyModel(BodySolver, Model):
    """With the derivatives.

    Args:
        inside: Which cells count. The others have no effect.
    """

    def __init__(
        self,
        plan: Plan,
        degree: int,
        inside: Array,
        pairs: Array,
        onsets: Array | None = None,
        images: tuple[str, ...] = ("a",),
    ) -> None:
        # Linear elements are those of a mesh whose cells are far smaller than the grid's.
        projection = GridProjection(plan.body.mesh, plan.prism, inside, DEGREE * (degree > 1), SAMPLES)
        super().__init__(plan, degree, projection, pairs, onsets, images)
        self._gradient, self._own = "diffusivity" in images, share(len(pairs), plan.comm.rank, plan.comm.size)
        self._quadrature = Quadrature(plan.body.mesh, 2 * degree, projection.cells)
        self._linearised: Array | None = None
        self._prepare_rows()
        self.relinearise()

    def on_degree(self, degree: int, onsets: Array | None) -> BodySolver:
        """The same curves on other elements. Collective."""
        return BodySolver(self._plan, degree, self._projection, self._pairs, onsets, self.images)

    def tangent(self, directions: Array) -> Array:
        changes = (
            self._diffusion.matrix(self._diffusivity * d, a) for a, d in map(self._at_points, directions)
        )
        return np.array([self._derivative().tangent(change) for change in changes])

    def adjoint(self, weights: Array) -> Array:
        derivative, gradients, space = self._derivative(), [], self._diffusion.space
        for sums in weights:
            densities = self._quadrature.products(space, list(derivative.adjoint(sums)), self._gradient)
            densities[0] *= -1
            densities[1:] *= self._diffusivity[self._projection.cells]
            moments = self._to_points.T @ densities[self._kinds].reshape(len(self.images), -1).T
            gradients.append((self._projection.coefficients.T @ moments).T.ravel())
        return total(self._plan.comm, np.array(gradients))

    def own(self, curves: Array, comm: MPI.Comm) -> Array:
        return curves[(self._own.start <= curves) & (curves < self._own.stop)]

    def rows(self, curves: Array, weights: Array) -> Array:
        rows = np.empty((*weights.shape[:2], len(self.images), prod(self.shape)), np.float32)
        for row, curve, sums in zip(rows, curves, weights, strict=True):
            densities = self._sensitivity(curve, sums)
            for image, kind in enumerate(self._kinds):
                row[:, image] = (self._to_cells[kind] @ densities[kind]).T
        return rows.reshape(*weights.shape[:2], -1)

    def relinearise(self) -> bool:
        if self._linearised is self.m:
            return True
        self._linearised = self.m
        vars(self).pop("_sensitivity", None)  # Its memory is needed.
        self._sensitivity = Sensitivity(self._derivative(), self._readings, len(self._row_weights), self._own)
        log_ratio = self._row_values @ self._both(self.m)[1]
        diffusivity = self._row_means @ self._coefficients[0][:, 0] * np.exp(log_ratio)
        factors = self._row_weights, self._row_weights * diffusivity
        self._to_cells = [sparse.csr_array(self._row_values.T * x, dtype=np.float32) for x in factors]
        return True

    def by_medium(self) -> Array:
        """(curves, K, 2, R): the derivatives of the last `solve` by each region's ln D and b. Collective."""
        return self._curves.by_regions(self._derivative(), self._plan.regions, self._diffusivity)

    def _derivative(self) -> Derivative:
        return self._curves.derivative(self.sampling, self._u)

    def _prepare_rows(self) -> None:
        """Rows only steer, so each cell of the mesh takes the fewest points that resolve the grid's."""
        projection, space = self._projection, self._diffusion.space
        degrees, parts = np.searchsorted(SIZES, projection.sizes).clip(max=projection.degree), []
        for degree in np.unique(degrees):
            which = np.flatnonzero(degrees == degree)
            rule = Quadrature(space.mesh, 2 * degree, projection.cells[which])
            values = projection.at(rule.points, which, degree) @ projection.coefficients
            cells = rule.cells.repeat(len(rule.points))
            parts.append((values, rule.readings(space, self._gradient), rule.weights.ravel(), cells))
        values, readings, weights, cells = zip(*parts, strict=True)
        self._row_values = sparse.vstack(values, "csr")
        self._row_weights, cells = np.concatenate(weights), np.concatenate(cells)
        self._row_means = sparse.eye_array(len(self._plan.regions), format="csr")[cells]
        components = [
            sparse.vstack(
                [x[i * len(w) : (i + 1) * len(w)] for x, w in zip(readings, weights, strict=True)], "csr"
            )
            for i in range(1 + self._gradient * len(self.shape))
        ]
        if len(components) * len(cells) * self._derivative().bytes_a_reading > ROW_BYTES:
            shares = sparse.csr_array(self._row_values.T * self._row_weights)
            volumes = shares.sum(1)
            filled = np.flatnonzero(volumes > 0)
            means = sparse.diags_array(1 / volumes[filled]) @ shares[filled]
            components, self._row_means = [means @ x for x in components], means @ self._row_means
            self._row_values = sparse.eye_array(len(volumes), format="csr")[filled]
            self._row_weights = volumes[filled]
        self._readings = sparse.vstack(components, "csr")
