"""The finished work of an inversion, kept so that a killed run can go on."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import atomic, keys, npz
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.runtime.parallel import on_root

RESTART = "or start afresh without --resume."
FORMAT_VERSION = 1


class Checkpoint:
    """Named arrays that are the same on every rank, so that any number of ranks can resume from them.

    Making one and updating it are collective.

    Args:
        path: The file, or None to keep nothing on disk.
        settings: Whatever decides the result, as JSON types.
        resume: Whether to begin with the arrays in the file. Without a file the run begins afresh.

    Attributes:
        state: The arrays so far; empty in a fresh run. The next update writes any added directly.
    """

    def __init__(
        self,
        path: str | Path | None,
        data: Measurements,
        settings: dict[str, Any],
        resume: bool,
        comm: MPI.Comm,
    ) -> None:
        self.state: dict[str, Array] = {}
        self._path = None if path is None else Path(path)
        self._comm = comm
        if self._path is not None:
            file = self._path
            self._identity = {"data": on_root(comm, lambda: _digest(data)), "settings": _flat(settings)}
            self.state = on_root(comm, lambda: self._open(file, resume))
        elif resume:
            raise InputError("There is no checkpoint to resume from. Name its file in `checkpoint`.")

    def update(self, **arrays: Any) -> None:
        """Add or replace arrays, and write them all."""
        self.state |= {name: np.array(value) for name, value in arrays.items()}
        if (path := self._path) is not None:
            header = {"format_version": FORMAT_VERSION, "names": list(self.state)} | self._identity
            values = {f"state_{i}": x for i, x in enumerate(self.state.values())}
            content = values | {"header": json.dumps(header)}
            on_root(self._comm, lambda: atomic.write(path, lambda draft: npz.write(draft, content)))

    def _open(self, path: Path, resume: bool) -> dict[str, Array]:
        atomic.check_writable(path)
        atomic.remove_drafts(path)
        if not resume:
            return {}
        if not path.exists():
            keys.warn(path, "There is no checkpoint yet, so the run starts afresh.")
            return {}
        with keys.reading(path):
            try:
                header = json.loads(str(npz.read(path, ["header"])[0]["header"]))
                version, names, data, settings = (
                    header[key] for key in ("format_version", "names", "data", "settings")
                )
                values = npz.read(path, [f"state_{i}" for i in range(len(names))])[0]
                state = {name: values[f"state_{i}"] for i, name in enumerate(names)}
            except (KeyError, TypeError, ValueError):
                raise InputError(f"The checkpoint is damaged. Restore it, {RESTART}") from None
            if version != FORMAT_VERSION:
                raise InputError(f"Its `format_version` is {version}. Upgrade fem-gelfand, {RESTART}")
            self._compare(data, settings)
        return state

    def _compare(self, data: str, before: dict[str, Any]) -> None:
        if data != self._identity["data"]:
            raise InputError(f"The checkpoint is from other data. Name the same data, {RESTART}")
        now: Any = self._identity["settings"]
        # A setting that a later release adds is not in the file.
        changed = [key for key in before if before[key] != now.get(key)]
        if "body" in changed:
            raise InputError(
                "The checkpoint is from another body or mesh, or its fibres were projected otherwise. "
                f"Name the same body, {RESTART}"
            )
        if changed:
            listed = "; ".join(f"{key} was {before.get(key)} and is {now.get(key)}" for key in changed)
            raise InputError(f"The checkpoint is from other settings: {listed}. Repeat them, {RESTART}")


def _digest(data: Measurements) -> str:
    """The same for the same record, in whichever format it was stored."""
    digest = hashlib.sha256()
    first_format = [field.name for field in fields(data)].index("amplitude")
    for place, field in enumerate(fields(data)):
        value = getattr(data, field.name)
        # A later key counts only where it is used, so that earlier checkpoints still know their records.
        if place > first_format and not isinstance(value, np.ndarray) and value == field.default:
            continue
        if isinstance(value, np.ndarray):
            # NaN has many bit patterns, and zero has two.
            digest.update(np.ascontiguousarray(np.where(np.isnan(value), np.nan, value + 0.0)).data)
            value = value.shape
        digest.update(f"{field.name}={value};".encode())
    return digest.hexdigest()


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted names, as they come back from JSON."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = json.loads(json.dumps(value, default=lambda x: np.asarray(x).tolist()))
    return flat
