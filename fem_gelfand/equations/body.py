"""Diffusion in a bounded body: u_t = ∇·(D∇u) + cu, with D ∂u/∂n + κu = 0 on its surface."""

from typing import Any

import ufl
from ufl import grad, inner


def body_form(u: Any, v: Any, D: Any, c: Any, kappa: Any, dx: ufl.Measure, ds: ufl.Measure) -> ufl.Form:
    """K(u, v), such that (u_t, v) + K(u, v) = 0 for all v. It is linear in (D, c, κ)."""
    return (D * inner(grad(u), grad(v)) - c * u * v) * dx + kappa * u * v * ds
