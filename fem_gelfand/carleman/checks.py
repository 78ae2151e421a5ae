"""What `CarlemanLeastSquares` asks of its arguments."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from fem_gelfand.base.errors import InputError
from fem_gelfand.carleman.norm import UnknownCoefficient
from fem_gelfand.problem.checks import finite


def check_residual(residual: object, u: object) -> None:
    if not isinstance(u, fem.Function):
        raise InputError(f"`u` is of type {type(u).__name__}. Give a DOLFINx function.")
    element = u.ufl_element()
    if element.is_mixed or element.family_name != "P" or element.discontinuous or len(u.ufl_shape) > 1:
        raise InputError("`u` is not a continuous Lagrange function. Give a scalar one or a vector.")
    _check_form("residual", residual, u, "u", [u.function_space])


def check_without_coefficient(
    u: fem.Function, misfit: object, regulariser: object, data: Sequence, experiments: Sequence
) -> None:
    if len(experiments) != 1 or len(data) > 1:
        raise InputError("Without a `coefficient` the experiments share nothing. Solve them one by one.")
    for name, form in (("misfit", misfit), ("regulariser", regulariser)):
        if form is not None:
            _check_form(name, form, u, "u", [])


def check_coefficient(
    u: fem.Function,
    coefficient: UnknownCoefficient,
    misfit: object,
    regulariser: ufl.Form | None,
    untested: object,
    data: Sequence,
    experiments: Sequence,
) -> None:
    """The low-rank metric needs a square system, data that are a list of numbers, and a constant P."""
    a, component = coefficient.function, (u.ufl_element().sub_elements or [u.ufl_element()])[0]
    if a.ufl_element() != component or a.function_space.mesh is not u.function_space.mesh:
        raise InputError("The coefficient is not on the mesh and the element of one component of `u`.")
    if coefficient.shares is not None:
        shares, width = finite("shares", coefficient.shares), u.x.block_size
        if shares.shape != (width,) or not np.all(shares > 0):
            raise InputError(f"`shares` must hold a positive number for each of u's {width} components.")
    if misfit is not None or untested is not None:
        raise InputError("With a `coefficient`, leave out `misfit` and `untested`, and give `PointData`.")
    if not data or len(data) != len(experiments):
        raise InputError(
            f"There are {len(experiments)} experiments, but `data` has {len(data)}. Give each its own."
        )
    _check_form("regulariser", regulariser, a, "the coefficient", [])
    hessian = expand_derivatives(ufl.derivative(ufl.derivative(regulariser, a), a))
    if hessian.empty() or {a, u} & set(hessian.coefficients()):
        raise InputError("`regulariser` is not quadratic in the coefficient. Give one that is.")


def _check_form(name: str, form: object, function: fem.Function, called: str, spaces: list) -> None:
    """That it depends on `function`, and that its arguments lie in `spaces`."""
    if not (
        isinstance(form, ufl.Form)
        and function in form.coefficients()
        and [argument.ufl_function_space() for argument in form.arguments()] == spaces
    ):
        tests = "one test function of its space" if spaces else "no test function"
        raise InputError(f"`{name}` must be a UFL form in {called}, with {tests}.")


def check_ensemble(
    ensemble: MPI.Comm, space: fem.FunctionSpace, coefficient: UnknownCoefficient | None
) -> None:
    """Collective."""
    if ensemble.size == 1:
        return
    if coefficient is None:
        raise InputError(
            "An `ensemble` shares the experiments of one `coefficient`. Give that, or leave it out."
        )
    nodes = space.dofmap.index_map.size_local
    if set(ensemble.allgather((space.mesh.comm.size, nodes))) != {(1, nodes)}:
        raise InputError(
            "Each rank of an `ensemble` needs the whole of the same mesh. Build it on `COMM_SELF`."
        )
