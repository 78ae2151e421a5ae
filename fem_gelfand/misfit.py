"""The fit of stage 2, for those who bring their own optimiser or sampler."""

from math import prod
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.base.limits import check_grids
from fem_gelfand.inference.whitening import Whitening
from fem_gelfand.parts.pick import check_record, pick_parts
from fem_gelfand.problem import checks
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.settings import Refinement
from fem_gelfand.runtime.parallel import library_call
from fem_gelfand.runtime.progress import Progress


class Misfit:
    """Prediction minus data, in units of the noise, as a function of a in the data's units.

    Each curve is reduced to the few numbers that hold its signal. Unknowns that the instrument found on the
    record itself, such as the source's strength, are fitted anew for each a. Under MPI, every rank of
    `comm` makes the same calls and gets the whole answers.

    Args:
        cells: Along a side of a cube of the prism's volume; by default as in `invert`.
        body, fit_amplitude: As in `invert`.

    Attributes:
        shape: Of a.
        axes: The centres of its cells.
        warnings: What was wrong with the record.
    """

    def __init__(
        self,
        data: Measurements,
        *,
        body: Any = None,
        cells: int | None = None,
        fit_amplitude: bool = False,
        comm: MPI.Comm | None = None,
    ) -> None:
        check_record(data)
        check_grids(data.prism.dim, None, Refinement(cells=cells).cells, None)
        with library_call(comm) as self._comm:
            parts = pick_parts(data, body, cells, fit_amplitude, 0.0, self._comm, Progress(self._comm, True))
            self._model, self._observations = parts.bands[-1]()
        self.shape, self.axes = parts.cells, tuple(data.prism.centres(parts.cells))
        self.warnings = parts.record.warnings + parts.warnings
        self._unit, self._whitening = parts.record.unit, Whitening(self._observations, {})
        self._used = self._observations.operator.any(-1) | (self._observations.data != 0)
        self._solved: Array | None = None
        self._closed = False

    def residual(self, a: ArrayLike) -> Array:
        """A vector, whose mean square is about 1 at the truth. `a` has the `shape`, or is flattened.

        Raises:
            ConvergenceError: The model cannot follow so large an a.
        """
        self._solve(self._checked(a))
        return self._whitening(self._observations.predicted(self._output) - self._observations.data)[
            self._used
        ]

    def jacobian(self, a: ArrayLike) -> LinearOperator:
        """The derivative of `residual` by `a.ravel()`. Either product costs about as much as a residual."""
        at = self._checked(a)

        def forward(direction: Array) -> Array:
            self._solve(at)
            with library_call(self._comm):
                change = self._model.tangent(np.reshape(direction, (1, -1)) / self._unit)[0]
            return self._whitening(self._observations.predicted(change))[self._used]

        def backward(values: Array) -> Array:
            self._solve(at)
            weights = np.zeros(self._used.shape)
            weights[self._used] = np.ravel(values)
            weights = self._observations.transposed(self._whitening(weights, transpose=True))
            with library_call(self._comm):
                return self._model.adjoint(weights[None])[0] / self._unit

        return LinearOperator((int(self._used.sum()), at.size), forward, backward, dtype=float)

    def close(self) -> None:
        """Free the solvers, which on several ranks the garbage collector cannot. `with` does it too."""
        if not self._closed:
            self._model.destroy()
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _checked(self, a: ArrayLike) -> Array:
        values = checks.finite("a", a)
        if values.shape not in (self.shape, (prod(self.shape),)):
            raise InputError(
                f"`a` has shape {values.shape}. Give it the misfit's shape {self.shape}, or flatten that."
            )
        return values.reshape(self.shape) / self._unit

    def _solve(self, a: Array) -> None:
        if self._closed:
            raise InputError("The misfit is closed. Make a new one.")
        if self._solved is None or not np.array_equal(a, self._solved):
            self._solved = None
            with library_call(self._comm):
                self._output = self._model.solve(a)
            self._solved = a
