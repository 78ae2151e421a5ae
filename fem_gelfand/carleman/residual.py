"""The weak residual r(u; q) against each basis function q, and its derivative."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Protocol, TypeAlias

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fem_gelfand.base.arrays import Array
from fem_gelfand.carleman.nodes import assembled, assign
from fem_gelfand.fem.forms import compiled

Experiment: TypeAlias = Mapping[fem.Constant | fem.Function, Array]
"""What constants and functions of the forms hold in one experiment: a value, or a field."""


class Residual(Protocol):
    """For the field u of one of the experiments."""

    def __call__(self, experiment: int, u: Array, /) -> Array: ...

    def transposed(self, experiment: int, u: Array, multiplier: Array, /) -> Array:
        """The transpose of the derivative at `u`, times a field."""

    def jacobian(self, experiment: int, u: Array, /) -> PETSc.Mat:
        """A new matrix."""


class Assembler:
    """The `Residual` of a form. UFL derives its Jacobian and its adjoint."""

    def __init__(self, form: ufl.Form, u: fem.Function, experiments: Sequence[Experiment]) -> None:
        self._form, self._u, self._experiments = form, u, experiments
        self._multiplier = fem.Function(u.function_space)

    def load(self, experiment: int, u: Array | None = None) -> None:
        """Give the form's coefficients the values of an experiment."""
        for coefficient, values in self._experiments[experiment].items():
            if isinstance(coefficient, fem.Constant):
                coefficient.value = values
            else:
                assign(coefficient, values)
        if u is not None:
            assign(self._u, u)

    def __call__(self, experiment: int, u: Array) -> Array:
        self.load(experiment, u)
        return assembled(self._residual)

    def transposed(self, experiment: int, u: Array, multiplier: Array) -> Array:
        self.load(experiment, u)
        assign(self._multiplier, multiplier)
        return assembled(self._adjoint)

    def jacobian(self, experiment: int, u: Array) -> PETSc.Mat:
        self.load(experiment, u)
        return matrix(self._jacobian)

    @cached_property
    def _residual(self) -> fem.Form:
        return compiled(self._form)

    @cached_property
    def _adjoint(self) -> fem.Form:
        return compiled(ufl.derivative(ufl.action(self._form, self._multiplier), self._u))

    @cached_property
    def _jacobian(self) -> fem.Form:
        return compiled(ufl.derivative(self._form, self._u))


class Integral:
    """A UFL functional of `u`, at the values that its coefficients hold."""

    def __init__(self, form: ufl.Form, u: fem.Function) -> None:
        slope, self._comm = ufl.derivative(form, u), u.function_space.mesh.comm
        self._value, self._slope, self._curvature = map(compiled, (form, slope, ufl.derivative(slope, u)))

    def value(self) -> float:
        return self._comm.allreduce(float(fem.assemble_scalar(self._value)))

    def gradient(self) -> Array:
        return assembled(self._slope)

    def hessian(self) -> PETSc.Mat:
        """A new matrix."""
        return matrix(self._curvature)


def matrix(form: fem.Form) -> PETSc.Mat:
    """A new matrix, assembled."""
    result = assemble_matrix(form)
    result.assemble()
    return result
