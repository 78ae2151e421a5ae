"""Writes the tables of docs/accuracy.md: python -m benchmarks.accuracy [TABLE ...]"""

from argparse import ArgumentParser
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

import fem_gelfand as fg
from benchmarks import reference, shapes
from benchmarks.pages import DOCS, markdown, publish

SEEDS = (0, 1, 2)
PLANE = [("A2", 0), ("A2", 0.001), ("A2", 0.01), ("A10", 0), ("A10", 0.01), ("B2", 0.01), ("Omega2", 0.01)]
PLANE += [("SZ2", 0.01), ("SZ2", 0.05), ("A30", 0.01), ("A100", 0.01)]
SPACE = [("K3d", 0), ("K3d", 0.01), ("L3d", 0.01)]
CONTRASTS = {"heat": (-400, -100, -10, 2, 10, 100, 200), "wave": (-300, -100, -10, 2, 30, 100)}
OTHERS = [name for name in shapes.SHAPES if name not in dict(PLANE)]


def inversions(name: str, noise: float) -> list[fg.Result]:
    """One for each noise seed, with a ≥ 0 unless the shape has a negative part."""
    bounds = (None if name in ("negative", "signed") else 0, None)
    return [
        fg.invert(shapes.measure(name, noise, seed), bounds=bounds, quiet=True)
        for seed in (SEEDS if noise else SEEDS[:1])
    ]


def error(name: str, results: list[fg.Result], field: str = "a") -> str:
    mean = np.mean([reference.score(shapes.truth(name), r.axes, getattr(r, field)).error for r in results])
    return f"{mean:.3f}" + ("†" if field == "a" and any(r.warnings for r in results) else "")


def stages(cases: list[tuple[str, float]]) -> str:
    rows = []
    for name, noise in cases:
        results = inversions(name, noise)
        integral = np.mean([reference.score(shapes.truth(name), r.axes, r.a).integral for r in results])
        fit = np.mean([r.summary["fit"]["modes"] for r in results])
        errors = error(name, results, "a_convex"), error(name, results)
        rows.append((name, f"{100 * noise:g}%", *errors, f"{integral:.3f}", f"{fit:.2f}"))
        report(*rows[-1])
    return markdown(("Case", "Noise", "Stage 1", "Stage 2", "Integral", "χ²"), *rows)


def starts(kind: str) -> str:
    """Stage 2 from stage 1 and from zero, for the letter A at many contrasts."""
    rows = []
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
        rows.append((f"{value:g}", *cells))
        report(*rows[-1])
    return markdown((f"a, {kind} data", "Stage 1", "From stage 1", "Steps", "From zero", "Steps"), *rows)


def others() -> str:
    rows = []
    for name in OTHERS:
        results = inversions(name, 0.01)
        rows.append((name, error(name, results, "a_convex"), error(name, results)))
        report(*rows[-1])
    return markdown(("Shape", "Stage 1", "Stage 2"), *rows)


def report(*items: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(*items, sep="\t", flush=True)


TABLES: dict[str, Callable[[], str]] = {
    "plane": lambda: stages(PLANE),
    "space": lambda: stages(SPACE),
    "shapes": others,
    "heat-starts": lambda: starts("heat"),
    "wave-starts": lambda: starts("wave"),
}

if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}; by default all")
    chosen = parser.parse_args().tables or list(TABLES)
    if unknown := set(chosen) - set(TABLES):
        parser.error(f"no table is named {', '.join(unknown)}")
    for title in chosen:
        table = TABLES[title]()
        if MPI.COMM_WORLD.rank == 0:
            publish(DOCS / "accuracy.md", title, table)
