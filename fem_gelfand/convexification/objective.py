"""Stage 1's functional for a record: the choice of its mesh, and the engine on that."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.carleman.nodes import coordinates, field_of
from fem_gelfand.convexification import gelfand, meshes
from fem_gelfand.convexification.anywhere import anywhere
from fem_gelfand.convexification.boundary import loosened
from fem_gelfand.convexification.box import PrecomputedResidual, Sweeps
from fem_gelfand.convexification.coverage import surrounded
from fem_gelfand.convexification.footprint import check_memory
from fem_gelfand.convexification.levels import Levels
from fem_gelfand.convexification.on_prism import on_prism
from fem_gelfand.convexification.weight import carleman_weight
from fem_gelfand.fem.sensors import Sensors
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.problem.trace_fits import TraceFits
from fem_gelfand.runtime.parallel import share

LARGEST_FRONT = {2: 1250, 3: 400}
"""By dimension: the box's operator is factorised while a cut through it has no more unknowns than this."""
FEW_CELLS = 10_000
"""Of the box, a rank. On fewer, the messages of a solve take about as long as its arithmetic."""


class Objective:
    """On the box if the sensors of some source surround the prism, and else on a ball. Collective.

    Args:
        prism: In the data's units.
        mesh: The user's, in the data's coordinates, in place of either.
        by_sources: Whether the ranks may share the sources of a small box, and not its nodes.

    Attributes:
        engine: J. On its mesh the prism's lower corner is at the origin, and its length is 1.
        domain: "box", "ball" or "given".
        cells: Of the box, or of the uniform grid that stands for it.
        warnings: About the user's mesh.
    """

    def __init__(
        self,
        sources: Sequence[TraceFits],
        prism: Prism,
        settings: Convexification,
        comm: MPI.Comm,
        mesh: Mesh | None = None,
        by_sources: bool = False,
    ) -> None:
        if not (heard := [traces for traces in sources if len(traces.dirichlet.points)]):
            raise InputError("Stage 1 does not apply: no sensor has a usable trace of the field itself.")
        self.prism, modes, around = prism.dimensionless(prism.lower), heard[0].modes, surrounded(heard)
        self.levels = levels = Levels(settings.time_levels, modes.duration, 4 * modes.onset)
        self.cells, self._settings = self.prism.counts(settings.nodes - 1, least=3), settings
        sensors = np.concatenate([traces.dirichlet.points - traces.prism.lower for traces in heard])
        ensemble: MPI.Comm = MPI.COMM_SELF
        if mesh is None:
            check_memory(len(around or heard), prism.dim, settings, comm)
        if mesh is not None:
            self.domain, mesh = "given", meshes.mapped(mesh, prism.lower, prism.length)
            meshes.check_holds(mesh, prism, sensors, self.cells)
        elif around:
            apart = by_sources and len(around) >= comm.size and np.prod(self.cells) < FEW_CELLS * comm.size
            ensemble, holders = (comm, MPI.COMM_SELF) if apart else (MPI.COMM_SELF, comm)
            self.domain, mesh = "box", meshes.box_mesh(self.prism.sides, self.cells, holders)
        else:
            self.domain, mesh = (
                "ball",
                meshes.ball_mesh(self.prism, sensors, modes.duration, settings.nodes, comm),
            )

        space = fem.functionspace(mesh, ("Lagrange", 1, (len(levels.times),)))
        self.warnings: tuple[str, ...] = ()
        if not meshes.is_prism(mesh, self.prism):
            if self.domain == "given":
                self.warnings = meshes.too_tight(mesh, prism, modes.duration)
            setup = anywhere([loosened(traces) for traces in heard], space, levels, settings)
        elif around:
            setup = on_prism(
                [loosened(traces) for traces in around], space, self.cells, levels, settings, comm
            )
        else:
            raise InputError(
                "The mesh is the prism alone, which needs sensors all around it. Give a larger one."
            )
        self._sources = len(setup.sources)
        setup = setup.of_sources(share(self._sources, ensemble.rank, ensemble.size))
        self.engine = gelfand.least_squares(setup, levels, carleman_weight(settings, prism, mesh), ensemble)
        if not self.engine.norm.support.count:
            raise InputError("The mesh has no node within the prism. Give a finer one.")

        self._precomputed = None
        if self.domain == "box":
            self.engine.residual = self._precomputed = PrecomputedResidual(setup, levels)
            inner = np.subtract(self.cells, 1)
            if len(levels.times) * inner.prod() // inner.max() > LARGEST_FRONT[prism.dim]:
                self.engine.solvers = Sweeps(self.prism.nodes(self.cells), self.engine.free, setup, levels)

    @property
    def points(self) -> Array:
        """(this rank's nodes of the unknowns, n)."""
        return coordinates(self.engine.u.function_space)[self.engine.free.mask]

    def coefficient(self, x: PETSc.Vec) -> Array:
        """a at the nodes of a uniform grid on the prism, on every rank."""
        engine, a = self.engine, self.engine.norm.function
        assert a is not None
        engine.assign(x)
        if self.domain == "box":
            inside = engine.free.gathered(field_of(a)[None, engine.free.mask])
            return np.pad(inside.reshape(np.subtract(self.cells, 1)), 1)
        axes = self.prism.nodes([2 * count for count in self.cells])
        return Sensors(a.function_space, grid_points(axes), anywhere=True)(a).reshape([len(x) for x in axes])

    def summary(self, x: PETSc.Vec) -> dict[str, Any]:
        """The values chosen for the open settings, and J at `x`."""
        engine, terms = self.engine, self.engine.terms(x)
        mesh_nodes = engine.u.function_space.dofmap.index_map.size_global
        return {
            "alpha": float(engine.norm.alpha),
            "strictness": float(engine.norm.strictness),
            "neumann_weight": float(self._settings.neumann_weight),
            "time_levels": len(self.levels.times),
            "mesh": self.domain,
            "nodes": [count + 1 for count in self.cells] if self.domain == "box" else [mesh_nodes],
            "sources": self._sources,
            "value": sum(terms.values()),
            "terms": terms,
        }

    def destroy(self) -> None:
        self.engine.destroy()
        if self._precomputed is not None:
            self._precomputed.destroy()
