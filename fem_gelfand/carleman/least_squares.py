"""The Carleman-weighted least-squares functional of a UFL residual, its derivatives and its minimiser."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman import checks
from fem_gelfand.carleman.data import Data, PointData
from fem_gelfand.carleman.descent import Descent
from fem_gelfand.carleman.metric import LowRankMetric
from fem_gelfand.carleman.minimise import FactorisedMetric, Metric
from fem_gelfand.carleman.nodes import Nodes, field_of
from fem_gelfand.carleman.norm import CarlemanNorm, UnknownCoefficient
from fem_gelfand.carleman.residual import Assembler, Experiment, Integral, Residual
from fem_gelfand.carleman.solvers import Direct
from fem_gelfand.fem.krylov import Product
from fem_gelfand.fem.temporaries import temporaries
from fem_gelfand.problem.settings import check_count, check_number
from fem_gelfand.runtime.parallel import library_call
from fem_gelfand.runtime.progress import Progress


@dataclass(frozen=True)
class Minimum:
    """Where the minimiser ended.

    Attributes:
        terms: Of J: "residual", "data" and "regulariser".
        gradient_norms: At the start and after each iteration.
    """

    converged: bool
    terms: dict[str, float]
    gradient_norms: list[float]

    @property
    def value(self) -> float:
        return sum(self.terms.values())

    @property
    def iterations(self) -> int:
        return len(self.gradient_norms) - 1


class CarlemanLeastSquares:
    """J(u) = ½γ ∫ φ ⟨(n - a)²⟩ dx + the data's misfit + α R, on any DOLFINx mesh. Every call is collective.

    n represents the weak residual: (n, q) = r(u; q) for all q, under nodal quadrature. ⟨·⟩ is the mean over
    the components of u and over the experiments. a is 0, unless it is an unknown `coefficient`.

    Args:
        residual: r(u; q), with a test function q of u's space.
        u: A Lagrange function, scalar or vector. It holds the start, and after `solve` the minimiser.
        weight: φ, a positive scalar expression. It is divided by its largest value at a node.
        misfit: The misfit of data as a UFL functional of u, such as an integral over a part of the boundary.
        data: `PointData`, or a list of them with one for each experiment.
        regulariser: R, a UFL functional of u; or a quadratic one of the coefficient, if there is one.
        strictness, alpha: γ and α.
        fixed: The indices of the nodes at which u keeps its values: Dirichlet data.
        untested: Those at which q vanishes, because the flux is not known. By default the `fixed` ones.
        experiments: With a coefficient, several experiments may share it. Each has its own u, and gives
            the values of the form's constants and functions that differ, u's start among them.
        ensemble: Ranks that share the experiments. Each gives one or more, on a `COMM_SELF` copy of one mesh.

    Attributes:
        norm: The first term. Its `strictness` and `alpha` may be changed between minimisations.
        free: The nodes of the unknowns. A vector of unknowns holds (experiments, `free.local`, components).
        residual, solvers: What assembles the residual, and what solves with its derivative. Faster ones
            may take their place.
    """

    def __init__(
        self,
        residual: ufl.Form,
        u: fem.Function,
        weight: Expr | float = 1.0,
        *,
        misfit: ufl.Form | None = None,
        data: Data | Sequence[Data] = (),
        regulariser: ufl.Form | None = None,
        strictness: float = 1.0,
        alpha: float = 1.0,
        fixed: ArrayLike = (),
        untested: ArrayLike | None = None,
        coefficient: UnknownCoefficient | None = None,
        experiments: Sequence[Experiment] = ({},),
        ensemble: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self.data = list(data) if isinstance(data, Sequence) else [data]
        check_number("strictness", strictness)
        check_number("alpha", alpha)
        checks.check_residual(residual, u)
        if coefficient is None:
            checks.check_without_coefficient(u, misfit, regulariser, self.data, experiments)
        else:
            checks.check_coefficient(u, coefficient, misfit, regulariser, untested, self.data, experiments)
        space = u.function_space
        checks.check_ensemble(ensemble, space, coefficient)
        self.residual_form, self.u = residual, u
        self.comm = ensemble if ensemble.size > 1 else space.mesh.comm
        self.free = Nodes.without(space, fixed, "fixed")
        tested = self.free if untested is None else Nodes.without(space, untested, "untested")
        self.norm = CarlemanNorm(space, len(experiments), weight, tested, coefficient, regulariser, ensemble)
        self.norm.strictness, self.norm.alpha = strictness, alpha
        self._assembler = Assembler(residual, u, experiments)
        self.residual: Residual = self._assembler
        self.solvers = Direct()
        forms = {"data": misfit, "regulariser": regulariser if coefficient is None else None}
        self._integrals = {name: Integral(form, u) for name, form in forms.items() if form is not None}
        self._given = np.array([values.get(u, field_of(u)) for values in experiments], float)

    @property
    def form(self) -> ufl.Form:
        """J's Carleman-weighted integral, at the point last given to `assign`."""
        return self.norm.form

    def solve(self, max_iterations: int = 1000, continuation: int = 0, quiet: bool = False) -> Minimum:
        """Minimise by BLMVM in the Gauss-Newton metric, from the start or from the last minimiser.

        Args:
            continuation: γ begins this many powers of 10 lower, and rises by one at a time. Under a large γ
                a nonlinear equation makes J a narrow, bent valley, along which the minimiser crawls.
        """
        check_count("max_iterations", max_iterations, 1)
        check_count("continuation", continuation, 0)
        with library_call(self.comm), temporaries() as keep:
            x, strictness = keep(self.vector(self.start)), self.norm.strictness
            descent = Descent(self, x, "blmvm", max_iterations, Progress(self.comm, quiet))
            try:
                for power in range(-continuation, 0):
                    self.norm.strictness = strictness * 10.0**power
                    descent.settle(rounds=max_iterations)
            finally:
                self.norm.strictness = strictness
            converged = descent.settle(rounds=max_iterations, last=True)
            minimum = Minimum(converged, self.terms(x), descent.norms)
            self._given = self.fields(x)
            self.assign(x)
        return minimum

    @property
    def start(self) -> Array:
        """This rank's unknowns, as they were given or as `solve` left them."""
        return self._given[:, self.free.mask]

    def vector(self, values: Array) -> PETSc.Vec:
        """A new vector of unknowns."""
        x = PETSc.Vec().createMPI((values.size, None), comm=self.comm)
        x.array_w[:] = values.ravel()
        return x

    def fields(self, x: PETSc.Vec) -> Array:
        """u of every experiment, with its fixed values."""
        return np.where(self.free.mask[:, None], self._padded(x), self._given)

    def assign(self, x: PETSc.Vec) -> None:
        """Put `x` into `form` and the coefficient, and its first experiment into `residual_form` and u."""
        u = self.fields(x)
        self.norm.show(self._represented(u))
        self._assembler.load(0, u[0])

    def terms(self, x: PETSc.Vec) -> dict[str, float]:
        """Those of J: "residual", "data" and "regulariser"."""
        return self._evaluate(self.fields(x))[0]

    def __call__(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """J, with its derivative written into `gradient`."""
        u = self.fields(x)
        terms, by_u, by_n = self._evaluate(u)
        gradient.array_w[:] = self._pulled_back(u, by_u, by_n).ravel()
        return sum(terms.values())

    def hessian(self, x: PETSc.Vec) -> PETSc.Mat:
        """A new matrix-free operator: the Gauss-Newton Hessian at `x`."""
        u = self.fields(x)
        derivatives = [Product(self._linearised(u, experiment)) for experiment in range(len(u))]
        curvatures = [Product(matrix) for matrix in self._curvatures(u)]

        def times(direction: PETSc.Vec) -> Array:
            du = self._padded(direction)
            dn = np.reshape([A(d.reshape(1, -1)) for A, d in zip(derivatives, du, strict=True)], du.shape)
            by_u, by_n = np.zeros_like(du), self.norm(dn)[2]
            for experiment, data in enumerate(self.data):
                fields, by = (dn, by_n) if data.of_residual else (du, by_u)
                by[experiment] += data.transposed(data.read(fields[None, experiment]))[0]
            for curvature in curvatures:
                by_u += curvature(du.reshape(1, -1)).reshape(du.shape)
            return self._pulled_back(u, by_u, by_n)

        shell = _Shell(times, derivatives + curvatures)
        return PETSc.Mat().createPython((x.sizes, x.sizes), shell, self.comm).setUp()

    def metric(self, x: PETSc.Vec, progress: Progress) -> Metric:
        """The inverse of the Gauss-Newton Hessian at `x`, for the caller to destroy."""
        u = self.fields(x)
        if self.norm.regulariser is None:
            return FactorisedMetric(self._assembled_hessian(u))
        linearised = partial(self._linearised, u)
        return LowRankMetric(linearised, self.data, self.norm, self.free, self.solvers, progress)

    def destroy(self) -> None:
        """Free PETSc's objects, which on several ranks the garbage collector cannot. `with` does it too."""
        self.norm.destroy()
        self.solvers.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def _evaluate(self, u: Array) -> tuple[dict[str, float], Array, Array]:
        """The terms of J, and its partial derivatives by u and by n."""
        n = self._represented(u)
        residual, roughness, by_n = self.norm(n)
        terms, by_u = {"residual": residual, "data": 0.0, "regulariser": roughness}, np.zeros_like(u)
        for experiment, data in enumerate(self.data):
            fields, by = (n, by_n) if data.of_residual else (u, by_u)
            misfit = data.read(fields[None, experiment]) - data.values
            terms["data"] += float((misfit**2).sum()) / 2
            by[experiment] += data.transposed(misfit)[0]
        terms["data"] = self.norm.ensemble.allreduce(terms["data"])
        for name, factor, integral in self._loaded_integrals(u):
            terms[name] += factor * integral.value()
            by_u += factor * integral.gradient()
        return terms, by_u, by_n

    def _pulled_back(self, u: Array, by_u: Array, by_n: Array) -> Array:
        """The chain rule: the total derivative by the unknowns."""
        through_n = [self.residual.transposed(e, u[e], by_n[e] / self.norm.mass) for e in range(len(u))]
        return (by_u + through_n)[:, self.free.mask]

    def _assembled_hessian(self, u: Array) -> PETSc.Mat:
        """A new matrix: AᵀPA plus the Hessians of the data and the regulariser, for one experiment."""
        with temporaries() as keep:
            derivative = keep(self._linearised(u, 0))
            _scale_rows(derivative, np.sqrt(self.norm.diagonal[:, None] * self.norm.shares))
            hessian = keep(derivative.transposeMatMult(derivative))
            of_points = [data.hessian() for data in self.data if isinstance(data, PointData)]
            for term in (*of_points, *self._curvatures(u)):
                hessian.axpy(1.0, keep(term))
            unknowns = keep(self.free.unknowns(u.shape[2]))
            return hessian.createSubMatrix(unknowns, unknowns)

    def _curvatures(self, u: Array) -> Iterator[PETSc.Mat]:
        """New matrices: the Hessians of the terms that are UFL functionals of u."""
        for _, factor, integral in self._loaded_integrals(u):
            hessian = integral.hessian()
            hessian.scale(factor)
            yield hessian

    def _loaded_integrals(self, u: Array) -> Iterator[tuple[str, float, Integral]]:
        for name, integral in self._integrals.items():
            self._assembler.load(0, u[0])
            yield name, self.norm.alpha if name == "regulariser" else 1.0, integral

    def _represented(self, u: Array) -> Array:
        """n."""
        return (
            np.array([self.residual(experiment, field) for experiment, field in enumerate(u)])
            / self.norm.mass
        )

    def _linearised(self, u: Array, experiment: int) -> PETSc.Mat:
        """A new matrix: the derivative of one experiment's n by its u."""
        derivative = self.residual.jacobian(experiment, u[experiment])
        _scale_rows(derivative, np.ones(u.shape[2]) / self.norm.mass)
        return derivative

    def _padded(self, x: PETSc.Vec) -> Array:
        return self.free.padded(x.array_r.reshape(len(self._given), self.free.local, self._given.shape[2]))


@dataclass(frozen=True)
class _Shell:
    """What PETSc asks of a matrix in Python. It takes over the `parts`."""

    times: Callable[[PETSc.Vec], Array]
    parts: list[Product]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.times(x).ravel()

    def destroy(self, _: PETSc.Mat) -> None:
        for part in self.parts:
            part.destroy()


def _scale_rows(matrix: PETSc.Mat, field: Array) -> None:
    with temporaries() as keep:
        factors = keep(matrix.createVecLeft())
        factors.array_w[:] = field.ravel()
        matrix.diagonalScale(factors)
