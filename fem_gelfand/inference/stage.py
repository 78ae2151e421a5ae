"""Stage 2: fit each of a record's bands in turn, with as much of the instrument as the evidence asks for."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.forward.model import Model
from fem_gelfand.inference.evidence import Evidence, Verdict
from fem_gelfand.inference.fit import Fit
from fem_gelfand.inference.gauss_newton import GaussNewton, Iterate
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.problem.observations import Observations
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.progress import Progress

Band = Callable[[], tuple[Model, Observations]]
"""Builds one fit's model and observations. Waves have several, of rising frequency."""

PASSING_STEPS = 3
"""The most steps on a band that only leads to the next one."""
MOST_ROUNDS = 4
"""Of fitting the last band and weighing the instrument's terms again."""


@dataclass(frozen=True, eq=False)
class Refined:
    """The answer of stage 2, without units, the same on every rank."""

    iterate: Iterate
    steps: int
    observations: Observations
    whitening: Whitening
    verdict: Verdict

    @cached_property
    def fitted(self) -> dict[str, Array]:
        """The unknowns of the terms that have a spread, less their centres."""
        return self.whitening.fitted(self.iterate.residual.whole)


def refine(
    bands: Sequence[Band],
    a: Array,
    method: GaussNewton,
    max_steps: int,
    checkpoint: Checkpoint,
    progress: Progress,
) -> Refined:
    """From `a`, or from where the checkpoint left off. Collective."""
    state, solver, comm = checkpoint.state, method.solver, method.comm
    first, taken, steps = map(int, state.get("place", (0, 0, 0)))
    a, noise = state.get("a", a.clip(*solver.bounds)), float(state.get("noise", np.inf))
    spreads: dict[str, float] = json.loads(str(state.get("spreads", "{}")))
    if "place" in state:
        solver.multipliers = [state["slope_multiplier"], state["bound_multiplier"]]

    def keep(band: int) -> None:
        slope, bound = solver.multipliers
        arrays = {"slope_multiplier": slope, "bound_multiplier": bound, "spreads": json.dumps(spreads)}
        checkpoint.update(a=a, place=(band, taken, steps), noise=noise, **arrays)

    for band in range(min(first, len(bands) - 1), len(bands)):
        final = band == len(bands) - 1
        with ExitStack() as stack:
            model, observations = bands[band]()
            stack.callback(model.destroy)
            for _ in range(MOST_ROUNDS):
                fit = Fit(model, observations, Whitening(observations, spreads), comm, progress)
                most = max((max_steps if final else PASSING_STEPS) - taken, 1)
                for now in islice(method.steps(fit, a, noise, final), most):
                    a, noise, taken, steps = now.a, now.noise, taken + 1, steps + 1
                    misfit = rms(now.residual.modes) ** 2
                    progress.say(f"  step {steps}: χ² a mode {misfit:.3g}, a changed by {now.change:.1%}")
                    if not (now.settled or now.stuck):
                        keep(band)
                if not final:
                    break
                verdict = Evidence(model, observations, comm)(now.residual.whole, a, fit.whitening.spreads)
                if verdict.spreads == fit.whitening.spreads or taken >= max_steps:
                    break
                spreads, noise = verdict.spreads, np.inf
                progress.say(
                    f"  fitting the instrument's {', '.join(x for x in spreads if spreads[x]) or 'nothing'}"
                )
        if not final:
            taken, noise = 0, np.inf
            keep(band + 1)
    return Refined(now, steps, observations, fit.whitening, verdict)
