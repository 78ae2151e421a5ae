"""PETSc's own options on the command line, such as `-tao_monitor -tao_gatol 1e-9`."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fem_gelfand.base.errors import ConvergenceError, InputError

# One dash and an underscore. `-omy_folder` is our `-o` with its value.
OPTION = re.compile(r"-(?:(?:options|on|objects|[a-np-z][a-z0-9]*)_\w+|info)")
FLAG = re.compile(r"--?[A-Za-z]")


def split(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our arguments, and PETSc's options with their values."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for word in arguments:
        is_option = bool(OPTION.fullmatch(word))
        (theirs if is_option or (takes_value and not FLAG.match(word)) else ours).append(word)
        takes_value = is_option
    return ours, theirs


@contextmanager
def passing(options: Sequence[str]) -> Iterator[None]:
    """Hand `options` to PETSc as it starts. It warns of those that nothing has read."""
    if not options:
        yield
        return
    line = " ".join(f'"{word}"' if " " in word else word for word in options)
    if running := sys.modules.get("petsc4py.PETSc"):
        running.Options().insertString(line)
    else:
        os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {line}".strip()
    try:
        yield
    except ConvergenceError as error:
        raise ConvergenceError(f"{error} But first try without the PETSc options `{line}`.") from error
    except RuntimeError as error:
        if not isinstance(error, getattr(sys.modules.get("petsc4py.PETSc"), "Error", ())):
            raise
        cause = re.sub(r"^\[\d+\] ", "", str(error).strip().splitlines()[-1])
        raise InputError(
            f"PETSc failed with the options `{line}` ({cause}). Correct or remove them."
        ) from error
