"""The unknowns that a body adds to the instrument's. Left out, each turns into spikes of a at the surface."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import kronecker
from fem_gelfand.forward.body import BodyModel
from fem_gelfand.problem.observations import Nuisance, Observations
from fem_gelfand.problem.survey import Survey
from fem_gelfand.runtime.parallel import joined, share

PATCH = 0.1
"""The diffusivity varies in Gaussian patches with this standard deviation, in units of the prism's length."""
PATTERNS = 100
"""So many of the combinations of patches that the data see best are kept."""


def with_body_terms(
    observations: Observations, model: BodyModel, survey: Survey, comm: MPI.Comm
) -> Observations:
    """Free each fibre's coupling, and let the evidence admit an uneven diffusivity. Collective."""
    terms = {term.name: term for term in observations.nuisances}
    # No fibre touches a body twice in the same way.
    if "log_strengths" in terms:
        terms["log_strengths"] = replace(terms["log_strengths"], least_std=np.inf)
    couplings = Nuisance("log_couplings", terms["log_gains"].direction, survey.pairs[:, 1], least_std=1.0)
    uneven = Nuisance(
        "uneven_diffusivity",
        _patterns(observations.operator, model, survey.prism.sides, comm),
        np.zeros(len(survey.pairs), int),
        most=0.3,
        cause="the diffusivity varies by a share of about {} within the body",
        first_std=0.02,
    )
    return replace(observations, nuisances=(*terms.values(), couplings, uneven))


def _patterns(operator: Array, model: BodyModel, sides: Array, comm: MPI.Comm) -> Array:
    """(curves, m, patterns): with independent normal weights, what a random ln D of variance 1 does."""
    patches = []
    for side, count in zip(sides, model.shape, strict=True):
        centres = np.linspace(0, side, round(side / (1.5 * PATCH)) + 2)
        bumps = np.exp(-(((centres[:, None] - side * (np.arange(count) + 0.5) / count) / PATCH) ** 2) / 2)
        patches.append(bumps / np.linalg.norm(bumps, axis=0))
    rows, count = model.by_diffusivity(), int(np.prod([len(x) for x in patches]))
    mine = np.arange(len(operator))[share(len(operator), comm.rank, comm.size), None]
    part = [kronecker(patches, rows(c, operator[c]).reshape(-1, *model.shape).astype(float)) for c in mine]
    effects = joined(comm, np.reshape(part, (len(mine), operator.shape[1], count)))
    flat = effects.reshape(-1, count)
    return effects @ np.linalg.eigh(flat.T @ flat)[1][:, -PATTERNS:]
