"""A flag for each field of the settings' dataclasses, whose docstrings give the help."""

import argparse
import inspect
import re
from collections.abc import Mapping
from dataclasses import Field, fields
from typing import Any, get_args, get_type_hints


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_flags(parser: argparse.ArgumentParser, groups: Mapping[str, Any]) -> None:
    """Add a group of flags for each titled dataclass. A name that an earlier one has shares its flag."""
    taken: set[str] = set()
    for title, settings in groups.items():
        shared = [f"{flag(f.name)} ({f.default})" for f in _flagged(settings) if f.name in taken]
        group = parser.add_argument_group(title, f"Also {', '.join(shared)}." if shared else None)
        types, meanings = get_type_hints(settings), _meanings(settings)
        for field in _flagged(settings):
            if field.name in taken:
                continue
            taken.add(field.name)
            kind = (get_args(types[field.name]) or [types[field.name]])[0]
            default = "chosen from the data" if field.default is None else field.default
            how: dict[str, Any] = {"type": kind, "metavar": {int: "N", float: "X", str: "NAME"}.get(kind)}
            if kind is bool:
                how = {"action": argparse.BooleanOptionalAction if field.default else "store_true"}
            text = f"{meanings.get(field.name, '')} Default: {default}.".replace("%", "%%")
            group.add_argument(flag(field.name), default=None, help=text, **how)


def given(arguments: argparse.Namespace, settings: Any) -> dict[str, Any]:
    """The fields of a dataclass whose flags are on the command line."""
    values = {field.name: getattr(arguments, field.name) for field in _flagged(settings)}
    return {name: value for name, value in values.items() if value is not None}


def _flagged(settings: Any) -> list[Field]:
    """The fields that a command line can state."""
    return [field for field in fields(settings) if field.metadata.get("flag", True)]


def _meanings(settings: Any) -> dict[str, str]:
    entries = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(settings) or "", re.M)
    return {name: " ".join(text.split()) for name, text in entries}
