"""The model of a bounded body: z = ln(u/u0) for each curve, with its derivatives by a and by ln D."""

from functools import reduce
from math import prod

import numpy as np
from scipy import sparse

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.grid_projection import GridProjection
from fem_gelfand.fem.quadrature import Quadrature
from fem_gelfand.forward.body_derivative import Curves, Derivative, Sensitivity
from fem_gelfand.forward.body_plan import Medium, Plan
from fem_gelfand.forward.body_sampling import ByFrequency, InTime, Sampling
from fem_gelfand.forward.model import Model
from fem_gelfand.runtime.parallel import total

IMAGES = ("a", "diffusivity")
TIMES_IN_AN_E_FOLD = 6
DEGREE, SAMPLES = 2, 128
"""Of the images' projection on each cell of the mesh. So many samples give a grid cell's volume to 3%."""
SIZES = (1 / 30, 1)
"""`rows` take the projection of degree 0 or 1 in cells of the mesh below these volumes, in grid cells."""


class BodyModel(Model):
    """u and u0 come from one mesh, so most of its error cancels in z. The image of D is ln(D/D0).

    Args:
        inside: Which cells count. The others have no effect.
        pairs: (curves, 2): each curve's source and sensor among the body's.
        onsets: (curves,), for a record in time: before this, a curve is lost in the mesh's error.
        images: Some of `IMAGES`.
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
        self.shape, self.images, self._plan = inside.shape, images, plan
        self._kinds, self._gradient = [IMAGES.index(name) for name in images], "diffusivity" in images
        self._diffusion = plan.diffusion(degree)
        self._curves = Curves(self._diffusion, pairs)
        self.sampling: Sampling = (
            ByFrequency(self._curves.pairs, plan.points_in_s)
            if onsets is None
            else InTime(self._curves.pairs, plan.window.times(TIMES_IN_AN_E_FOLD), onsets)
        )
        self._projection = projection = GridProjection(plan.body.mesh, plan.prism, inside, DEGREE, SAMPLES)
        self._quadrature = Quadrature(plan.body.mesh, 2 * degree, projection.cells)
        self._to_points = projection.at(self._quadrature.points)
        self._prepare_rows()
        self.move(plan.medium)
        self.solve(np.zeros((len(images), *self.shape)))
        self.relinearise()

    def move(self, medium: Medium) -> None:
        """Change the medium around the images. u0 stays that of the plan's."""
        self._medium, self._m = self._plan.coefficients(medium), np.array(np.nan)

    def solve(self, m: Array) -> Array:
        if not np.array_equal(m, self._m):
            self._m, (a, log_ratio) = np.array(np.nan), self._at_points(m)
            with np.errstate(over="ignore"):
                self._diffusivity = self._medium[0] * np.exp(log_ratio)
            self._u = self.sampling.values(self._curves.solve(self._diffusivity, self._medium[1] + a))
            if not abs(self._u).max() < 1e100:
                raise ConvergenceError("The field in the body grows too fast to be followed.")
            self._m = m.copy()
        return self.sampling.output(self._u)

    def tangent(self, directions: Array) -> Array:
        changes = (
            self._diffusion.matrix(self._diffusivity * d, a) for a, d in map(self._at_points, directions)
        )
        return np.array([self._derivative().tangent(change) for change in changes])

    def adjoint(self, weights: Array) -> Array:
        derivative, gradients, space = self._derivative(), [], self._diffusion.space
        for sums in weights:
            products = (
                self._quadrature.products(space, *x, self._gradient) for x in derivative.adjoint(sums)
            )
            densities = total(self._plan.comm, reduce(np.add, products))
            densities[0] *= -1
            densities[1:] *= self._diffusivity[self._projection.cells]
            moments = self._to_points.T @ densities[self._kinds].reshape(len(self.images), -1).T
            gradients.append((self._projection.coefficients.T @ moments).T.ravel())
        return np.array(gradients)

    def rows(self, curves: Array, weights: Array) -> Array:
        rows = np.empty((*weights.shape[:2], len(self.images), prod(self.shape)), np.float32)
        for row, curve, sums in zip(rows, curves, weights, strict=True):
            densities = self._sensitivity(curve, sums)
            for image, kind in enumerate(self._kinds):
                row[:, image] = (self._to_cells[kind] @ densities[kind]).T
        return rows.reshape(*weights.shape[:2], -1)

    def relinearise(self) -> bool:
        vars(self).pop("_sensitivity", None)  # Its memory is needed.
        self._sensitivity = Sensitivity(self._derivative(), self._readings, len(self._row_cells))
        log_ratio = self._row_values @ self._both(self._m)[1]
        diffusivity = self._medium[0][self._row_cells, 0] * np.exp(log_ratio)
        factors = self._row_weights, self._row_weights * diffusivity
        self._to_cells = [sparse.csr_array(self._row_values.T * x, dtype=np.float32) for x in factors]
        return True

    def by_medium(self) -> Array:
        """(curves, K, 2, R): the derivatives of the last `solve` by each region's ln D and b. Collective."""
        return self._curves.by_regions(self._derivative(), self._plan.regions, self._diffusivity)

    def destroy(self) -> None:
        self._diffusion.destroy()

    def _derivative(self) -> Derivative:
        return self._curves.derivative(self.sampling, self._u)

    def _both(self, m: Array) -> Array:
        """(2, cells): a and ln(D/D0), whether imaged or not."""
        both = np.zeros((2, prod(self.shape)))
        both[self._kinds] = m.reshape(len(self.images), -1)
        return both

    def _at_points(self, m: Array) -> Array:
        """(2, the mesh's cells, q): `_both` at the points of the form's quadrature."""
        values = np.zeros((2, len(self._plan.regions), len(self._quadrature.points)))
        projected = self._to_points @ (self._projection.coefficients @ self._both(m).T)
        values[:, self._projection.cells] = projected.T.reshape(2, -1, values.shape[2])
        return values

    def _prepare_rows(self) -> None:
        """Rows only steer, so each cell of the mesh takes the fewest points that resolve the grid's."""
        projection, space = self._projection, self._diffusion.space
        degrees, parts = np.searchsorted(SIZES, projection.sizes), []
        for degree in np.unique(degrees):
            which = np.flatnonzero(degrees == degree)
            rule = Quadrature(space.mesh, 2 * degree, projection.cells[which])
            values = projection.at(rule.points, which, degree) @ projection.coefficients
            cells = rule.cells.repeat(len(rule.points))
            parts.append((values, rule.readings(space, self._gradient), rule.weights.ravel(), cells))
        values, readings, weights, cells = zip(*parts, strict=True)
        self._row_values = sparse.vstack(values, "csr")
        self._row_weights, self._row_cells = np.concatenate(weights), np.concatenate(cells)
        components = 1 + self._gradient * len(self.shape)
        by_component = (
            x[i * len(w) : (i + 1) * len(w)]
            for i in range(components)
            for x, w in zip(readings, weights, strict=True)
        )
        self._readings = sparse.vstack(list(by_component), "csr")
