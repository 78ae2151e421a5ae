"""The fit of stage 2, for those who bring their own optimiser or sampler."""

from collections.abc import Sequence
from math import prod
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.base.limits import check_grids
from fem_gelfand.inference.likelihood import Likelihood, renewed
from fem_gelfand.parts.pick import check_images, check_record, pick_parts
from fem_gelfand.problem import checks
from fem_gelfand.problem.first_guess import images_of
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.problem.settings import Refinement, check_band
from fem_gelfand.runtime.parallel import library_call
from fem_gelfand.runtime.progress import Progress


class Misfit:
    """Prediction minus data, in units of the noise, as a function of a in the data's units.

    It is the likelihood that `invert` uses. Each curve is reduced to the few numbers that hold its signal,
    and the nuisance parameters are integrated out. Under MPI, every rank of `comm` makes the same calls and
    gets the whole answers.

    Args:
        cells: Along a side of a cube of the prism's volume; by default as in `invert`.
        body, fit_amplitude, images, screen: As in `invert`. Two images are stacked along a first axis.
        band: For waves, the least and the greatest frequency to fit, in cycles to the data's unit of time.
        like: A result of these data, whose nuisances and level of noise to take. Without it, the nuisances
            are those that the record shows before any image.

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
        images: Sequence[str] = ("a",),
        screen: bool = True,
        band: tuple[float | None, float | None] = (None, None),
        like: Reconstruction | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        check_record(data)
        check_grids(data.prism.dim, None, Refinement(cells=cells).cells, None)
        names, (stds, self._noise) = check_images(images, data, body), _statistics(like)
        with library_call(comm) as self._comm:
            quiet = Progress(self._comm, True)
            parts = pick_parts(
                data, body, cells, fit_amplitude, 0.0, self._comm, quiet, names, screen, band=check_band(band)
            )
            model, observations = parts.bands[-1]()
            if like is not None and observations.about:
                observations = renewed(
                    model, observations, parts.parameters(images_of(like, data.prism, parts.cells))
                )
            self._likelihood = Likelihood(model, observations, stds)
        self.shape = self._likelihood.shape[len(parts.images) == 1 :]
        self.axes, self.warnings = (
            tuple(data.prism.centres(parts.cells)),
            parts.record.warnings + parts.warnings,
        )
        self._images, self._used = parts.images, self._likelihood.observations.used
        self._solved: Array | None = None
        self._closed = False

    def residual(self, a: ArrayLike) -> Array:
        """A vector, whose mean square is about 1 at the truth. `a` has the `shape`, or is flattened.

        Raises:
            ConvergenceError: The model cannot follow so large an a.
        """
        self._solve(self._parameters(a))
        return -self._likelihood.whitening(self._difference)[self._used] / self._noise

    def jacobian(self, a: ArrayLike) -> LinearOperator:
        """The derivative of `residual` by `a.ravel()`. Either product costs about as much as a residual."""
        m, likelihood = self._parameters(a), self._likelihood
        scales = self._noise * np.ravel([image.slope(x) for image, x in zip(self._images, m, strict=True)])

        def forward(direction: Array) -> Array:
            self._solve(m)
            with library_call(self._comm):
                return likelihood.whitening(likelihood.tangent(np.ravel(direction) / scales))[self._used]

        def backward(values: Array) -> Array:
            self._solve(m)
            weights = np.zeros(self._used.shape)
            weights[self._used] = np.ravel(values)
            with library_call(self._comm):
                return (
                    likelihood.adjoint(likelihood.whitening(weights, transpose=True)[None]).ravel() / scales
                )

        return LinearOperator((int(self._used.sum()), m.size), forward, backward, dtype=float)

    def close(self) -> None:
        """Free the solvers, which on several ranks the garbage collector cannot. `with` does it too."""
        if not self._closed:
            self._likelihood.model.destroy()
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _parameters(self, a: ArrayLike) -> Array:
        values = checks.finite("a", a)
        if values.shape not in (self.shape, (prod(self.shape),)):
            raise InputError(
                f"`a` has shape {values.shape}. Give it the misfit's shape {self.shape}, or flatten that."
            )
        stacked = values.reshape(self._likelihood.shape)
        return np.array([image.from_user(x) for image, x in zip(self._images, stacked, strict=True)])

    def _solve(self, m: Array) -> None:
        if self._closed:
            raise InputError("The misfit is closed. Make a new one.")
        if self._solved is None or not np.array_equal(m, self._solved):
            self._solved = None
            with library_call(self._comm):
                self._difference = self._likelihood.difference(m)
            self._solved = m


def _statistics(result: Reconstruction | None) -> tuple[dict[str, float], float]:
    """The prior standard deviations of a result's nuisances, and its level of noise."""
    if result is None:
        return {}, 1.0
    if not isinstance(result, Reconstruction) or "instrument" not in result.summary:
        raise InputError("`like` is no result of stage 2. Give what `invert` or `load_result` returned.")
    stds = {name: x["spread"] for name, x in result.summary["instrument"].items()}
    return {name: np.inf if x is None else x for name, x in stds.items()}, result.summary["fit"].get(
        "noise_level", 1
    )
