"""The 2-D inversion as a user of dolfinx-adjoint would write it, on our model, data, prior and bound.

The tape holds one UFL solve a time step, on stage 2's own mesh and time levels, and the misfit of the same
compressed data. The prior is the same total variation, smoothed so that it has a gradient.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx_adjoint as dxa
import pyadjoint
import ufl
from dolfinx import fem, mesh
from dolfinx_adjoint.blocks._vector import _vector
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
from scipy import optimize, sparse

from benchmarks import reference
from fem_gelfand.base.arrays import Array
from fem_gelfand.fem.line import nodal_quadrature
from fem_gelfand.forward.ratio import ratio_form
from fem_gelfand.inference.priors import TotalVariation
from fem_gelfand.parts.pick import pick_parts
from fem_gelfand.runtime.progress import Progress

SOLVER = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}


class Ours:
    """Our model and observations of a case with one source."""

    def __init__(self, case: str, cells: Sequence[int]) -> None:
        comm = MPI.COMM_SELF
        parts = pick_parts(reference.measure(case), None, cells[0], False, 0.0, comm, Progress(comm, True))
        self.model, self.observations = parts.bands[0]()
        self.prism, self.shot = parts.record.survey.prism, self.model._shots[0][1]


class Misfit(pyadjoint.Block):
    """Half the squared misfit of the traces of ρ at all steps. dolfinx-adjoint has no point sensors."""

    def __init__(self, ours: Ours, states: Sequence[dxa.Function], order: Array) -> None:
        super().__init__()
        self.observations, self.later, self.output = ours.observations, ours.shot._slopes, ours.shot._output
        self.value, self.slope = ours.shot._value[:, order], ours.shot._slope[:, order]
        for state in states:
            self.add_dependency(state)

    def traces(self, states: Sequence[dxa.Function]) -> tuple[Array, Array]:
        """ρ and z_x1."""
        fields = np.array([state.x.array for state in states])
        rho = np.maximum(fields @ self.value.T, 1e-12)
        return rho, fields @ self.slope.T / rho[:, self.later]

    def residual(self, rho: Array, z_x1: Array) -> Array:
        return (
            self.observations.predicted(self.output(np.log(rho), z_x1).reshape(rho.shape[1], -1))
            - self.observations.data
        )

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> Any:
        rho, z_x1 = self.traces(inputs)
        return pyadjoint.AdjFloat((self.residual(rho, z_x1) ** 2).sum() / 2)

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> Any:
        rho, z_x1 = self.traces(inputs)
        return rho, z_x1, float(adj_inputs[0]) * self.observations.transposed(self.residual(rho, z_x1))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        rho, z_x1, weights = prepared
        of_z, of_slope = weights[:, idx].copy(), weights[self.later, len(rho) + idx]
        of_z[self.later] -= of_slope * z_x1[idx]
        space = inputs[idx].function_space
        load = _vector(space.dofmap.index_map, 1, space, dtype=np.float64)
        load.array[:] = (of_z / rho[idx]) @ self.value + (of_slope / rho[idx, self.later]) @ self.slope
        return load


class Taped:
    """The misfit and its gradient by the cell values of a, through dolfinx-adjoint."""

    def __init__(self, ours: Ours, edges: Sequence[Array]) -> None:
        lines, clock = ours.shot.stepper.space.lines, ours.shot.stepper.clock
        counts = [len(line.breaks) - 1 for line in lines]
        domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], counts], counts, mesh.CellType.quadrilateral)
        for x, line in zip(domain.geometry.x.T, lines, strict=False):
            x[:] = line.breaks[np.rint(x).astype(int)]
        space = fem.functionspace(domain, ("Lagrange", lines[0].degree))
        nodes = zip(space.tabulate_dof_coordinates().T, lines, strict=False)
        indices = [np.abs(x[:, None] - line.nodes).argmin(1) for x, line in nodes]
        order = np.ravel_multi_index(indices, [len(line.nodes) for line in lines])
        means = (sparse.csr_array(line.cell_means(x)) for line, x in zip(lines, edges, strict=True))
        self.to_nodes = reduce(sparse.kron, means).tocsr()[order]

        pyadjoint.set_working_tape(pyadjoint.Tape())
        a, states = dxa.Function(space), [dxa.Function(space)]
        states[0].x.array[:] = 1
        rho, q = ufl.TrialFunction(space), ufl.TestFunction(space)
        dx = ufl.dx(metadata=nodal_quadrature(lines[0].degree))
        self.problems = []
        for n, t in enumerate(clock.times[1:], 1):
            # The adjoint's symbolic work grows with the functions in a form, so the past is summed first.
            past, w = dxa.Function(space), clock.differences[n]
            dxa.assign(sum(-float(w[j]) * states[j] for j in np.flatnonzero(w[:n])), past)
            left = ratio_form(
                rho, q, a - fem.Constant(domain, w[n]), fem.Constant(domain, t), lines[0].degree
            )
            states.append(dxa.Function(space))
            options = {"petsc_options": SOLVER, "adjoint_petsc_options": SOLVER}
            self.problems.append(dxa.LinearProblem(left, past * q * dx, u=states[-1], **options))
            self.problems[-1].solve()
        misfit = Misfit(ours, states[1:], order)
        pyadjoint.get_working_tape().add_block(misfit)
        value = misfit.recompute_component(states[1:], None, 0, None)
        misfit.add_output(value.create_block_variable())
        self.reduced = ReducedFunctionalNumPy(value, pyadjoint.Control(a))

    def __call__(self, a: Array) -> tuple[float, Array]:
        value = float(self.reduced(self.to_nodes @ a))
        return value, self.to_nodes.T @ self.reduced.derivative()


class _Stop(Exception):
    pass


def race(
    case: str, weight: float, cells: list[int], error: float, seconds: float, method: str, **tuning: Any
) -> dict[str, float]:
    """Minimise from a = 0 until `error` is reached or `seconds` are spent.

    The clock runs only while the optimiser does: imports, the data's preparation, taping, compilation and
    scoring are free. The reported error is the least at any evaluation.

    Args:
        weight: Of the total variation, as stage 2 chose it.
        tuning: `inflation` multiplies the weight, `smoothing` is the jump of a below which the prior is
            quadratic, and the rest are SciPy's options.
    """
    truth, ours = reference.truth(case), Ours(case, cells)
    misfit = Taped(ours, ours.prism.nodes(cells))
    prior = TotalVariation(ours.prism.sides, cells)
    strength, smoothing = weight * tuning.pop("inflation") * prior._area(), tuning.pop("smoothing")
    _check(misfit, ours, cells)
    report = {"seconds": 0.0, "error": 1.0, "evaluations": 0}
    last = time.perf_counter()

    def objective(a: Array) -> tuple[float, Array]:
        nonlocal last
        value, gradient = misfit(a)
        slope = prior.differences(a.reshape(cells))
        size = np.sqrt((slope**2).sum(0) + smoothing**2)
        report["seconds"] += time.perf_counter() - last
        found = reference.score(truth, tuple(truth.prism.centres(cells)), a.reshape(cells)).error
        report.update(error=min(report["error"], found), evaluations=report["evaluations"] + 1)
        if report["error"] <= error or report["seconds"] >= seconds:
            raise _Stop
        last = time.perf_counter()
        return value + strength * size.sum(), gradient + strength * prior.differences.transposed(
            slope / size
        ).ravel()

    with suppress(_Stop):
        start, bounds = np.zeros(np.prod(cells)), optimize.Bounds(0, np.inf)
        optimize.minimize(objective, start, jac=True, method=method, bounds=bounds, options=tuning)
    return report


def _check(misfit: Taped, ours: Ours, cells: list[int]) -> None:
    """A race means nothing unless the peer has our model and a true gradient."""
    a, direction = np.random.default_rng(0).random((2, np.prod(cells)))
    value, gradient = misfit(a)
    own = (
        (ours.observations.predicted(ours.model.solve(a.reshape(cells))) - ours.observations.data) ** 2
    ).sum() / 2
    np.testing.assert_allclose(value, own, rtol=1e-3)
    np.testing.assert_allclose(
        (misfit(a + 1e-6 * direction)[0] - value) / 1e-6, gradient @ direction, rtol=1e-3
    )
