"""The Carleman-weighted norm of the residual, from which an unknown coefficient is eliminated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.algorithms import extract_arguments
from ufl.constantvalue import Zero
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.carleman.nodes import Nodes, assign, lumped_mass, nodal_measure
from fem_gelfand.carleman.residual import matrix
from fem_gelfand.fem.forms import compiled
from fem_gelfand.fem.krylov import Product
from fem_gelfand.runtime.parallel import total


@dataclass(frozen=True, eq=False)
class UnknownCoefficient:
    """The right-hand side a(x) of an equation N(u) = a, the same for every component and experiment.

    It is eliminated as the mean of N(u) over those, so that u remains the only unknown.

    Attributes:
        function: a, on the element of one component of u. The regulariser is a quadratic form in it.
        zero: The indices of the nodes at which a is known to be 0.
        shares: Of the components in the mean. By default they are equal.
    """

    function: fem.Function
    zero: ArrayLike = ()
    shares: ArrayLike | None = None


class CarlemanNorm:
    """½γ ∫ φ ⟨(n - a)²⟩ dx + α R(a), for the fields n of all experiments. It is quadratic: ½ nᵀPn.

    a is ⟨n⟩ on the coefficient's support. Without a coefficient both a and R are 0.

    Attributes:
        strictness, alpha: γ and α, which may be changed.
        mass: (this rank's nodes, 1): the diagonal mass matrix.
        shares: (components,): the weights of ⟨·⟩, which add up to 1 over these and the experiments.
        support: The nodes at which a is unknown.
        function, regulariser: a, and R's Hessian, if there is a coefficient.
        comm, ensemble: The ranks that share the nodes, and those that share the experiments.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        experiments: int,
        weight: Expr | float,
        tested: Nodes,
        coefficient: UnknownCoefficient | None,
        regulariser: ufl.Form | None,
        ensemble: MPI.Comm,
    ) -> None:
        self.strictness = self.alpha = 1.0
        self.ensemble = ensemble
        self._space, self._tested, self._experiments = space, tested, experiments
        self._dx, self._weight, self.comm = nodal_measure(space), weight, space.mesh.comm
        self.mass, phi = nodal_values(weight, space)
        self._peak = self.comm.allreduce(float(phi.max(initial=0)), MPI.MAX)
        self._lumped = (self.mass * phi / self._peak)[:, 0] * tested.mask
        self._factor = fem.Constant(space.mesh, 0.0)

        shares = np.ones(space.dofmap.index_map_bs)
        self.function, self.support, self.regulariser = None, Nodes(space, tested.mask & False), None
        if coefficient is not None:
            self.function, shares = (
                coefficient.function,
                shares * (1 if coefficient.shares is None else coefficient.shares),
            )
            self.support = Nodes(space, tested.mask & Nodes.without(space, coefficient.zero, "zero").mask)
            hessian = ufl.derivative(ufl.derivative(regulariser, self.function), self.function)
            self.regulariser = Product(matrix(compiled(hessian)))
        self.shares = shares / shares.sum() / ensemble.allreduce(experiments)

    @cached_property
    def form(self) -> ufl.Form:
        """The first term for this rank's experiments, at the fields last given to `show`."""
        shares, a = fem.Constant(self._space.mesh, self.shares), 0 if self.function is None else self.function
        squares = sum(
            shares[i] * (n_i - a) ** 2 for n in self._n for i, n_i in enumerate(n if n.ufl_shape else [n])
        )
        return self._factor / 2 * self._weight * squares * self._dx

    @property
    def diagonal(self) -> Array:
        """γφ times the mass, at this rank's nodes. It is 0 where the equation is not tested."""
        return self.strictness * self._lumped

    def coefficient(self, n: Array) -> Array:
        """a at this rank's nodes."""
        return total(self.ensemble, (n @ self.shares).sum(0)) * self.support.mask

    def __call__(self, n: Array) -> tuple[float, float, Array]:
        """The two terms, and their derivative Pn."""
        a = self.coefficient(n)
        deviation = n - a[:, None]
        weighted = self.diagonal[:, None] * self.shares * deviation
        rough = self.alpha * self.regulariser(a[None])[0] * self.support.mask if self.regulariser else 0 * a
        residual, roughness = self.comm.allreduce(np.array([np.vdot(weighted, deviation), rough @ a])) / 2
        # ⟨n - a⟩ is 0 on the support, so the first term does not feel a change of a.
        return (
            self.ensemble.allreduce(float(residual)),
            float(roughness),
            weighted + rough[:, None] * self.shares,
        )

    def show(self, n: Array) -> None:
        """Give the functions of `form` these values."""
        self._factor.value = self.strictness / self._peak
        for function, field in zip(self._n, n, strict=True):
            assign(function, field * self._tested.mask[:, None])
        if self.function is not None:
            assign(self.function, self.coefficient(n)[:, None])

    def destroy(self) -> None:
        if self.regulariser is not None:
            self.regulariser.destroy()

    @cached_property
    def _n(self) -> list[fem.Function]:
        return [fem.Function(self._space, name="n") for _ in range(self._experiments)]


def scalar_weight(weight: object, mesh: Mesh) -> Expr:
    """The weight as a UFL expression, or an `InputError`."""
    try:
        expression = ufl.as_ufl(weight)
    except ValueError:
        expression = None
    if not isinstance(expression, Expr):
        raise InputError(
            f"The Carleman weight is of type {type(weight).__name__}. Give a scalar UFL expression."
        )
    if expression.ufl_shape or expression.ufl_free_indices or extract_arguments(expression):
        raise InputError("The Carleman weight is not one number at each point. Give a scalar UFL expression.")
    if set(extract_domains(expression)) - {mesh.ufl_domain()}:
        raise InputError("The Carleman weight lives on another mesh. Build it from this mesh's coordinates.")
    return expression


def nodal_values(weight: object, space: fem.FunctionSpace) -> tuple[Array, Array]:
    """The diagonal mass matrix and the weight, each (this rank's nodes, 1).

    Raises:
        InputError: On every rank, unless the weight is a scalar expression and positive.
    """
    expression = scalar_weight(weight, space.mesh)
    mass = lumped_mass(space)
    values = 0 * mass if isinstance(expression, Zero) else lumped_mass(space, expression) / mass
    faults = np.concatenate(space.mesh.comm.allgather(values[~((values > 0) & (values < np.inf))]))
    if len(faults):
        raise InputError(
            f"The Carleman weight is {faults.min():.3g} at a node of the mesh. "
            "Give one that is positive and finite everywhere."
        )
    return mass, values
