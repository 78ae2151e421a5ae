"""The `start` of an inversion: the name of stage 1's start, or the user's own first guess for stage 2."""

import hashlib
from typing import TypeAlias

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.prism import Prism, grid_points
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.problem.settings import check_choice

Start: TypeAlias = str | Array | Reconstruction


def start_name(start: Start, may_guess: bool) -> str:
    """For the summary and the checkpoint. A first guess is named by a digest of its values.

    Args:
        may_guess: Whether stage 2 will run, and has not been told to start from zero.
    """
    if isinstance(start, str):
        check_choice("start", start, "coons", "random")
        return start
    values = checks.finite("start", start.a if isinstance(start, Reconstruction) else start)
    if isinstance(start, Reconstruction) and start.speed is not None:
        values = np.stack([values, start.speed])
    if not may_guess:
        raise InputError("`start` is a first guess for stage 2, which will not run or will start from zero.")
    return f"given ({hashlib.sha256(values + 0.0).hexdigest()[:12]})"


def first_guess(start: Start, prism: Prism, cells: tuple[int, ...], first: str = "a") -> dict[str, Array]:
    """Images on `cells`, in the data's units; none for a name. Cell values are of the `first` image."""
    if isinstance(start, str):
        return {}
    if not isinstance(start, Reconstruction):
        if (values := checks.finite("start", start)).shape != cells:
            raise InputError(
                f"`start` has shape {values.shape}. Give one value a cell, in the shape {cells}."
            )
        if first != "a":
            checks.positive("start", values.min())
        return {first: values}
    return images_of(start, prism, cells, "start")


def images_of(
    result: Reconstruction, prism: Prism, cells: tuple[int, ...], key: str = "like"
) -> dict[str, Array]:
    """A result's a, and its speed if it has one, on `cells`, which need not be its own."""
    its = result.prism
    if its.dim != prism.dim or abs(np.r_[its.lower - prism.lower, its.upper - prism.upper]).max() > (
        checks.BOUNDARY_TOLERANCE * prism.length
    ):
        raise InputError(
            f"`{key}` is a result on the prism from {checks.show(its.lower)} to {checks.show(its.upper)}. "
            f"Give one on the data's, from {checks.show(prism.lower)} to {checks.show(prism.upper)}."
        )
    centres, images = grid_points(prism.centres(cells)), {"a": result.a, "speed": result.speed}
    stated = {name: Coefficient(x, prism.lower, prism.upper) for name, x in images.items() if x is not None}
    return {name: image.at(centres).reshape(cells) for name, image in stated.items()}
