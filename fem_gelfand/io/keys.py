"""What the readers of all formats share: the names of keys, the version and the form of a refusal."""

import difflib
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fem_gelfand.base.errors import InputError

FORMAT_VERSION = 3


def plain(name: str) -> str:
    """A key without its capitals, and with underscores for spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


def match(names: Iterable[str], keys: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """The name under which a file holds each key, and the names that are no key."""
    found: dict[str, str] = {}
    others = []
    for name in names:
        if plain(name) in found:
            raise InputError(f"It holds both `{found[plain(name)]}` and `{name}`. Keep one.")
        if plain(name) in keys:
            found[plain(name)] = name
        else:
            others.append(name)
    return found, others


def hint(name: str, keys: Collection[str]) -> str:
    close = difflib.get_close_matches(plain(name), keys, n=1, cutoff=0.7)
    return f" Did you mean `{close[0]}`?" if close else ""


def require(values: Collection[str], required: Iterable[str], others: Collection[str]) -> None:
    if missing := [key for key in required if key not in values]:
        close = [name for name in others if hint(name, missing)]
        remedy = f"Is `{close[0]}` misspelt?" if close else "Add what is missing."
        raise InputError(f"It has no {', '.join(f'`{key}`' for key in missing)}. {remedy}")


def check_version(value: Any) -> None:
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiu":
        raise InputError("Its `format_version` is not one number. Set it to 1, 2 or 3.")
    version = np.asarray(value).item()
    if version > FORMAT_VERSION:
        raise InputError(
            f"Its `format_version` is {version:g}, newer than the {FORMAT_VERSION} that this release reads. "
            "Upgrade fem-gelfand."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"Its `format_version` is {version:g}, which does not exist. Set it to 1, 2 or 3.")


def warn(path: Path, text: str) -> None:
    warnings.warn(f"{path}: {text}", stacklevel=4)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Make any failure to read `path` an InputError that names it."""
    try:
        if not path.exists():
            raise InputError("There is no such file. Check the name and the folder.")
        if not path.is_file():
            raise InputError("This is a folder or a device, not a file. Name the file itself.")
        if not path.stat().st_size:
            raise InputError("The file is empty. Save or copy it again.")
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(
            f"{path}: Cannot be read ({error.strerror or error}). Check its permissions."
        ) from None
