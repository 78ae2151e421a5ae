"""Theorems 5.1 and 5.4 as experiments on the letter A: convexity, and far starts."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI  # noqa: F401  (the wheel's PETSc needs it first)
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, eigsh, factorized

from benchmarks.paper import runs
from benchmarks.paper.bench import COMM, QUIET, Bench
from benchmarks.paper.runs import Case
from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman.least_squares import CarlemanLeastSquares
from fem_gelfand.convexification import start
from fem_gelfand.convexification.descent import descend
from fem_gelfand.convexification.objective import Objective
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.paper.boundary import printed_system
from fem_gelfand.paper.functional import Functional as PrintedFunctional
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.traces.heat.read import read_heat

Functional = CarlemanLeastSquares | PrintedFunctional
LETTER = Case("A")
NODES = 12
"""Convexity and far starts take hundreds of solves, so they use a coarser grid."""
SAME_MINIMISER = 1e-3


def gauss_newton(functional: Functional, x: PETSc.Vec) -> sp.csc_array:
    """The Gauss-Newton Hessian, on one rank. Stage 1 itself never assembles it."""
    with temporaries() as keep:
        hessian = keep(functional.hessian(x))
        if isinstance(functional, PrintedFunctional):
            return sp.csr_array(hessian.getValuesCSR()[::-1], hessian.size).tocsc()
        return sp.csc_array(keep(hessian.convert("dense", PETSc.Mat())).getDenseArray())


def least_curvature(functional: Functional, x: PETSc.Vec) -> float:
    """The Hessian's smallest eigenvalue in the inner product of the Gauss-Newton Hessian.

    It is 1 for a linear problem, and negative exactly where the functional is not convex.
    """
    with temporaries() as keep:
        inner, point, result = gauss_newton(functional, x), keep(x.duplicate()), keep(x.duplicate())

        def times(d: Array) -> Array:
            # The gradient is cubic, so this rule is exact, and a long step avoids round-off.
            step, total = 0.1 / abs(d).max(), np.zeros_like(d)
            for k, weight in ((1, 8), (-1, -8), (2, -1), (-2, 1)):
                point.array[:] = x.array_r + k * step * d
                functional(point, result)
                total += weight * result.array_r
            return total / (12 * step)

        hessian, solver = (LinearOperator(inner.shape, f, dtype=float) for f in (times, factorized(inner)))
        first = np.random.default_rng(0).normal(size=x.size)
        return float(eigsh(hessian, 1, inner, Minv=solver, which="SA", v0=first, tol=1e-2)[0][0])


def convexity(bench: Bench) -> None:
    seeds, exponents = (range(1), [1]) if bench.small else (range(3), [0, 1, 3, 5])

    def printed(exponent: float, alpha: float, shift: float) -> dict[str, list[float]]:
        changes = {"carleman_exponent": exponent, "alpha": alpha, "carleman_shift": shift}
        settings = runs.printed_settings(bench, nodes=NODES, **changes)
        system, found = printed_system(runs.measurements(LETTER, bench.small), settings), []
        with PrintedFunctional(system, settings, COMM) as functional:
            for seed in seeds:
                functional.assign(system.start(seed))
                found.append(least_curvature(functional, functional.x))
        return {"least": found}

    def regular(exponent: float, alpha: float | None, far: bool) -> dict[str, list[float]]:
        settings = runs.regular_settings(bench, nodes=NODES, carleman_exponent=exponent, alpha=alpha)
        with temporaries() as keep:
            objective = keep(_stage_one(bench, settings))
            functional = objective.engine
            if far:
                points = [keep(functional.vector(start.far(objective, seed))) for seed in seeds]
            else:
                points = [keep(functional.vector(functional.start))]
                descend(objective, points[0], settings, False, QUIET)
            return {"least": [least_curvature(functional, x) for x in points]}

    def row(group: str, work: Callable[..., dict[str, list[float]]], *values: float | None) -> list[float]:
        names = ("-".join(map(str, ("convexity", e, *values))) for e in exponents)
        found = (
            bench.cached(group, name, partial(work, e, *values))
            for e, name in zip(exponents, names, strict=True)
        )
        return [run["least"].min() for run in found]

    rows = [
        [f"Printed, c = {shift}, far", alpha, *row("printed", printed, alpha, shift)]
        for alpha, shift in ((3e-5, 5), (1e-2, 5), (1, 5), (3e-5, 1), (1, 1))
    ]
    rows += [
        [
            "Stage 1, " + ("far" if far else "at its answer"),
            alpha or "default",
            *row("regular", regular, alpha, far),
        ]
        for alpha, far in ((None, True), (1e-3, True), (0.1, True), (None, False))
    ]
    bench.table("convexity", ["", "α", *(f"λ = {e}" for e in exponents)], rows)


def far_starts(bench: Bench) -> None:
    count, exponents = (1, [1]) if bench.small else (20, [0, 1, 3])

    def work(exponent: float, size: float, continuation: bool) -> dict[str, Array]:
        changes = {"carleman_exponent": exponent, "continuation": continuation}
        settings = runs.regular_settings(bench, nodes=NODES, **changes)
        with temporaries() as keep:
            objective, answers, iterations = keep(_stage_one(bench, settings)), [], []
            for seed in range(-1, count):
                values = objective.engine.start if seed < 0 else start.far(objective, seed, size)
                x = keep(objective.engine.vector(values))
                iterations.append(len(descend(objective, x, settings, seed >= 0, QUIET)[0]) - 1)
                answers.append(objective.coefficient(x).ravel())
        distances = np.linalg.norm(np.array(answers[1:]) - answers[0], axis=1) / np.linalg.norm(answers[0])
        return {"distances": distances, "iterations": np.array(iterations[1:])}

    def share(exponent: float, size: float, continuation: bool) -> str:
        name = f"starts-{exponent}-{size}-{continuation}"
        run = bench.cached("regular", name, partial(work, exponent, size, continuation))
        return f"{(run['distances'] < SAME_MINIMISER).sum()} of {count} ({np.median(run['iterations']):.0f})"

    rows = [
        [size, "yes" if continuation else "no", *(share(e, size, continuation) for e in exponents)]
        for size, continuation in product((3, 10), (True, False))
    ]
    bench.table("starts", ["Error of the start", "Continuation", *(f"λ = {e}" for e in exponents)], rows)


def _stage_one(bench: Bench, settings: Convexification) -> Objective:
    data = runs.measurements(LETTER, bench.small)
    return Objective(read_heat(data).fits(), data.prism, settings, COMM)
