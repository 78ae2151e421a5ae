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
    return numbers(key, value, float)


def numbers(key: str, value: Any, kind: type[float] | type[complex]) -> Array:
    """`value` as a C-ordered array in double precision. Masked entries become NaN."""
    try:
        array = np.asanyarray(value)
    except ValueError:
        raise InputError(f"`{key}` has rows of unequal length. Fill the gaps with NaN.") from None
    if array.dtype.kind not in ("fiuc" if kind is complex else "fiu"):
        found = {"c": "complex numbers", "b": "true/false values", "U": "text", "S": "text"}
        remedy = f"Store {'complex' if kind is complex else 'real'} numbers"
        remedy += (
            ", or give `frequencies` for `times`." if (key, array.dtype.kind) == ("dirichlet", "c") else "."
        )
        raise InputError(f"`{key}` holds {found.get(array.dtype.kind, 'no numbers')}. {remedy}")
    return np.asarray(np.ma.filled(array.astype(kind, copy=False), np.nan), order="C")


def is_stated(value: Any) -> bool:
    """Whether an optional key is neither None nor empty."""
    return value is not None and (len(value) if isinstance(value, list | tuple) else np.size(value)) > 0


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


def choice(key: str, value: Any, choices: tuple[str, ...]) -> str:
    if np.ndim(value) or str(value) not in choices:
        *first, last = map(repr, choices)
        raise InputError(f"`{key}` is {str(value)[:40]!r}. Give {', '.join(first)} or {last}.")
    return str(value)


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


def positions(value: Any, dim: int) -> Array:
    """One source, (n,), or a survey's, (S, n). A column is one source."""
    points = finite("source", value)
    if points.shape == (dim, 1):
        points = points[:, 0]
    if points.ndim < 2 and points.size != dim:
        raise InputError(f"`source` has {points.size} coordinates. Give {dim}, as for the prism.")
    return points if points.ndim == 1 else _rows("source", points, dim, "source")


def inside(points: Array, box: Prism) -> Array:
    """Whether each of the sources (..., n) is in the prism or on it."""
    return box.distance(points) <= 1e-9 * box.length


def source(value: Any, box: Prism) -> Array:
    """`positions`, all outside the prism."""
    points = positions(value, box.dim)
    for point in np.atleast_2d(points):
        if inside(point, box):
            raise InputError(
                f"The source {show(point)} is inside or on the prism from {show(box.lower)} to "
                f"{show(box.upper)}. The method needs it outside: correct `source`, or shrink the prism. "
                "For a bounded body, state `leakage`."
            )
    return points


def times(value: Any) -> Array:
    t = increasing("times", value)
    if not (t > 0).any():
        raise InputError("`times` has no time after 0. Count time from the moment at which the source fires.")
    return t


def increasing(key: str, value: Any) -> Array:
    t = vector(key, value)
    if (back := np.flatnonzero(np.diff(t) <= 0)).size:
        i = back[0]
        raise InputError(
            f"`{key}` must increase, but sample {i + 2} at {t[i + 1]:g} follows {t[i]:g}. "
            "Sort the samples by time, and merge those that repeat."
        )
    return t


def sensors(key: str, value: Any, box: Prism, far_face: bool = False, in_body: bool = False) -> Array:
    """Points (P, n) on or outside the prism, or on the face x1 = upper[0]. Rounded ones are moved onto it.

    In a body they may be anywhere, and stay as they are.
    """
    points = _rows(key, finite(key, value), box.dim, "sensor")
    if in_body:
        return points
    moved = np.clip(points, box.lower, box.upper)
    if far_face:
        moved[:, 0] = box.upper[0]
    else:
        face = np.hstack([moved - box.lower, box.upper - moved]).argmin(1)
        moved[np.arange(len(moved)), face % box.dim] = np.concatenate([box.lower, box.upper])[face]
    off = np.abs(moved - points).max(1) / box.length
    away = off > BOUNDARY_TOLERANCE * (1 + 1e-9)
    if (stray := np.flatnonzero(away & (far_face | (box.distance(points) < 0)))).size:
        i = stray[0]
        place = f"off the face x1 = {box.upper[0]:g}" if far_face else "inside the boundary"
        raise InputError(
            f"Sensor {i + 1} of `{key}`, at {show(points[i])}, is {off[i] * box.length:.3g} {place} of "
            f"the prism from {show(box.lower)} to {show(box.upper)} ({len(stray)} of {len(points)} are off). "
            "Correct its position, and give the sensors and the corners in the same unit."
            + ("" if far_face else " For a bounded body, state `leakage`.")
        )
    return np.where((~away & (off > 1e-12))[:, None], moved, points)


def traces(key: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Values of shape ([sources,] times, sensors), in which NaN is a gap."""
    return shaped(key, real(key, value), shape, "time")


def shaped(key: str, values: Array, shape: tuple[int, ...], row: str) -> Array:
    """`values` in the shape ([sources,] rows, sensors), where a `row` is a time or a frequency."""
    axes = ("source", row, "sensor")[-len(shape) :]
    plurals = [axis.replace("cy", "cie") + "s" for axis in axes]
    if values.squeeze().shape != tuple(n for n in shape if n != 1):  # MATLAB drops and adds axes of length 1.
        counts = [f"{n} {one if n == 1 else many}" for n, one, many in zip(shape, axes, plurals, strict=True)]
        if sorted(values.shape) == sorted(shape):
            remedy = f"Its axes are in another order. Transpose it to ({', '.join(plurals)})."
        elif values.shape[-2:] == shape[-2:]:
            remedy = "Its source axis disagrees with `source`. Give one row of `source` for each block."
        else:
            remedy = f"Give one row for each {row} and one column for each sensor"
            remedy += ", in one block for each row of `source`." if 3 in (len(shape), values.ndim) else "."
        raise InputError(
            f"`{key}` has shape {values.shape}, but there are {', '.join(counts[:-1])} and {counts[-1]}. "
            + remedy
        )
    values = values.reshape(shape)
    if np.isinf(values).any():
        raise InputError(f"`{key}` is infinite at {first_place(np.isinf(values))}. Mark a gap with NaN.")
    return values


def first_place(marked: Array) -> str:
    """The first marked entry of traces, in words."""
    *shot, i, j = np.argwhere(marked)[0] + 1
    return f"sample {i} of sensor {j}" + "".join(f" for source {s}" for s in shot)


def medium(diffusivity: Any, background: Any, leakage: Any) -> dict[str, float | None]:
    """The constants of the heat equation. `leakage` is None without a body."""
    if leakage is not None and (leakage := number("leakage", leakage)) < 0:
        raise InputError(f"`leakage` is {leakage:g}. Give 0 for an insulated surface, or a positive number.")
    return {
        "diffusivity": positive("diffusivity", diffusivity),
        "background": number("background", background),
        "leakage": leakage,
    }


def positive(key: str, value: Any) -> float:
    if (found := number(key, value)) <= 0:
        raise InputError(f"`{key}` is {found:g}. Give a positive number.")
    return found


def _rows(key: str, points: Array, dim: int, what: str) -> Array:
    if points.ndim != 2 or points.shape[1] != dim or not len(points):
        turned = points.ndim == 2 and len(points) == dim and points.size
        remedy = "Transpose it." if turned else f"Give one row of {dim} coordinates for each {what}."
        raise InputError(f"`{key}` has shape {points.shape}, not ({what}s, {dim}). {remedy}")
    return points
