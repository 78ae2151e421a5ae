"""Theorems 5.1, 5.2 and 5.4 as experiments on the letter A: convexity, noise, and far starts."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, eigsh

import fem_gelfand as fg
from benchmarks.paper import runs
from benchmarks.paper.bench import COMM, QUIET, Bench
from benchmarks.paper.readings import TIGHT
from benchmarks.paper.runs import Case
from fem_gelfand.convexification import start
from fem_gelfand.convexification.functional import Functional
from fem_gelfand.convexification.minimise import FactorisedMetric
from fem_gelfand.convexification.printed.boundary import printed_system
from fem_gelfand.convexification.printed.functional import Functional as PrintedFunctional
from fem_gelfand.convexification.stage import build_functional, descend
from fem_gelfand.problem.arrays import Array
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.problem.traces import heat_traces

LETTER = Case("A")
NODES = 12
"""Convexity and far starts take hundreds of solves, so they use a coarser grid."""
EXPONENTS = (0, 0.5, 1, 3, 5)
SAME_MINIMISER = 1e-3


def least_curvature(functional: Functional | PrintedFunctional, x: PETSc.Vec) -> float:
    """The Hessian's smallest eigenvalue in the inner product of the Gauss-Newton Hessian.

    It is 1 for a linear problem, and negative exactly where the functional is not convex.
    """
    with ExitStack() as stack:
        gauss_newton, point, result = functional.hessian(x), x.duplicate(), x.duplicate()
        inner = sp.csr_matrix(gauss_newton.getValuesCSR()[::-1], gauss_newton.size)
        metric = FactorisedMetric(gauss_newton)
        for item in (point, result, metric):
            stack.callback(item.destroy)

        def product(d: Array) -> Array:
            # The gradient is cubic, so this rule is exact, and a long step avoids round-off.
            step, total = 0.1 / abs(d).max(), np.zeros_like(d)
            for k, weight in ((1, 8), (-1, -8), (2, -1), (-2, 1)):
                point.array[:] = x.array_r + k * step * d
                functional(point, result)
                total += weight * result.array_r
            return total / (12 * step)

        def inverse(g: Array) -> Array:
            point.array[:] = g
            metric.apply(None, point, result)
            return result.array_r.copy()

        hessian, solver = (LinearOperator(inner.shape, f, dtype=float) for f in (product, inverse))
        first = np.random.default_rng(0).normal(size=x.size)
        return float(eigsh(hessian, 1, inner, Minv=solver, which="SA", v0=first, tol=1e-2)[0][0])


def convexity(bench: Bench) -> None:
    seeds, exponents = (range(1), [1]) if bench.small else (range(3), EXPONENTS)

    def printed(exponent: float, alpha: float) -> dict[str, list[float]]:
        settings = runs.printed_settings(bench, nodes=NODES, carleman_exponent=exponent, alpha=alpha)
        system, found = printed_system(runs.measurements(LETTER, bench.small), settings), []
        with PrintedFunctional(system, settings, COMM) as functional:
            for seed in seeds:
                functional.assign(system.start(seed))
                found.append(least_curvature(functional, functional.x))
        return {"least": found}

    def regular(exponent: float, alpha: float | None) -> dict[str, list[float]]:
        settings = runs.regular_settings(bench, nodes=NODES, carleman_exponent=exponent, alpha=alpha)
        with ExitStack() as stack:
            functional = _stage_one(bench, settings, stack)
            points = [_vector(functional, start.far(functional, seed), stack) for seed in seeds]
            return {"least": [least_curvature(functional, x) for x in points]}

    rows = []
    for title, group, work, alphas in (
        ("Printed", "printed", printed, [3e-5, 1e-2, 1]),
        ("Stage 1", "regular", regular, [None, 1e-3, 0.1]),
    ):
        for alpha in alphas[:1] if bench.small else alphas:
            found = [
                bench.cached(group, f"convexity-{e}-{alpha}", partial(work, e, alpha)) for e in exponents
            ]
            rows.append([title, alpha or "default", *(run["least"].min() for run in found)])
    bench.table("convexity", ["Scheme", "α", *(f"λ = {e}" for e in exponents)], rows)


def far_starts(bench: Bench) -> None:
    count, exponents = (1, [1]) if bench.small else (20, EXPONENTS)

    def work(exponent: float, continuation: bool) -> dict[str, Array]:
        settings = runs.regular_settings(
            bench, nodes=NODES, carleman_exponent=exponent, continuation=continuation
        )
        with ExitStack() as stack:
            functional, answers, iterations = _stage_one(bench, settings, stack), [], []
            for seed in range(-1, count):
                values = start.coons(functional) if seed < 0 else start.far(functional, seed)
                x = _vector(functional, values, stack)
                iterations.append(len(descend(functional, x, settings, seed >= 0, QUIET)[0]) - 1)
                answers.append(functional.coefficient(x).ravel())
        distances = np.linalg.norm(np.array(answers[1:]) - answers[0], axis=1) / np.linalg.norm(answers[0])
        return {"distances": distances, "iterations": np.array(iterations[1:])}

    rows = []
    for title, continuation in (("With continuation in α", True), ("Without", False)):
        found = [
            bench.cached("regular", f"starts-{e}-{continuation}", partial(work, e, continuation))
            for e in exponents
        ]
        shares = (
            f"{(r['distances'] < SAME_MINIMISER).sum()} of {count} ({np.median(r['iterations']):.0f})"
            for r in found
        )
        rows.append([title, *shares])
    bench.table("starts", ["", *(f"λ = {e}" for e in exponents)], rows)


def stability(bench: Bench) -> None:
    """The error, and at fixed weights the distance from the answer for noise-free data."""
    levels = [0.01] if bench.small else [1e-4, 1e-3, 0.01, 0.05]
    data = runs.measurements(LETTER, bench.small)

    def fixed_weights() -> dict[str, Array]:
        # Every record states 1% noise, so that all get the same α and the same filter.
        answers = []
        for noise in (0, *levels):
            other = replace(runs.measurements(Case("A", noise=noise), bench.small), noise=data.noise)
            settings = runs.regular_settings(bench)
            answers.append(fg.invert(other, refine=False, convexification=settings, quiet=True, comm=COMM).a)
        return {"a": np.array(answers)}

    ours = bench.cached("regular", "stability", fixed_weights)["a"]
    theirs = [runs.printed(bench, Case("A", noise=noise), **TIGHT)["a"] for noise in (0, *levels)]
    size, rows = np.sqrt((LETTER.truth.a**2).mean()), []
    for i, noise in enumerate(levels, 1):
        run = runs.regular(bench, Case("A", noise=noise))
        distances = [np.sqrt(((a[i] - a[0]) ** 2).mean()) / size for a in (theirs, ours)]
        rows.append([noise, *distances, *(LETTER.error(a) for a in (theirs[i], run["a_convex"], run["a"]))])
    header = [
        "σ",
        "Printed: distance",
        "Stage 1: distance",
        "Printed: error",
        "Stage 1: error",
        "Stage 2: error",
    ]
    bench.table("stability", header, rows)


def _stage_one(bench: Bench, settings: Convexification, stack: ExitStack) -> Functional:
    functional, _ = build_functional(heat_traces(runs.measurements(LETTER, bench.small)), settings, COMM)
    stack.callback(functional.destroy)
    return functional


def _vector(functional: Functional, values: Array, stack: ExitStack) -> PETSc.Vec:
    x = functional.vector(values)
    stack.callback(x.destroy)
    return x
