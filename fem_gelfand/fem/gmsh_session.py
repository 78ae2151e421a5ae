"""A gmsh session of our own, also inside the caller's."""

import functools
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from fem_gelfand.runtime.installation import GMSH_OPTIONS, require_gmsh
from fem_gelfand.runtime.signals import handlers_kept


@contextmanager
def gmsh_session() -> Iterator[ModuleType]:
    """The gmsh module with an empty current model, default options and no parser variables. Not collective.

    A session that the caller has open gets back its options, variables and current model.
    """
    gmsh = require_gmsh()
    with _borrowed(gmsh) if gmsh.isInitialized() else _started(gmsh):
        _set_options(gmsh, GMSH_OPTIONS)
        gmsh.model.add("fem-gelfand")
        yield gmsh


@contextmanager
def _started(gmsh: ModuleType) -> Iterator[None]:
    with handlers_kept():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.parser.clear()  # They outlive a session.
        yield
    finally:
        gmsh.finalize()


@contextmanager
def _borrowed(gmsh: ModuleType) -> Iterator[None]:
    parser, defaults = gmsh.parser, _default_options()
    options = {name: _option(gmsh, name, like) for name, like in (defaults | GMSH_OPTIONS).items()}
    variables = {name: (parser.getNumber(name), parser.getString(name)) for name in parser.getNames()}
    models, current = len(gmsh.model.list()), gmsh.model.getCurrent()
    box = gmsh.model.getBoundingBox(-1, -1) if gmsh.model.getEntities() else None
    try:
        parser.clear()
        _set_options(gmsh, defaults)
        yield
    finally:
        if box is not None:
            # The default cell size follows the extent of whichever model was last synchronised.
            gmsh.model.add("fem-gelfand-extent")
            gmsh.model.geo.addPoint(*box[:3])
            gmsh.model.geo.addPoint(*box[3:])
            gmsh.model.geo.synchronize()
        for name in gmsh.model.list()[models:]:
            gmsh.model.setCurrent(name)
            gmsh.model.remove()
        gmsh.model.setCurrent(current)
        _set_options(gmsh, options)
        parser.clear()
        for name, (numbers, strings) in variables.items():
            parser.setString(name, strings) if strings else parser.setNumber(name, numbers)


@functools.cache
def _default_options() -> dict[str, Any]:
    """Asked of a new process, because `gmsh.option.restoreDefaults` deletes the user's saved options."""
    code = "import gmsh; gmsh.initialize(['gmsh', '-help_options'], readConfigFiles=False)"
    listing = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    lines = re.findall(r"^((?:Mesh|Geometry)\.\w+) = (.*?); // (?!.*read-only)", listing, re.MULTILINE)
    return {name: json.loads(value) for name, value in lines}


def _option(gmsh: ModuleType, name: str, like: Any) -> Any:
    return (gmsh.option.getString if isinstance(like, str) else gmsh.option.getNumber)(name)


def _set_options(gmsh: ModuleType, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if _option(gmsh, name, value) != value:
            (gmsh.option.setString if isinstance(value, str) else gmsh.option.setNumber)(name, value)
