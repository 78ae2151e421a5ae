"""The wave equation U_tt = c²ΔU + aU at one complex frequency p = η + iω.

With the speed c0 = 1 around the prism and the contrast m = c0²/c² - 1, the Laplace transform of the
scattered wave S = U - U0 solves

    (p² - Δ) S = q (S + U0),    q = a (1 + m) - p² m.

Outside the prism each axis turns into the complex plane, where outgoing waves of every frequency decay:
exterior complex scaling. DOLFINx is built for real numbers, so a complex field is a vector of two.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import ufl

TURN = np.exp(-0.25j * np.pi)
"""The complex length of a real unit of length outside the prism."""


def wave_form(
    space: Any, p: complex, a: Any, m: Any, incident: Any, outside: Sequence[Any], dx: Any
) -> ufl.Form:
    """The weak form for S.

    Args:
        incident: U0.
        outside: For each axis, 1 where it has left the prism and 0 elsewhere.
    """

    def times(z: complex) -> Any:
        return ufl.as_matrix([[z.real, -z.imag], [z.imag, z.real]])

    S, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    volume = reduce(ufl.dot, [(1 - out) * times(1) + out * times(TURN) for out in outside])
    q = a * (1 + m) * times(1) - m * times(p**2)
    form = ufl.dot(volume * times(p**2) * S - q * (S + incident), v)
    for i, out in enumerate(outside):
        form += ufl.dot(volume * ((1 - out) * times(1) + out * times(TURN**-2)) * S.dx(i), v.dx(i))
    return form * dx
