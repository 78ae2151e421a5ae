"""Coefficient files: `a`, `lower`, `upper`, and optionally `source` and `points`."""

from pathlib import Path

from fem_gelfand.io import keys, matlab, npz
from fem_gelfand.problem import checks
from fem_gelfand.problem.coefficient import Coefficient
from fem_gelfand.problem.errors import InputError

REQUIRED = ("a", "lower", "upper")
OPTIONAL = ("source", "points")


def load_coefficient(path: str | Path) -> Coefficient:
    """Read a .npz or .mat coefficient file. Other keys are ignored, with a warning if they look misspelt."""
    path = Path(path)
    with keys.reading(path):
        read = matlab.read if path.suffix.lower() == ".mat" else npz.read
        values, others = read(path, ("format_version", *REQUIRED, *OPTIONAL))
        keys.check_version(values.get("format_version", keys.FORMAT_VERSION))
        keys.require(values, REQUIRED, others)
        prism = checks.prism(values["lower"], values["upper"])
        a = checks.finite("a", values["a"])
        if a.ndim != prism.dim or not a.size:
            raise InputError(
                f"`a` has shape {a.shape}. Give it one axis for each of the prism's {prism.dim}."
            )
        source = checks.source(values["source"], prism) if "source" in values else None
        points = checks.sensors("points", values["points"], prism) if "points" in values else None
        coefficient = Coefficient(a, prism.lower, prism.upper, source, points)
    for name in others:
        if hint := keys.hint(name, [key for key in OPTIONAL if key not in values]):
            keys.warn(path, f"`{name}` is not a key, and is ignored.{hint}")
    return coefficient
