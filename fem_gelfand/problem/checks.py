"""Checks that turn what a user gave into arrays and numbers, or refuse it."""

from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.prism import Prism

# Of the prism's length: coordinates rounded to 0.1 mm on a 10 mm prism pass.
BOUNDARY_TOLERANCE = 5e-3


def show(point: Array) -> str:
    return "(" + ", ".join(f"{x:g}" for x in point) + ")"


def real(key: str, value: Any) -> Array:
    """`value` as a C-ordered array of doubles. Masked entries become NaN."""
    try:
        array = np.asanyarray(value)
    except ValueError:
        raise InputError(f"`{key}` has rows of unequal length. Fill the gaps with NaN.") from None
    if array.dtype.kind not in "fiu":
        found = {"c": "complex numbers", "b": "true/false values", "U": "text", "S": "text"}
        raise InputError(f"`{key}` holds {found.get(array.dtype.kind, 'no numbers')}. Store real numbers.")
    return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan), order="C")


def optional(key: str, value: Any) -> Array | None:
    """None for an array that is absent or empty."""
    array = real(key, () if value is None else value)
    return array if array.size else None


def finite(key: str, value: Any) -> Array:
    array = real(key, value)
    if not np.isfinite(array).all():
        raise InputError(f"`{key}` holds NaN or infinity. Give a finite number for each of its entries.")
    return array


def number(key: str, value: Any) -> float:
    array = finite(key, value)
    if array.size != 1:
        raise InputError(f"`{key}` has shape {array.shape}. Give one number.")
    return float(array.item())


def vector(key: str, value: Any) -> Array:
    """A row or a column, as shape (n,)."""
    array = finite(key, value)
    if array.size not in (*array.shape, 1):
        raise InputError(f"`{key}` has shape {array.shape}. Give one row of numbers.")
    return array.ravel()


def prism(lower: Any, upper: Any) -> Prism:
    lower, upper = vector("lower", lower), vector("upper", upper)
    if len(lower) not in (2, 3) or len(upper) != len(lower):
        raise InputError(
            f"`lower` has {len(lower)} coordinates and `upper` has {len(upper)}. Give both 2, or both 3."
        )
    if (upper <= lower).any():
        raise InputError(
            f"`upper` {show(upper)} is not above `lower` {show(lower)} on every axis. "
            "Give the prism's smallest coordinates in `lower` and its largest in `upper`."
        )
    return Prism(lower, upper)


def source(value: Any, box: Prism) -> Array:
    point = vector("source", value)
    if len(point) != box.dim:
        raise InputError(f"`source` has {len(point)} coordinates. Give {box.dim}, as for the prism.")
    if box.distance(point) <= 1e-9 * box.length:
        raise InputError(
            f"The source {show(point)} is inside or on the prism from {show(box.lower)} to "
            f"{show(box.upper)}. The method needs it outside: correct `source`, or shrink the prism."
        )
    return point


def times(value: Any) -> Array:
    t = vector("times", value)
    if not (t > 0).any():
        raise InputError("`times` has no time after 0. Count time from the moment at which the source fires.")
    if (back := np.flatnonzero(np.diff(t) <= 0)).size:
        i = back[0]
        raise InputError(
            f"`times` must increase, but sample {i + 2} at {t[i + 1]:g} follows {t[i]:g}. "
            "Sort the samples by time, and merge those that repeat."
        )
    return t


def sensors(key: str, value: Any, box: Prism, far_face: bool = False) -> Array:
    """Points (P, n) on the boundary, or on the face x1 = upper[0]. Rounded ones are moved onto it."""
    points = finite(key, value)
    if points.ndim != 2 or points.shape[1] != box.dim or not len(points):
        turned = points.ndim == 2 and len(points) == box.dim and points.size
        remedy = "Transpose it." if turned else "Give one row for each sensor."
        raise InputError(f"`{key}` has shape {points.shape}, not (sensors, {box.dim}). {remedy}")
    moved = np.clip(points, box.lower, box.upper)
    if far_face:
        moved[:, 0] = box.upper[0]
    else:
        face = np.hstack([moved - box.lower, box.upper - moved]).argmin(1)
        moved[np.arange(len(moved)), face % box.dim] = np.concatenate([box.lower, box.upper])[face]
    off = np.abs(moved - points).max(1) / box.length
    if (stray := np.flatnonzero(off > BOUNDARY_TOLERANCE * (1 + 1e-9))).size:
        i = stray[0]
        place = f"the face x1 = {box.upper[0]:g}" if far_face else "the boundary"
        raise InputError(
            f"Sensor {i + 1} of `{key}`, at {show(points[i])}, is {off[i] * box.length:.3g} off {place} of "
            f"the prism from {show(box.lower)} to {show(box.upper)} ({len(stray)} of {len(points)} are off). "
            "Correct its position, and give the sensors and the corners in the same unit."
        )
    return np.where(off[:, None] > 1e-12, moved, points)


def traces(key: str, value: Any, samples: int, count: int) -> Array:
    """Values (samples, count), in which NaN is a gap."""
    values = real(key, value)
    if values.shape != (samples, count):
        turned = values.shape == (count, samples)
        remedy = "Transpose it." if turned else "Give one row for each time and one column for each sensor."
        raise InputError(
            f"`{key}` has shape {values.shape}, but there are {samples} times and {count} sensors. {remedy}"
        )
    if np.isinf(values).any():
        i, j = np.argwhere(np.isinf(values))[0]
        raise InputError(f"`{key}` is infinite at sample {i + 1} of sensor {j + 1}. Mark a gap with NaN.")
    return values
