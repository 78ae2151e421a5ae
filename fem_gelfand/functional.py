"""The functional of stage 1, for those who study convexification itself."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.base.limits import check_grids
from fem_gelfand.carleman.nodes import assign
from fem_gelfand.convexification import meshes
from fem_gelfand.convexification.descent import descend
from fem_gelfand.convexification.objective import Objective
from fem_gelfand.convexification.stage import STOPPED_SHORT, on_cells
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.parts.pick import check_record, pick_parts
from fem_gelfand.problem import checks
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.settings import Convexification
from fem_gelfand.runtime.parallel import library_call
from fem_gelfand.runtime.progress import Progress


class Functional:
    """Stage 1's J(z) for a record, where z = ln(u/u0) for each source, at each node and time level.

    Under MPI, every rank of `comm` makes the same calls and gets the whole answers.

    Args:
        mesh: A DOLFINx mesh or a gmsh file, in the data's coordinates. It holds the prism and the sensors.
        comm: By default that of `mesh`, or all ranks.

    Attributes:
        shape: Of z: (sources, nodes at which the data do not fix z, time levels).
        times: The time levels, in units of the prism's length squared over the diffusivity.
        axes: The centres of the cells of `coefficient`.
        summary: What `invert` would report of the last minimisation.
        warnings: What was wrong with the record or the mesh.
    """

    def __init__(
        self,
        data: Measurements,
        settings: Convexification | None = None,
        *,
        mesh: meshes.MeshLike | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        check_record(data)
        settings = Convexification() if settings is None else settings
        if not isinstance(settings, Convexification):
            raise InputError(f"`settings` is of type {type(settings).__name__}. Give a `Convexification`.")
        if data.in_body:
            raise InputError("Stage 1 does not apply to a bounded body. `Misfit` does.")
        check_grids(data.prism.dim, settings.nodes, None, settings.time_levels)
        prism, self._settings = data.prism, settings
        with library_call(mesh.comm if comm is None and isinstance(mesh, Mesh) else comm) as self._comm:
            own = None if mesh is None else meshes.users_mesh(mesh, prism, settings.nodes, self._comm)
            parts = pick_parts(
                data, None, None, False, settings.first_time, self._comm, Progress(self._comm, True)
            )
            if reason := parts.why_no_convexification(refine=False):
                raise InputError(f"Stage 1 does not apply: {reason}.")
            self._objective = Objective(parts.fits, prism, settings, self._comm, own)
        self._engine, self._closed = self._objective.engine, False
        inner = self._engine.u.function_space.mesh
        self._mesh = own or meshes.mapped(inner, -prism.lower / prism.length, 1 / prism.length)
        self._cells, self._unit, self.times = parts.cells, parts.record.unit, self._objective.levels.times
        self.shape = len(self._engine.start), self._engine.free.count, len(self.times)
        self.axes = tuple(prism.centres(parts.cells))
        self.warnings = parts.record.warnings + parts.warnings + self._objective.warnings
        for warning in self._objective.warnings:
            warnings.warn(warning, stacklevel=2)
        self.summary: dict[str, object] = {}
        self._hessian = PETSc.Mat()
        self._linearised_at: Array | None = None
        self.value(self.start())

    @property
    def residual_form(self) -> ufl.Form:
        """The weak residual. Its coefficients hold the first source's part of the z last given to `value`."""
        return self._engine.residual_form

    @property
    def form(self) -> ufl.Form:
        """J's Carleman-weighted integral, at the z last given to `value`."""
        return self._engine.form

    def start(self) -> Array:
        """The default start, which guesses nothing of a."""
        return self._engine.free.gathered(self._engine.start)

    def value(self, z: ArrayLike) -> float:
        """J. Here and below, `z` has the `shape`, or is flattened."""
        return sum(self.terms(z).values())

    def terms(self, z: ArrayLike) -> dict[str, float]:
        """Those of J: "residual", "data" and "regulariser"."""
        with self._vectors(z) as (x,):
            self._engine.assign(x)
            return self._engine.terms(x)

    def gradient(self, z: ArrayLike) -> Array:
        """The derivative of J, in the shape of `z`."""
        with self._vectors(z, z) as (x, gradient):
            self._engine(x, gradient)
            return self._whole(gradient).reshape(np.shape(z))

    def hessian(self, z: ArrayLike) -> LinearOperator:
        """The Gauss-Newton Hessian, for flattened directions."""
        at = self._checked(z).copy()

        def times(direction: Array) -> Array:
            with self._vectors(at, direction.ravel(), at) as (x, along, product):
                # Only the last is kept, since an operator has no moment at which all ranks drop it.
                if self._linearised_at is not at:
                    self._hessian.destroy()
                    self._hessian, self._linearised_at = self._engine.hessian(x), at
                self._hessian.mult(along, product)
                return self._whole(product).ravel()

        return LinearOperator((at.size, at.size), times, times, dtype=float)

    def minimise(self, z: ArrayLike, quiet: bool = False) -> Array:
        """The minimiser that BLMVM reaches from `z`. It warns if it stops short."""
        with self._vectors(z) as (x,):
            progress = Progress(self._comm, quiet)
            norms, converged = descend(self._objective, x, self._settings, False, progress)
            self.summary = self._objective.summary(x) | {"iterations": len(norms) - 1, "converged": converged}
            if not converged:
                warnings.warn(STOPPED_SHORT, stacklevel=2)
            return self._whole(x).reshape(np.shape(z))

    def functions(self, z: ArrayLike) -> list[fem.Function]:
        """z of each source, with a component for each time level, on a mesh in the data's coordinates."""
        with self._vectors(z) as (x,):
            space = fem.functionspace(self._mesh, ("Lagrange", 1, self.shape[2:]))
            functions = [fem.Function(space, name="z") for _ in range(self.shape[0])]
            for function, field in zip(functions, self._engine.fields(x), strict=True):
                assign(function, field)
        return functions

    def coefficient(self, z: ArrayLike) -> Array:
        """a on the cells of a result, in the data's units."""
        with self._vectors(z) as (x,):
            return on_cells(self._objective.coefficient(x), self._cells) * self._unit

    def close(self) -> None:
        """Free PETSc's objects, which on several ranks the garbage collector cannot. `with` does it too."""
        if not self._closed:
            self._hessian.destroy()
            self._objective.destroy()
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _vectors(self, *arrays: ArrayLike) -> Iterator[list[PETSc.Vec]]:
        """Distributed copies, for the length of a block."""
        if self._closed:
            raise InputError("The functional is closed. Make a new one.")
        with library_call(self._comm), temporaries() as keep:
            yield [keep(self._engine.vector(self._checked(z)[:, self._engine.free.places])) for z in arrays]

    def _whole(self, x: PETSc.Vec) -> Array:
        free = self._engine.free
        return free.gathered(x.array_r.reshape(self.shape[0], free.local, self.shape[2]))

    def _checked(self, z: ArrayLike) -> Array:
        values = checks.finite("z", z)
        if values.shape not in (self.shape, (np.prod(self.shape),)):
            raise InputError(
                f"`z` has shape {values.shape}. Give it that of `start()`, {self.shape}, or flatten that."
            )
        return values.reshape(self.shape)
