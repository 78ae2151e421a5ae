"""One source's heat field at its sensors, z = ln(u/u0) and ∂z/∂x1, with a tangent and an adjoint."""

from collections.abc import Sequence

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.fem.line import kronecker
from fem_gelfand.forward.ratio import RatioStepper
from fem_gelfand.runtime.parallel import total


class HeatShot:
    """Derivatives are exact for the discrete model, at the coefficient of the last `solve`.

    An output has shape (sensors, 2, steps): z, and ∂z/∂x1 where the sensor reads it, else 0. Every method
    is collective over the stepper's ranks. Fields stay distributed; arguments and results do not.

    Args:
        points: The sensors, counted from the source.
        slopes: Marks those that read the x1-derivative.
        edges: Of the cells on which a is constant.
    """

    def __init__(self, stepper: RatioStepper, points: Array, slopes: Array, edges: Sequence[Array]) -> None:
        self.stepper, self._slopes = stepper, slopes
        space = stepper.space
        self._comm, self._shape = space.slabs.comm, space.slabs.local_shape
        self._means = space.slabs.restricted(
            [line.cell_means(x) for line, x in zip(space.lines, edges, strict=True)]
        )
        self._value, self._slope = space.sampler(points), space.sampler(points[slopes], axis=0)

    def solve(self, a: Array, tolerance: float) -> Array:
        self._a = kronecker(self._means, a).ravel()
        steps = self.stepper.sweep(self._a, lambda _: self._a[None], tolerance)
        self._rho = np.array([1 + w[0] for _, w in steps])
        self._at_sensors, slope = self._sampled(self._rho)
        if not (self._at_sensors > 0).all():
            raise ConvergenceError("The heat field of a trial coefficient outruns the time steps.")
        self._z_x1 = slope / self._at_sensors[:, self._slopes]
        return self._output(np.log(self._at_sensors), self._z_x1)

    def tangent(self, directions: Array, tolerance: float) -> Array:
        """A batch of outputs: the derivatives along changes of a, (batch, cells)."""
        shaped = directions.reshape(-1, *(m.shape[1] for m in self._means))
        changes = kronecker(self._means, shaped).reshape(len(directions), -1)
        steps = self.stepper.sweep(self._a, lambda n: changes * self._rho[n - 1], tolerance)
        values, slopes = (np.stack(x, 1) for x in zip(*(self._sampled(w) for _, w in steps), strict=True))
        z = values / self._at_sensors
        return self._output(z, slopes / self._at_sensors[:, self._slopes] - self._z_x1 * z[..., self._slopes])

    def adjoint(self, weights: Array, tolerance: float) -> Array:
        """(batch, cells): the transpose of `tangent`."""
        value, slope = self._value.T, self._slope.T

        def source(n: int) -> Array:
            of_z, of_slope = np.moveaxis(weights[..., n - 1], -1, 0) / self._at_sensors[n - 1]
            of_slope = of_slope[:, self._slopes]
            of_z[:, self._slopes] -= of_slope * self._z_x1[n - 1]
            return np.ascontiguousarray((value @ of_z.T + slope @ of_slope.T).T)

        steps = self.stepper.sweep(self._a, source, tolerance, transpose=True)
        nodal = sum(multiplier * self._rho[n - 1] for n, multiplier in steps)
        cells = kronecker([m.T for m in self._means], np.reshape(nodal, (len(weights), *self._shape)))
        return total(self._comm, cells.reshape(len(weights), -1))

    def _sampled(self, fields: Array) -> tuple[Array, Array]:
        value, slope = (
            total(self._comm, np.array([m @ w for w in fields])) for m in (self._value, self._slope)
        )
        return value, slope

    def _output(self, z: Array, z_x1: Array) -> Array:
        both = np.stack([z, np.zeros_like(z)], -1)
        both[..., self._slopes, 1] = z_x1
        return np.moveaxis(both, -3, -1)
