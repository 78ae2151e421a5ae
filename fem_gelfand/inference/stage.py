"""Stage 2: fit each of a record's bands in turn, with the nuisance parameters that the evidence asks for."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.forward.model import Model
from fem_gelfand.inference.evidence import weigh_nuisances
from fem_gelfand.inference.gauss_newton import GaussNewton, Step
from fem_gelfand.inference.likelihood import Likelihood, renewed
from fem_gelfand.inference.modes import Modes
from fem_gelfand.problem.observations import Observations
from fem_gelfand.runtime.checkpoint import Checkpoint
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.mixed_model import Selection

Band = Callable[[], tuple[Model, Observations]]
"""Builds one fit's model and observations. Waves have several, of rising frequency."""

PASSING_STEPS = 3
"""The most steps on a band that only leads to the next one."""
MOST_ROUNDS = 4
"""Of fitting the last band and weighing the nuisances again."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The answer of stage 2, without units, the same on every rank.

    Attributes:
        last: The last of the `steps`.
        likelihood: Its model is no longer usable.
    """

    last: Step
    steps: int
    likelihood: Likelihood
    selection: Selection


@dataclass(eq=False)
class _State:
    """What a checkpoint keeps.

    Attributes:
        taken, steps: The steps so far on this `band`, and on all.
        noise: The level that the last step gave the noise.
        stds: Of the families of nuisance parameters.
        moved: The last step of the present fit; 0 before its first.
    """

    m: Array
    band: int
    taken: int
    steps: int
    noise: float
    stds: dict[str, float]
    moved: Array

    @classmethod
    def load(cls, checkpoint: Checkpoint, m: Array, method: GaussNewton) -> "_State":
        """A file may lack the axis of the images, and then holds the first image alone."""
        kept, solver, m = checkpoint.state, method.subproblem, method.subproblem.clip(m)
        if "place" not in kept:
            return cls(m, 0, 0, 0, np.inf, {}, 0 * m)
        for array, key in zip(
            (m, *solver.multipliers), ("a", "slope_multiplier", "bound_multiplier"), strict=True
        ):
            values = kept[key].reshape(-1, *array.shape[1:])
            array[: len(values)] = values
        band, taken, steps = kept["place"].tolist()
        stds, moved = json.loads(str(kept.get("spreads", "{}"))), kept.get("moved", 0 * m)
        return cls(m, band, taken, steps, float(kept["noise"]), stds, moved)

    def save(self, checkpoint: Checkpoint, method: GaussNewton) -> None:
        slope, bound = method.subproblem.multipliers
        arrays = {"slope_multiplier": slope, "bound_multiplier": bound, "spreads": json.dumps(self.stds)}
        place = self.band, self.taken, self.steps
        checkpoint.update(a=self.m, moved=self.moved, place=place, noise=self.noise, **arrays)


@dataclass(frozen=True, eq=False)
class Stage2:
    """Every method is collective."""

    method: GaussNewton
    max_steps: int
    checkpoint: Checkpoint
    comm: MPI.Comm
    progress: Progress

    def __call__(self, bands: Sequence[Band], m: Array) -> Estimate:
        """From m, or from where the checkpoint left off."""
        state = _State.load(self.checkpoint, m, self.method)
        for build in bands[state.band : -1]:
            with ExitStack() as stack:
                model, observations = build()
                stack.callback(model.destroy)
                observations = renewed(model, observations, state.m)
                self._fit(Likelihood(model, observations, state.stds), state, PASSING_STEPS, False)
            state.band, state.taken, state.noise = state.band + 1, 0, np.inf
            state.save(self.checkpoint, self.method)
        with ExitStack() as stack:
            model, observations = bands[-1]()
            stack.callback(model.destroy)
            return self._fit_with_nuisances(model, renewed(model, observations, state.m), state)

    def _fit_with_nuisances(self, model: Model, observations: Observations, state: _State) -> Estimate:
        modes, rounds = 0, 0
        while True:
            likelihood, rounds = Likelihood(model, observations, state.stds), rounds + 1
            last = self._fit(likelihood, state, self.max_steps, True, modes)
            modes = len(last.point.residual)
            selection = weigh_nuisances(likelihood, last.point, modes, self.comm)
            observations = renewed(model, observations, state.m)
            if (
                (selection.stds == likelihood.whitening.stds and observations is likelihood.observations)
                or rounds == MOST_ROUNDS
                or state.taken >= self.max_steps
            ):
                return Estimate(last, state.steps, likelihood, selection)
            del last  # Its Jacobian's memory is needed.
            state.stds, state.noise = selection.stds, np.inf
            admitted = ", ".join(name for name, std in state.stds.items() if std)
            self.progress.say(f"  fitting the instrument's {admitted}" if admitted else "  fitting again")

    def _fit(
        self, likelihood: Likelihood, state: _State, most: int, precise: bool, expected: int = 0
    ) -> Step:
        # Rows about a strong scatterer, and gains that multiply its wave, hide its size from the data.
        size = rms(state.m[0]) if likelihood.observations.about else 0.0
        modes = Modes(likelihood, self.comm, self.progress, expected, size)
        point, images = self.method.start(modes, state.m), " and ".join(likelihood.model.images)
        while True:
            step = self.method.step(modes, point, state.noise, precise)
            if precise and not step.converged:
                step = _relaxed(step, point.m, state.moved, modes)
            state.moved = step.point.m - point.m
            point, state.m, state.noise = step.point, step.point.m, step.gaussian.noise
            state.taken, state.steps = state.taken + 1, state.steps + 1
            fit = f"χ² a mode {rms(point.residual) ** 2:.3g}"
            self.progress.say(f"  step {state.steps}: {fit}, {images} changed by {step.change:.1%}")
            if step.converged or step.failed or state.taken >= most:
                state.moved = 0 * state.m
                return step
            state.save(self.checkpoint, self.method)
            del step  # Its Jacobian's memory is needed.


def _relaxed(step: Step, start: Array, before: Array, modes: Modes) -> Step:
    """Aitken's relaxation of a step from `start` that undoes most of the one `before`.

    The weights and the noise's level change with every step, so the line search cannot prevent a cycle.
    """
    move = step.point.m - start
    if np.vdot(move[0], before[0]) >= -np.vdot(before[0], before[0]) / 2:
        return step
    share = 1 / (1 - np.vdot(move[0], before[0]) / np.vdot(before[0], before[0]))
    return replace(step, point=modes.evaluate(start + share * move), change=share * step.change)
