"""Checks on a record by frequency, whose values are ∫u exp(-2πift) dt times unknown complex gains."""

from typing import Any

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks

IN_TIME_ONLY = ("neumann_points", "neumann", "response_times", "response", "gate", "period")


def frequencies(value: Any, kind: str) -> Array:
    """(F,), distinct, in the order given."""
    found = checks.vector("frequencies", value)
    if found.min() < 0:
        raise InputError(
            f"`frequencies` holds {found.min():g}. Leave out the negative ones: their values are the complex "
            "conjugates of the others."
        )
    if kind == "wave" and found.min() == 0:
        raise InputError("`frequencies` holds 0, at which there is no wave. Leave that frequency out.")
    distinct, counts = np.unique(found, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"`frequencies` holds {distinct[counts.argmax()]:g} twice. Average the repeats.")
    return found


def values(key: str, value: Any, frequencies: Array, shape: tuple[int, ...]) -> Array:
    """Complex values of shape ([sources,] frequencies, sensors). NaN in either part is a gap."""
    found = checks.shaped(key, checks.numbers(key, value, complex), shape, "frequency")
    found = np.where(np.isnan(found), complex(np.nan, np.nan), found)
    others = (*range(found.ndim - 2), -1)
    real = (abs(found.real) > 0).any(others) & ~(abs(found.imag) > 0).any(others) & (frequencies > 0)
    if real.any():
        raise InputError(
            f"`{key}` is real at the frequency {frequencies[real][0]:g}, so its phase is missing. "
            "Store amplitude × exp(i × phase), where a delay makes the phase negative."
        )
    return found


def check_keys(data: Any) -> None:
    """Refuse the keys that have no meaning by frequency."""
    if data.times is not None:
        raise InputError("Both `times` and `frequencies` are given. Keep the one that `dirichlet` follows.")
    if stated := [key for key in IN_TIME_ONLY if checks.is_stated(getattr(data, key))]:
        raise InputError(f"`{stated[0]}` is for a record in time, but this has `frequencies`. Leave it out.")
    if data.noise_model == "counts":
        raise InputError(
            "`noise_model` is 'counts', but this record has `frequencies`. Leave it out, and give `noise` "
            "if it is known."
        )
