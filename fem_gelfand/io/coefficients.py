"""Coefficient files: `a`, `lower`, `upper`, and optionally `source` and `points`."""

from pathlib import Path

from fem_gelfand.io import keys, matlab, npz
from fem_gelfand.problem.coefficient import Coefficient

REQUIRED = ("a", "lower", "upper")
OPTIONAL = ("source", "points", "diffusivity", "background", "leakage")


def load_coefficient(path: str | Path) -> Coefficient:
    """Read a .npz or .mat coefficient file. Other keys are ignored, with a warning if they look misspelt."""
    path = Path(path)
    with keys.reading(path):
        read = matlab.read if path.suffix.lower() == ".mat" else npz.read
        values, others = read(path, ("format_version", *REQUIRED, *OPTIONAL))
        keys.check_version(values.pop("format_version", keys.FORMAT_VERSION))
        keys.require(values, REQUIRED, others)
        coefficient = Coefficient(**values)
    for name in others:
        if hint := keys.hint(name, [key for key in OPTIONAL if key not in values]):
            keys.warn(path, f"`{name}` is not a key, and is ignored.{hint}")
    return coefficient
