"""Checks on a medium that is stated for each physical group of a body."""

from typing import Any

import numpy as np

from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks


def medium(diffusivity: Any, background: Any, leakage: Any, regions: Any) -> dict[str, Any]:
    """`checks.medium` with `regions`, (R,), for which the first two are one number or (R,)."""
    stated = {"diffusivity": diffusivity, "background": background}
    values = {key: checks.vector(key, value) for key, value in stated.items()}
    groups = _groups(regions) if checks.is_stated(regions) else None
    for key, value in values.items():
        if groups is None and len(value) != 1:
            raise InputError(
                f"`{key}` has {len(value)} values. Give one number, or name a physical group of the body "
                "for each in `regions`."
            )
        if groups is not None and len(value) not in (1, len(groups)):
            raise InputError(
                f"`{key}` has {len(value)} values, but `regions` has {len(groups)}. "
                "Give one number, or one for each region."
            )
    checked = checks.medium(values["diffusivity"].min(), values["background"].min(), leakage)
    if groups is not None and leakage is None:
        raise InputError("`regions` are those of a body, which needs `leakage`. Add it, or leave them out.")
    return checked | {key: value for key, value in values.items() if len(value) > 1} | {"regions": groups}


def _groups(value: Any) -> Any:
    groups = checks.vector("regions", value)
    if (odd := groups[(groups != groups.round()) | (abs(groups) >= 2**31)]).size:
        raise InputError(f"`regions` holds {odd[0]:g}. Give the whole numbers of the body's physical groups.")
    if len(np.unique(groups)) < len(groups):
        raise InputError(f"`regions` is {checks.show(groups)}. Name each physical group once.")
    return groups.astype(int)
