"""The three minimisers of the printed functional, under the paper's stopping rule."""

from collections.abc import Callable

from fem_gelfand.base.errors import InputError
from fem_gelfand.carleman.minimise import FactorisedMetric, Run, minimise
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.paper.functional import Functional
from fem_gelfand.paper.settings import Printed
from fem_gelfand.runtime.progress import Progress

ITERATIONS_PER_METRIC = 30
MOST_FACTORISED_UNKNOWNS = 30_000

Stop = Callable[[int, float, float], bool]


def solve(functional: Functional, settings: Printed, progress: Progress) -> Run:
    """Minimise in place from `functional.x`.

    The gradient norms are the paper's: the discrete L2 norm of the partial derivatives.
    """
    scale = functional.system.grid.volume**0.5

    def stop(iteration: int, value: float, norm: float) -> bool:
        progress.tick(f"iteration {iteration}: J = {value:.6g}, gradient norm {scale * norm:.3g}")
        return scale * norm <= settings.tolerance

    if settings.minimiser == "lbfgs":
        run = minimise(functional, functional.x, "lbfgs", settings.max_iterations, stop)
    else:
        method = _descend if settings.minimiser == "descent" else _with_metric
        run = method(functional, settings.max_iterations, stop)
    norms = [scale * norm for norm in run.gradient_norms]
    return Run(run.values, norms, norms[-1] <= settings.tolerance)


def _with_metric(functional: Functional, iterations: int, stop: Stop) -> Run:
    if functional.x.size > MOST_FACTORISED_UNKNOWNS:
        raise InputError(
            f"The Hessian of {functional.x.size} unknowns is too large to factorise. "
            'Use Printed(minimiser="lbfgs"), or fewer nodes or time steps.'
        )
    values: list[float] = []
    norms: list[float] = []
    while True:
        done = max(len(values) - 1, 0)
        count = min(ITERATIONS_PER_METRIC, iterations - done)
        with temporaries() as keep:
            metric = keep(FactorisedMetric(functional.hessian(functional.x)))
            run = minimise(functional, functional.x, "blmvm", count, stop, metric)
        values[done:], norms[done:] = run.values, run.gradient_norms
        if run.stopped or len(values) > iterations or run.values[-1] >= run.values[0]:
            return Run(values, norms, run.stopped)


def _descend(functional: Functional, iterations: int, stop: Stop) -> Run:
    """V ← V - γ J'(V), with J' taken in H³ as in Theorem 5.4. γ starts at 1 and halves if J would rise."""
    x = functional.x
    with temporaries() as keep:
        riesz = keep(FactorisedMetric(functional.gram.copy()))
        gradient, direction, trial = (keep(x.duplicate()) for _ in range(3))
        values, norms, gamma = [functional(x, gradient)], [gradient.norm()], 1.0
        while not stop(len(values) - 1, values[-1], norms[-1]):
            if len(values) > iterations:
                return Run(values, norms, False)
            riesz.apply(None, gradient, direction)
            while True:
                trial.waxpy(-gamma, direction, x)
                value = functional(trial, gradient)
                if value <= values[-1]:
                    break
                gamma /= 2
                if gamma < 1e-30:
                    return Run(values, norms, False)
            trial.copy(x)
            values.append(value)
            norms.append(gradient.norm())
        return Run(values, norms, True)
