"""Other ways to read the paper, and repairs that it does not state, tried on its letter A."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from benchmarks.paper import runs
from benchmarks.paper.bench import COMM, QUIET, Bench, cell
from benchmarks.paper.forward import paper_data
from benchmarks.paper.pictures import Panel, sheet
from benchmarks.paper.runs import Case
from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman.minimise import minimise
from fem_gelfand.paper.boundary import log_kernel, log_traces, printed_system
from fem_gelfand.paper.functional import Functional
from fem_gelfand.paper.solve import solve
from fem_gelfand.paper.system import System
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.prism import grid_points
from fem_gelfand.simulation.heat import Discretisation, log_ratios
from fem_gelfand.traces.empty import empty_response

LETTER = Case("A", noise=0)
TIGHT = {"minimiser": "blmvm", "tolerance": 0.0, "max_iterations": 90}
"""A difference of two runs needs both at their minimisers."""


class Readings:
    """Each public method returns a at the inner nodes."""

    def __init__(self, bench: Bench, noise: float) -> None:
        self._bench, self._noise = bench, noise
        self._data = runs.measurements(replace(LETTER, noise=noise), bench.small)
        self.system = self._system(self._data)
        self._grid, self._levels = self.system.grid, self.system.levels
        self._empty = log_kernel(self._grid.points, self._levels.times) @ self._levels.difference.T

    def as_printed(self) -> Array:
        return self._solved(self.system)

    def misprints_left_in(self) -> Array:
        w, w_x1 = log_traces(self._data, self._grid, self._levels.times)
        u = np.exp(w)
        u_x1 = w_x1 * u[self._grid.face[~self._grid.inner]]
        return self._solved(self._with(u @ self._levels.difference.T, u_x1 @ self._levels.difference.T))

    def exact_derivatives(self) -> Array:
        """∂t ln u0 exactly, and the rest by a centred difference over 0.01."""
        t, step, x = self._levels.times, 0.005, self._grid.points[~self._grid.inner]
        before, after = (
            (w - log_kernel(x, s), w_x1 + 1 / s)
            for s in (t - step, t + step)
            for w, w_x1 in [log_traces(self._data, self._grid, s)]
        )
        widths = np.minimum(t + step, t[-1]) - (t - step)
        z_t, z_x1t = ((b - a) / widths for a, b in zip(before, after, strict=True))
        return self._solved(self._with(z_t + (x**2).sum(1)[:, None] / (4 * t**2) - 1 / t, z_x1t + 1 / t**2))

    def smaller_penalty(self) -> Array:
        return self._solved(self.system, alpha=3e-11)

    def hundredfold_fall(self) -> Array:
        norms: list[float] = []

        def stop(norm: float) -> bool:
            norms.append(norm)
            return norm <= norms[0] / 100

        return self._iterates(self.system, stop, 10_000)[-1]

    def best_iterate(self) -> Array:
        return min(self._iterates(self.system), key=self._error)

    def paper_data(self) -> Array:
        return self._solved(self._paper_system("uniform", kernel_first=False))

    def paper_data_after_kernel(self) -> Array:
        return self._solved(self._paper_system("uniform"))

    def minus_empty_run(self) -> Array:
        return self._solved(self.system, **TIGHT) - self._solved(self._empty_system, **TIGHT)

    def minus_empty_run_of_paper_data(self) -> Array:
        return self._solved(self._paper_system("graded"), **TIGHT) - self._solved(
            self._paper_system("graded", 0), **TIGHT
        )

    def best_iterate_minus_empty_run(self) -> Array:
        pairs = zip(self._iterates(self.system), self._iterates(self._empty_system), strict=False)
        return min((a - b for a, b in pairs), key=self._error)

    def empty_residual_removed(self) -> Array:
        """The equations, the penalty and the formula are all shifted so that a = 0 is found exactly."""
        system, settings = self.system, runs.printed_settings(self._bench, **TIGHT)
        with Functional(system, settings, COMM) as functional:
            functional.target = system.residual(system.jets(self._empty), system.jets(system.initial))[0]
            functional.centre_penalty(self._empty)
            functional.assign(system.start())
            solve(functional, settings, QUIET)
            return system.coefficient(functional.solution()) - system.coefficient(self._empty)

    def empty_prism(self) -> Array:
        """A control: the data of a = 0."""
        return self._solved(self._system(self._noisy(*self._kernel_traces(), self._noise)))

    def true_field(self) -> Array:
        """A control, not an inversion: it is given ln u inside the prism, which nobody measures."""
        points, source = self._grid.points, np.zeros((1, 2))
        scheme = Discretisation.suited_to(LETTER.truth, source, points, 4.0)
        ((z, _),) = log_ratios(LETTER.truth, source, points, self._levels.times, scheme, COMM, QUIET)
        z += np.log1p(self._noise * np.random.default_rng(0).uniform(-1, 1, z.shape))
        return self.system.coefficient(self._empty + z.T @ self._levels.difference.T)

    def true_field_minus_empty(self) -> Array:
        return self.true_field() - self.system.coefficient(self._empty)

    @cached_property
    def _empty_system(self) -> System:
        return replace(self.system, lift=self._empty - self._grid.extension @ self._empty[self._grid.free])

    def _system(self, data: Measurements) -> System:
        return printed_system(data, runs.printed_settings(self._bench))

    def _paper_system(self, setup: str, value: int = 2, kernel_first: bool = True) -> System:
        """With `kernel_first`, the samples up to ε give way to the heat kernel, as u(ε) does inside."""
        data = paper_data(self._bench, "A", setup, value)
        assert data.neumann is not None
        u, u_x1 = data.dirichlet.copy(), data.neumann.copy()
        if kernel_first:
            early = data.times < self._levels.times[1] / 2
            u[early], u_x1[early] = (g[early] for g in self._kernel_traces())
        return self._system(self._noisy(u, u_x1, self._noise if value else 0))

    def _kernel_traces(self) -> tuple[Array, Array]:
        data = self._data
        assert data.neumann_points is not None
        return empty_response(data, data.times, data.points), empty_response(
            data, data.times, data.neumann_points, slope=True
        )

    def _noisy(self, u: Array, u_x1: Array, noise: float) -> Measurements:
        rng = np.random.default_rng(0)
        u, u_x1 = (g * (1 + noise * rng.uniform(-1, 1, g.shape)) for g in (u, u_x1))
        return replace(self._data, dirichlet=u, neumann=u_x1)

    def _with(self, boundary: Array, flux: Array) -> System:
        return replace(self.system, lift=self._grid.lift(boundary, flux))

    def _solved(self, system: System, **changes: Any) -> Array:
        settings = runs.printed_settings(self._bench, **changes)
        with Functional(system, settings, COMM) as functional:
            functional.assign(system.start())
            solve(functional, settings, QUIET)
            return system.coefficient(functional.solution())

    def _iterates(
        self, system: System, stop: Callable[[float], bool] = lambda _: False, count: int = 2000
    ) -> list[Array]:
        found = []
        with Functional(system, runs.printed_settings(self._bench), COMM) as functional:

            def watch(iteration: int, value: float, norm: float) -> bool:
                found.append(system.coefficient(functional.solution()))
                return stop(norm)

            functional.assign(system.start())
            minimise(functional, functional.x, "lbfgs", 5 if self._bench.small else count, watch)
        return found

    def _error(self, a: Array) -> float:
        return float(np.linalg.norm(a - self._true))

    @cached_property
    def _true(self) -> Array:
        return LETTER.truth.at(self._grid.points[self._grid.inner])


READINGS = {
    "As printed": Readings.as_printed,
    "g0, g1 without logarithm": Readings.misprints_left_in,
    "Exact ∂t on the boundary": Readings.exact_derivatives,
    "α = 3e-11": Readings.smaller_penalty,
    "Stop at a 100-fold fall": Readings.hundredfold_fall,
    "Best iterate": Readings.best_iterate,
    "Paper's data": Readings.paper_data,
    "Paper's data, u0 at ε": Readings.paper_data_after_kernel,
    "Minus the a = 0 run": Readings.minus_empty_run,
    "The same, paper's data": Readings.minus_empty_run_of_paper_data,
    "The same, best iterate": Readings.best_iterate_minus_empty_run,
    "a = 0 residual removed": Readings.empty_residual_removed,
    "Control: empty prism": Readings.empty_prism,
    "Control: true field": Readings.true_field,
    "Control, minus a = 0": Readings.true_field_minus_empty,
}


def readings(bench: Bench) -> None:
    both, rows = [Readings(bench, noise) for noise in (0, 0.01)], []
    panels = [Panel("Truth", LETTER.truth.a)]
    for title, method in READINGS.items():
        clean, noisy = (
            _run(bench, reader, method, name) for reader, name in zip(both, ("clean", "noisy"), strict=True)
        )
        scores = [x for a in (clean, noisy) for x in (LETTER.error(a), f"{_correlation(a):.2f}")]
        rows.append([title, f"{cell(clean.min())} to {cell(clean.max())}", *scores])
        panels.append(Panel(title, clean))
    header = ["Reading", "Range of a", "Error", "Correlation", "Error at 1% noise", "Correlation at 1%"]
    bench.table("readings", header, rows)
    bench.picture("readings", sheet([panels[i : i + 4] for i in range(0, len(panels), 4)]))


def _run(bench: Bench, reader: Readings, method: Callable[[Readings], Array], data: str) -> Array:
    name = f"reading-{method.__name__}-{data}"
    return bench.cached("printed", name, lambda: {"a": reader.system.grid.cell_means(method(reader))})["a"]


def _correlation(a: Array) -> float:
    """With the truth. It does not see the colour scale: a shifted or stretched letter would score 1."""
    true, prism = LETTER.truth.a, LETTER.truth.prism
    sample = RegularGridInterpolator(prism.centres(a.shape), a, bounds_error=False, fill_value=None)
    return float(np.corrcoef(sample(grid_points(prism.centres(true.shape))), true.ravel())[0, 1])
