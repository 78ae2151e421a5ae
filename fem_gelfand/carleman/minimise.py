"""One run of a TAO minimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from fem_gelfand.fem.direct import factorise, use_mumps
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.runtime.installation import SetupError

TAKE_A_METRIC = ("blmvm", "lmvm")
NEED_ONLY_GRADIENTS = (*TAKE_A_METRIC, "bncg", "cg", "bqnls", "bqnkls", "bqnktr", "bqnktl")
LARGEST_COUNT = 2**31 - 1
"""PETSc's integers may have 32 bits."""

Objective = Callable[[PETSc.Vec, PETSc.Vec], float]
"""Returns the value at its first argument, and writes the gradient into its second."""


class Metric(Protocol):
    """The inverse of an approximate Hessian, as a PETSc Python preconditioner.

    Attributes:
        damping: The factor on its steps at which the line search mostly accepts its first try.
    """

    damping: float

    def apply(self, pc: PETSc.PC | None, gradient: PETSc.Vec, step: PETSc.Vec) -> None: ...

    def destroy(self) -> None: ...


class FactorisedMetric:
    """The inverse of an assembled Hessian, by Cholesky. It takes over the matrix."""

    damping = 1.0

    def __init__(self, hessian: PETSc.Mat) -> None:
        hessian.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(hessian.comm)
        self._ksp.setOptionsPrefix("metric_")
        self._ksp.setOperators(hessian)
        self._ksp.setType("preonly")
        hessian.destroy()
        try:
            use_mumps(self._ksp, "cholesky")
            self._ksp.setFromOptions()
            factorise(self._ksp, "the Gauss-Newton Hessian")
        except Exception:
            self.destroy()
            raise

    def apply(self, pc: PETSc.PC | None, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        self._ksp.solve(gradient, step)

    def destroy(self) -> None:
        self._ksp.destroy()


@dataclass(frozen=True)
class Run:
    """The value and the gradient norm at the start and after each iteration."""

    values: list[float]
    gradient_norms: list[float]
    stopped: bool
    """Whether the caller's rule ended it, and not the iteration limit or a failed line search."""


def minimise(
    objective: Objective,
    x: PETSc.Vec,
    method: str,
    iterations: int,
    stop: Callable[[int, float, float], bool],
    metric: Metric | None = None,
) -> Run:
    """Minimise in place from `x`. PETSc's `-tao_*` options apply.

    Args:
        method: "blmvm" or "lbfgs" for limited-memory BFGS, "descent" for gradient descent.
        stop: Called with the iteration, the value and the gradient norm; true ends the run. It must
            give the same answer on every rank.
        metric: BLMVM's initial inverse Hessian.
    """
    values: list[float] = []
    norms: list[float] = []

    def monitor(tao: PETSc.TAO) -> None:
        iteration, value, norm = tao.getSolutionStatus()[:3]
        values.append(value)
        norms.append(norm)
        if stop(iteration, value, norm):
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
        elif len(values) > tao.getMaximumIterations():  # Gradient descent does not count its first step.
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_MAXITS)

    with temporaries() as keep:
        gradient, tao = keep(x.duplicate()), keep(PETSc.TAO().create(x.comm))
        tao.setType(_tao_type(method, metric is not None))
        if method == "descent" and tao.getType() == "bncg":
            tao.setBNCGType(PETSc.TAO.BNCGType.GD)
        tao.setObjectiveGradient(lambda _, point, out: objective(point, out), gradient)
        if metric is not None:
            # TAO ignores an initial Hessian that is given after its set-up.
            hessian = keep(PETSc.Mat().createPython((x.sizes, x.sizes), _Opaque(), x.comm))
            hessian.setUp()
            tao.setLMVMH0(hessian)
            ksp = tao.getLMVMH0KSP()
            ksp.setType("preonly")
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(_Damped(metric))
        tao.setTolerances(gatol=0, grtol=0, gttol=0)
        tao.setMaximumIterations(min(iterations, LARGEST_COUNT))
        tao.setMaximumFunctionEvaluations(min(30 * (int(iterations) + 1), LARGEST_COUNT))
        tao.setMonitor(monitor)
        tao.setFromOptions()
        tao.solve(x)
        return Run(values, norms, tao.getConvergedReason() > 0)


def _tao_type(method: str, has_metric: bool) -> str:
    """That of `method`, or that of `-tao_type` if it can do the work."""
    name = PETSc.Options().getString("tao_type", "bncg" if method == "descent" else "blmvm")
    if name not in (TAKE_A_METRIC if has_metric else NEED_ONLY_GRADIENTS):
        raise SetupError(
            f"The PETSc option `-tao_type {name}` cannot be used: stage 1 offers gradients and a metric, "
            f"but no Hessian. Choose {' or '.join(TAKE_A_METRIC)}; or, with `--minimiser lbfgs`, which needs "
            f"far more iterations, one of {', '.join(NEED_ONLY_GRADIENTS)}."
        )
    return name


class _Opaque:
    """A matrix that is only ever solved with."""


class _Damped:
    """A metric's damped steps. PETSc is not given the metric itself, because it would destroy it."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def apply(self, pc: PETSc.PC, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        self._metric.apply(pc, gradient, step)
        step.scale(self._metric.damping)
