"""The model of a bounded body: z = ln(u/u0) for each curve at a few times, with its derivatives."""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.forward.body_derivative import Derivative
from fem_gelfand.forward.body_diffusion import gauss_points
from fem_gelfand.forward.body_plan import Plan
from fem_gelfand.forward.model import Model
from fem_gelfand.problem.prism import grid_points

TIMES_IN_AN_E_FOLD = 6
POINTS_A_SIDE = {2: 100, 3: 36}
"""About so many of the points at which a is integrated lie along the prism's length."""


class BodyModel(Model):
    """u and u0 come from one mesh, so most of its error cancels in z.

    Args:
        inside: Which cells count. The others have no effect.
        pairs: (curves, 2): each curve's source and sensor among the body's.
        onsets: (curves,): before this time a curve is lost in the mesh's error, and its z is held constant.
    """

    def __init__(self, plan: Plan, degree: int, inside: Array, pairs: Array, onsets: Array) -> None:
        self.shape, self._inside = inside.shape, np.flatnonzero(inside)
        self._diffusion, self._times = plan.diffusion(degree), plan.window.times(TIMES_IN_AN_E_FOLD)
        first = np.searchsorted(self._times, onsets).clip(max=len(self._times) - 1)[:, None]
        self._read_at = np.maximum(np.arange(len(self._times)), first)

        (sources, source), (sensors, sensor) = (np.unique(x, return_inverse=True) for x in pairs.T)
        self._sources, self._sensors = self._diffusion.sources[sources], self._diffusion.sensors[sensors]
        self._pairs = np.c_[source, sensor]
        points, self._weights = gauss_points(plan.prism, inside, POINTS_A_SIDE[inside.ndim])
        self._values = Sensors(self._diffusion.space, points, anywhere=True).matrix
        centres = grid_points(plan.prism.centres(self.shape))[self._inside]
        slopes = [
            Sensors(self._diffusion.space, centres, i, anywhere=True).matrix for i in range(inside.ndim)
        ]
        self._slopes = sparse.vstack(slopes, "csr")
        self._near = np.union1d(self._values.indices, self._slopes.indices)
        self._to_near = sparse.eye_array(self._values.shape[1], format="csr")[self._near]

        self._last: Derivative | None = None
        self._follow(np.zeros(self.shape))
        # A strong absorber can sink u into the mesh's error just after the onset, where it may be negative.
        # So z is asinh(u/floor) less its value at a = 0, which is ln(u/u0) above a floor that falls fast.
        self._floor = 0.1 * abs(self._u) * (self._times[first] / self._times[self._read_at]) ** 8
        self._zero = np.arcsinh(self._u / self._floor)
        self._steering = self._derivative()

    def interpolation(self, times: Array) -> Array:
        """(len(times), K): reads z at dimensionless times from the output."""
        spline = CubicSpline(np.log(self._times), np.eye(len(self._times)))
        return spline(np.log(times.clip(*self._times[[0, -1]])))

    def solve(self, a: Array) -> Array:
        if not np.array_equal(a, self._a):
            self._follow(a)
        return np.arcsinh(self._u / self._floor) - self._zero

    def tangent(self, directions: Array) -> Array:
        derivative = self._derivative()
        return np.array([derivative.tangent(self._density(x)) for x in directions])

    def adjoint(self, weights: Array) -> Array:
        derivative, gradients = self._derivative(), np.zeros((len(weights), prod(self.shape)))
        for gradient, sums in zip(gradients, weights, strict=True):
            gradient[self._inside] = self._weights @ derivative.adjoint(sums).reshape(len(self._weights), -1)
        return gradients

    def rows(self, curves: Array, weights: Array) -> Array:
        return self._rows(self._steering, self._weights, curves, weights)

    def by_diffusivity(self) -> Callable[[Array, Array], Array]:
        """The like of `rows` for a change of ln D in each cell, whose form is -∫ δD ∇u·∇v."""
        derivative = self._steering.read_by(self._slopes[:, self._near])
        return partial(self._rows, derivative, np.full(len(self.shape), -self._weights.sum()))

    def relinearise(self) -> bool:
        del self._steering  # Its memory is needed.
        self._steering = self._derivative()
        return True

    def destroy(self) -> None:
        self._diffusion.destroy()

    def _rows(self, derivative: Derivative, quadrature: Array, curves: Array, weights: Array) -> Array:
        rows = np.zeros((*weights.shape[:2], prod(self.shape)), np.float32)
        for row, curve, sums in zip(rows, curves, weights, strict=True):
            row[:, self._inside] = derivative.rows(curve, sums, quadrature)
        return rows

    def _density(self, a: Array) -> Array:
        """a times the weight, at each point of the quadrature."""
        return np.outer(self._weights, a.ravel()[self._inside]).ravel()

    def _follow(self, a: Array) -> None:
        self._a, self._last = np.full(self.shape, np.nan), None
        self._diffusion.factorise(self._values.T @ (sparse.diags_array(self._density(a)) @ self._values))
        modes = self._diffusion.pulses(self._sources, sparse.vstack([self._sensors, self._to_near], "csr"))
        at_sensors, self._fields = modes.split(self._sensors.shape[0])
        source, sensor = self._pairs.T[..., None]
        self._u = at_sensors.at(self._times)[source, self._read_at, sensor]
        if not abs(self._u).max() < 1e100:
            raise ConvergenceError("The field in the body grows too fast to be followed.")
        self._a = a.copy()

    def _derivative(self) -> Derivative:
        """At the last `solve`. Collective."""
        if self._last is None:
            fields = self._fields, self._diffusion.pulses(self._sensors, self._to_near)
            times, scales = self._times[self._read_at], 1 / np.hypot(self._u, self._floor)
            self._last = Derivative(*fields, self._values[:, self._near], self._pairs, times, scales)
        return self._last
