"""Heat in an unbounded medium: u_t = Δu + au, for each source of a survey."""

from collections.abc import Callable, Sequence
from math import gcd, prod

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import Line, along
from fem_gelfand.forward.born import BornKernel
from fem_gelfand.forward.heat_shot import HeatShot
from fem_gelfand.forward.model import Model
from fem_gelfand.forward.ratio import RatioStepper
from fem_gelfand.forward.ratio_space import Clock, RatioSpace, Resolution, graded_lines
from fem_gelfand.forward.span import Span
from fem_gelfand.problem.survey import Survey
from fem_gelfand.runtime.parallel import together, total

RESOLUTIONS = {
    2: ((Resolution(4, 5, 3.5), 1e4), (Resolution(5, 6, 4), 6e4), (Resolution(5, 8, 5), 1.5e5)),
    3: ((Resolution(4, 4, 3.2), 1.5e4), (Resolution(4, 5, 3.5), 3e4)),
}
"""By dimension: meshes, each with the signal-to-noise ratio of a source at which its error is the noise."""
ROUGH = ((Resolution(3, 3, 2), 20.0), (Resolution(4, 4, 3), np.inf))
"""Meshes, each with the largest |a| at which it gives the change of the Jacobian with a to about 2%."""
ROUGH_TOLERANCE = 5e-4


def resolution_for(survey: Survey, signal: float) -> tuple[Resolution, float]:
    """The coarsest mesh whose error is below the noise, or the finest, and the ratio at which it is not."""
    options, root = RESOLUTIONS[survey.prism.dim], np.sqrt(len(survey.sources))
    resolution, limit = next((option for option in options if signal < root * option[1]), options[-1])
    return resolution, float(root * limit)


class HeatModel(Model):
    """A curve's output is z = ln(u/u0) at the clock's steps and then, if any sensor reads it, ∂z/∂x1.

    A solve costs one sweep through time for each source, whatever the number of sensors. Teams of ranks
    share the sources, and the ranks of a team share space.

    Args:
        times: Of the output, if not the steps.
    """

    def __init__(
        self,
        survey: Survey,
        cells: Sequence[int],
        clock: Clock,
        resolution: Resolution,
        comm: MPI.Comm,
        times: Array | None = None,
    ) -> None:
        self.shape, self._survey, self._clock, self._comm = tuple(cells), survey, clock, comm
        count = len(survey.sources)
        self._points, self._slopes = survey.offsets(), survey.slopes[survey.pairs[:, 1]]
        self._parts = 1 + int(self._slopes.any())
        teams = gcd(count, comm.size) if count < 4 * comm.size else comm.size
        self._team = comm.Split(comm.rank % teams)
        self._shots: list[tuple[slice, HeatShot]] = []
        for index in np.unique(survey.pairs[:, 0]).tolist():
            if index % teams == comm.rank % teams:
                curves, prism = survey.curves_of(index), survey.prism_from(index)
                space = RatioSpace(prism, clock.times[-1], resolution, self._team, self._points[curves])
                sensors = self._points[curves], self._slopes[curves]
                self._shots.append(
                    (curves, HeatShot(RatioStepper(space, clock), *sensors, prism.nodes(cells)))
                )
        self._resolution, prism = resolution, survey.prism_from(0)
        axes = zip(prism.nodes(prism.counts(resolution.elements)), prism.nodes(cells), strict=True)
        self.span = Span(cells, [Line.shared(x, resolution.degree).cell_means(edges) for x, edges in axes])
        self._kernels: dict[int, BornKernel] = {}
        self._rough: dict[Resolution, HeatModel] = {}
        self._read = self.interpolation(clock.times[1:] if times is None else times)

    def interpolation(self, times: Array) -> Array:
        """(len(times), steps): from a curve's values at the steps to those at `times`."""
        return self._clock.interpolation(times)[:, 1:]

    def solve(self, a: Array) -> Array:
        return self._gathered(1, lambda shot: shot.solve(a, self.tolerance))[0]

    def tangent(self, directions: Array) -> Array:
        return self._gathered(len(directions), lambda shot: shot.tangent(directions, self.tolerance))

    def adjoint(self, weights: Array) -> Array:
        both = np.zeros((*weights.shape[:2], 2, len(self._clock.times) - 1))
        both[:, :, : self._parts] = self._on_steps(weights)
        gradients = np.zeros((len(weights), prod(self.shape)))
        with together(self._comm):
            for curves, shot in self._shots:
                gradients += shot.adjoint(both[:, curves], self.tolerance)
        return self._summed(gradients)

    def rough(self, a: Array) -> Model:
        resolution = next(resolution for resolution, most in ROUGH if abs(a).max() < most)
        if resolution not in self._rough:
            clock, times = self._clock.with_steps(resolution.steps), self._clock.times[1:]
            self._rough[resolution] = HeatModel(
                self._survey, self.shape, clock, resolution, self._comm, times
            )
            self._rough[resolution].tolerance = ROUGH_TOLERANCE
        return self._rough[resolution]

    def rows(self, curves: Array, weights: Array) -> Array:
        return self._born(curves, weights, BornKernel.__call__)

    def sketch(self, curves: Array, weights: Array, factors: Sequence[Array]) -> Array:
        return self._born(curves, weights, lambda kernel, *where: kernel.of_products(factors, *where))

    def destroy(self) -> None:
        for _, shot in self._shots:
            shot.stepper.destroy()
        self._team.Free()
        for rough in self._rough.values():
            rough.destroy()

    def _kernel(self, source: int) -> BornKernel:
        if source not in self._kernels:
            prism, times = self._survey.prism_from(source), self._clock.times
            lines = graded_lines(
                prism, times[-1], self._resolution, self._points[self._survey.curves_of(source)]
            )
            self._kernels[source] = BornKernel(lines, times[1:], prism.nodes(self.shape), self.span)
        return self._kernels[source]

    def _gathered(self, batch: int, work: Callable[[HeatShot], Array]) -> Array:
        outputs = np.zeros((batch, len(self._points), self._parts, len(self._clock.times) - 1))
        with together(self._comm):
            for curves, shot in self._shots:
                outputs[:, curves] = work(shot)[..., : self._parts, :]
        return along(self._read, self._summed(outputs), -1).reshape(batch, len(self._points), -1)

    def _on_steps(self, weights: Array) -> Array:
        """From weights of the output, (i, j, K), to those of z and its slope at the steps."""
        return along(self._read.T, weights.reshape(*weights.shape[:2], self._parts, -1), -1)

    def _summed(self, part: Array) -> Array:
        """Over the teams."""
        return (
            part if self._team.size == self._comm.size else total(self._comm, part * (self._team.rank == 0))
        )

    def _born(
        self, curves: Array, weights: Array, apply: Callable[[BornKernel, Array, bool], Array]
    ) -> Array:
        sources, results = self._survey.pairs[curves, 0], []
        weights = self._on_steps(weights).astype(np.float32)
        for index in np.unique(sources).tolist():
            kernel, some, sums = self._kernel(index), curves[sources == index], weights[sources == index]
            results.append(sums[:, :, 0] @ apply(kernel, self._points[some], False))
            if (slopes := self._slopes[some]).any():
                results[-1][slopes] += sums[slopes, :, 1] @ apply(kernel, self._points[some[slopes]], True)
        return results[0] if len(results) == 1 else np.concatenate(results)
