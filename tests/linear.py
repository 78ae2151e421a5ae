"""A model that is a matrix, so that stage 2 can be checked against closed forms."""

import numpy as np

from fem_gelfand.forward.model import Model
from fem_gelfand.problem.observations import Nuisance, Observations

CURVES, WIDTH, SHAPE = 60, 6, (5, 4)


class Linear(Model):
    shape = SHAPE

    def __init__(self, seed=0):
        rng = np.random.default_rng(seed)
        self.matrix = rng.standard_normal((CURVES, WIDTH, 20)) * np.geomspace(30, 0.1, 20)

    def solve(self, a):
        return self.matrix @ a.ravel()

    def tangent(self, directions):
        return np.einsum("ckn,bn->bck", self.matrix, directions)

    def adjoint(self, weights):
        return np.einsum("ckn,bck->bn", self.matrix, weights)

    def rows(self, curves, weights):
        return (weights @ self.matrix[curves]).astype(np.float32)


def observed(model, a, seed=0, gains=0.0, delays=0.0, shift=0.0, **least):
    """Noisy data with two families of each curve and one of three groups, and the true unknowns."""
    rng = np.random.default_rng(seed)
    group = np.arange(CURVES) % 3
    directions = rng.standard_normal((3, CURVES, WIDTH))
    true = {
        "gains": gains * rng.standard_normal(CURVES),
        "delays": delays * rng.standard_normal(CURVES),
        "shift": shift * np.array([1.0, -1.0, 0.5]),
    }
    terms = tuple(
        Nuisance(
            name, direction, group if name == "shift" else None, least_std=least.get(f"least_{name}", 0.0)
        )
        for name, direction in zip(true, directions, strict=True)
    )
    data = model.solve(a) + rng.standard_normal((CURVES, WIDTH))
    for term in terms:
        data += term.direction * true[term.name][slice(None) if term.group is None else group, None]
    return Observations(data, np.tile(np.eye(WIDTH), (CURVES, 1, 1)), terms, 0.0, data.size), true


def design(observations):
    """The dense matrix of each term's unknowns."""
    groups = {t.name: np.arange(CURVES) if t.group is None else t.group for t in observations.nuisances}
    return {
        t.name: (t.direction[..., None] * np.eye(groups[t.name].max() + 1)[groups[t.name], None]).reshape(
            CURVES * WIDTH, -1
        )
        for t in observations.nuisances
    }
