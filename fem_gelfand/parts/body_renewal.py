"""Between the rounds of stage 2: what a body's observations take as linear or as exact is made so anew.

The medium enters as nuisance parameters, in which the curves are only nearly linear, so the model moves to
the fitted one. The model's elements are of a low degree, so what a higher one adds is taken from the data,
which is defect correction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import ConvergenceError
from fem_gelfand.base.significance import normal_limit
from fem_gelfand.forward.body import BodyModel, BodySolver
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.parts.body_regions import KEYS, Regions
from fem_gelfand.problem.observations import Observations
from fem_gelfand.traces.mixed_model import MixedModel

SETTLED = 0.003
"""A change below this share of the signal, or one that could be noise, is not worth another round."""


@dataclass(frozen=True, eq=False)
class Renewal:
    """Every method is collective.

    Attributes:
        plain: The instrument's observations, without the medium.
        finer: Gives the solver of a higher degree; None if the model's will do.
    """

    model: BodyModel
    regions: Regions
    plain: Observations
    finer: Callable[[], BodySolver] | None

    def observations(self, defect: Array | float = 0.0) -> Observations:
        """At the model's medium and its last `solve`."""
        found = self.regions.with_medium(replace(self.plain, data=self.plain.data - defect), self.model)
        return replace(found, about=partial(self._about, found))

    def _about(self, present: Observations, output: Array) -> Observations | None:
        model, whitening, predicted = self.model, Whitening(present, {}), present.predicted(output)
        active = [family for family in present.nuisances if whitening.stds[family.name] > 0]
        fit = MixedModel(active, present.data - predicted, present.data.size).fit(whitening.stds)
        steps = {family.name: fit.mean(family.name) for family in active if family.name in KEYS}
        linear = sum(family.direction @ steps[family.name] for family in active if family.name in KEYS)

        m, before = model.m, model.medium
        # As a step of ln D, it cannot make D negative.
        D = before.diffusivity * np.exp(steps.get("diffusivity", 0) / before.diffusivity)
        medium = replace(before, diffusivity=D, background=before.background + steps["background"])
        solver = self.finer() if self.finer else model
        try:
            solver.move(medium)
            exact = present.predicted(solver.solve(m))
            change = (self.plain.data - exact) - (present.data - predicted - linear)
            least = max(SETTLED * np.linalg.norm(whitening(predicted)), normal_limit(1))
            if np.linalg.norm(whitening(change)) > least:
                model.move(medium)
                return self.observations(exact - present.predicted(model.solve(m)))
        except ConvergenceError:
            pass
        finally:
            if solver is not model:
                solver.destroy()  # Only its factors, which each solve makes anew.
        model.move(before)
        return None
