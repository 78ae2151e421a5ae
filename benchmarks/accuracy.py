"""Writes the tables of docs/accuracy.md: python -m benchmarks.accuracy [TABLE ...]"""

from functools import partial

import numpy as np

import fem_gelfand as fg
from benchmarks import reference, shapes
from benchmarks.pages import Rows, renew

SEEDS = (0, 1, 2)
LETTERS = [("A2", 0), ("A2", 0.001), *((x, 0.01) for x in ("A2", "A10", "B2", "Omega2", "SZ2", "K3d", "L3d"))]
CONTRASTS = {"heat": (-400, -100, 2, 100, 200), "wave": (-300, 2, 100)}


def inversions(name: str, noise: float) -> list[fg.Result]:
    """One for each noise seed."""
    return [
        fg.invert(shapes.measure(name, noise, seed), bounds=(0, None), quiet=True)
        for seed in (SEEDS if noise else SEEDS[:1])
    ]


def error(name: str, results: list[fg.Result], field: str = "a") -> str:
    mean = np.mean([reference.score(shapes.truth(name), r.axes, getattr(r, field)).error for r in results])
    return f"{mean:.3f}" + ("†" if field == "a" and any(r.warnings for r in results) else "")


def stages(cases: list[tuple[str, float]]) -> Rows:
    yield "Case", "Noise", "Stage 1", "Stage 2", "Integral", "χ²"
    for name, noise in cases:
        results = inversions(name, noise)
        integral = np.mean([reference.score(shapes.truth(name), r.axes, r.a).integral for r in results])
        fit = np.mean([r.summary["fit"]["modes"] for r in results])
        errors = error(name, results, "a_convex"), error(name, results)
        yield name, f"{100 * noise:g}%", *errors, f"{integral:.3f}", f"{fit:.2f}"


def starts(kind: str) -> Rows:
    """Stage 2 from stage 1 and from zero, for the letter A at many contrasts."""
    yield f"a, {kind} data", "Stage 1", "From stage 1", "Steps", "From zero", "Steps"
    for value in CONTRASTS[kind]:
        true = shapes.letter_a(value)
        data = fg.simulate(true, kind=kind, noise=0.01, quiet=True)
        bounds = (0, None) if value > 0 else (None, 0)
        results = [
            fg.invert(data, bounds=bounds, refinement=fg.Refinement(from_zero=zero), quiet=True)
            for zero in (False, True)
        ]
        first = results[0].a_convex
        cells = ["skipped" if first is None else f"{reference.score(true, results[0].axes, first).error:.2f}"]
        for r in results:
            cells += [f"{reference.score(true, r.axes, r.a).error:.2f}{'†' * bool(r.warnings)}"]
            cells += [r.summary["refinement"]["steps"]]
        yield f"{value:g}", *cells


if __name__ == "__main__":
    tables = {"letters": partial(stages, LETTERS)}
    renew("accuracy.md", tables | {f"{kind}-starts": partial(starts, kind) for kind in CONTRASTS})
