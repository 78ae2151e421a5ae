"""The map from a to the modes of the heat traces, with its tangent and its adjoint."""

from collections.abc import Sequence

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.line import kronecker
from fem_gelfand.models.ratio import RatioStepper
from fem_gelfand.refinement.trace_modes import TraceModes
from fem_gelfand.runtime.parallel import total


class HeatModel:
    """Derivatives are exact for the discrete model, at the coefficient of the last `solve`.

    Every method is collective. Fields stay distributed; arguments and results are the same on every rank.

    Args:
        edges: Of the cells on which a is constant.

    Attributes:
        tolerance: Of the linear solves.
    """

    def __init__(self, stepper: RatioStepper, modes: TraceModes, edges: Sequence[Array]) -> None:
        self._stepper, self._modes, self.tolerance = stepper, modes, 1e-10
        space = stepper.space
        self._comm, self._shape = space.slabs.comm, space.slabs.local_shape
        self._means = space.slabs.restricted(
            [line.cell_means(x) for line, x in zip(space.lines, edges, strict=True)]
        )
        self._value = space.sampler(modes.points)
        self._slope = space.sampler(modes.points[modes.first_neumann :], axis=0)

    def solve(self, a: Array) -> tuple[Array, Array]:
        """z, (steps, traces), and z_x1, (steps, Neumann traces)."""
        self._a = kronecker(self._means, a).ravel()
        steps = self._stepper.sweep(self._a, lambda _: self._a[None], self.tolerance)
        self._rho = np.array([1 + w[0] for _, w in steps])
        self._at_sensors, slope = self._sampled(self._rho)
        if not (self._at_sensors > 0).all():
            raise ConvergenceError("The heat field of a trial coefficient outruns the time steps.")
        self._z_x1 = slope / self._at_sensors[:, self._modes.first_neumann :]
        return np.log(self._at_sensors), self._z_x1

    def tangent(self, directions: Array) -> Array:
        """(batch, traces, modes): the derivatives of the modes along changes of a, (batch, cells)."""
        shaped = directions.reshape(-1, *(m.shape[1] for m in self._means))
        changes = kronecker(self._means, shaped).reshape(len(directions), -1)
        steps = self._stepper.sweep(self._a, lambda n: changes * self._rho[n - 1], self.tolerance)
        values, slopes = (np.stack(x, 1) for x in zip(*(self._sampled(w) for _, w in steps), strict=True))
        z, later = values / self._at_sensors, slice(self._modes.first_neumann, None)
        z_x1 = slopes / self._at_sensors[:, later] - self._z_x1 * z[..., later]
        return np.array([self._modes(*pair) for pair in zip(z, z_x1, strict=True)])

    def adjoint(self, weights: Array) -> Array:
        """(batch, cells): the gradients of sums of the modes with `weights`, (batch, traces, modes)."""
        later = slice(self._modes.first_neumann, None)
        value, slope = self._value.T, self._slope.T

        def source(n: int) -> Array:
            of_z, of_slope = self._modes.transposed(weights, n - 1)
            of_z[:, later] -= of_slope * self._z_x1[n - 1]
            rho = self._at_sensors[n - 1]
            return np.ascontiguousarray((value @ (of_z / rho).T + slope @ (of_slope / rho[later]).T).T)

        steps = self._stepper.sweep(self._a, source, self.tolerance, transpose=True)
        nodal = sum(multiplier * self._rho[n - 1] for n, multiplier in steps)
        cells = kronecker([m.T for m in self._means], np.reshape(nodal, (len(weights), *self._shape)))
        return total(self._comm, cells.reshape(len(weights), -1))

    def _sampled(self, fields: Array) -> tuple[Array, Array]:
        value, slope = (
            total(self._comm, np.array([m @ w for w in fields])) for m in (self._value, self._slope)
        )
        return value, slope
