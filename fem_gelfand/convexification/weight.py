"""The Carleman weight that the settings ask for."""

import hashlib
from dataclasses import fields
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from ufl.core.expr import Expr

from fem_gelfand.base.errors import InputError
from fem_gelfand.carleman.norm import nodal_values, scalar_weight
from fem_gelfand.convexification.gelfand import papers_weight
from fem_gelfand.convexification.meshes import box_mesh
from fem_gelfand.problem.prism import Prism
from fem_gelfand.problem.settings import Convexification

PROBES = 7
"""A weight is known by its values on a grid with this many cells a side."""


def carleman_weight(settings: Convexification, prism: Prism, mesh: Mesh) -> Expr:
    """On a mesh of stage 1. Outside `prism`, which is in the data's units, it is the nearest point's."""
    sides, x = fem.Constant(mesh, prism.sides / prism.length), ufl.SpatialCoordinate(mesh)
    across = ufl.as_vector([ufl.max_value(0, ufl.min_value(x[i] / sides[i], 1)) for i in range(prism.dim)])
    if settings.carleman_weight is None:
        return papers_weight(across[0], fem.Constant(mesh, float(settings.carleman_exponent)))
    nearest = fem.Constant(mesh, prism.lower) + ufl.elem_mult(fem.Constant(mesh, prism.sides), across)
    try:
        weight = settings.carleman_weight(nearest)
    except Exception as error:
        raise InputError(
            f"`carleman_weight` failed on UFL's coordinates ({type(error).__name__}: {error}). "
            "Build it from UFL's functions, such as ufl.exp."
        ) from error
    return scalar_weight(weight, mesh)


def described(settings: Convexification, prism: Prism) -> dict[str, Any]:
    """The settings as JSON types, for the summary and the checkpoint. A weight is named by a digest of it."""
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    if settings.carleman_weight is not None:
        mesh = box_mesh(prism.sides / prism.length, [PROBES] * prism.dim, MPI.COMM_SELF)
        phi = nodal_values(carleman_weight(settings, prism, mesh), fem.functionspace(mesh, ("Lagrange", 1)))[
            1
        ]
        logarithm = np.log(phi / phi.max()).round(6) + 0.0
        values["carleman_weight"] = f"given ({hashlib.sha256(logarithm).hexdigest()[:12]})"
    return values
