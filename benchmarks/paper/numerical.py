"""The six numerical tests of the paper's section 7, and its plot of the gradient norm."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from benchmarks.paper import runs
from benchmarks.paper.bench import Bench, cell
from benchmarks.paper.pictures import Panel, charts, sheet
from benchmarks.paper.runs import Case
from fem_gelfand.plots.panels import Scale

ROWS = ("Truth", "Printed scheme", "Stage 1", "Stage 2")


@dataclass(frozen=True)
class Column:
    """One panel of a figure in the paper: its data, and what it changes in either scheme."""

    title: str
    case: Case
    printed: dict[str, Any] = field(default_factory=dict)
    regular: dict[str, Any] = field(default_factory=dict)


def time_steps(bench: Bench) -> None:
    counts = (10, 20, 40)
    compare(
        bench,
        "time-steps",
        [Column(f"{k} steps", Case("B"), {"time_steps": k}, {"time_levels": k}) for k in counts],
    )


def epsilon(bench: Bench) -> None:
    changes = [{"first_time": time} for time in (0.001, 0.01, 0.03, 0.05, 0.1)]
    compare(bench, "epsilon", [Column(f"ε = {c['first_time']}", Case("Omega"), c, c) for c in changes])


def carleman_weight(bench: Bench) -> None:
    changes = [{"carleman_exponent": exponent} for exponent in range(6)]
    compare(bench, "lambda", [Column(f"λ = {c['carleman_exponent']}", Case("A"), c, c) for c in changes])


def noise(bench: Bench) -> None:
    compare(bench, "noise", [Column(f"{s:.0%} noise", Case("SZ", noise=s)) for s in (0.01, 0.03, 0.05)])


def contrast(bench: Bench) -> None:
    for shape in ("A",) if bench.small else ("A", "SZ"):
        compare(bench, f"contrast-{shape}", [Column(f"a = {a}", Case(shape, a)) for a in (2, 3, 5, 10)])


def solids(bench: Bench) -> None:
    compare(bench, "3d", [Column(shape, Case(shape)) for shape in "LK"])


def compare(bench: Bench, name: str, columns: Sequence[Column]) -> None:
    """Run both schemes for each column, then write the table and draw the figure."""
    table, panels = [], []
    for column in columns[:1] if bench.small else columns:
        case, true = column.case, column.case.truth.a
        theirs, ours = (
            runs.printed(bench, case, **column.printed),
            runs.regular(bench, case, **column.regular),
        )
        fields = theirs["a"], ours["a_convex"], ours["a"]
        errors = [case.error(a) for a in fields]
        unfinished = [label for label, run in (("printed", theirs), ("ours", ours)) if not run["converged"]]
        table.append(
            [
                column.title,
                "reference" if case.is_reference else "simulated",
                errors[0],
                f"{cell(fields[0].min())} to {cell(fields[0].max())}",
                *(f"{error:.2f}" for error in errors[1:]),
                f"{fields[1].max():.1f}, {fields[2].max():.1f}",
                ", ".join(unfinished) or "none",
            ]
        )
        shared = Scale.of([true, *fields[1:]])
        found = zip(fields, errors, (None, shared, shared), strict=True)
        panels.append(
            [
                Panel(column.title, true, scale=shared),
                *(Panel(f"error {cell(e)}", a, scale=s) for a, e, s in found),
            ]
        )
        if true.ndim == 3 and not bench.small:
            panels.insert(-1, [replace(panel, solid=True) for panel in panels[-1]])
    header = ["", "Data", "Printed: error", "Printed: range of a", "Stage 1: error", "Stage 2: error"]
    bench.table(name, [*header, "Peaks of stages 1, 2", "Not converged"], table)
    bench.picture(name, sheet(list(zip(*panels, strict=True)), ROWS))


def gradient(bench: Bench) -> None:
    case, table = Case("A"), []
    figure, both = charts("Printed scheme", "Stage 1", x="iteration + 1", y="gradient norm")
    for minimiser in ("lbfgs", "descent", "blmvm"):
        pair = (
            runs.printed(bench, case, minimiser=minimiser),
            runs.regular(bench, case, False, minimiser=minimiser),
        )
        for axes, run in zip(both, pair, strict=True):
            norms = run["gradient_norms"]
            axes.loglog(np.arange(len(norms)) + 1, norms, label=minimiser, linewidth=1)
            state = "yes" if run["converged"] else "no"
            table.append(
                [
                    axes.get_title(),
                    minimiser,
                    len(norms) - 1,
                    norms[0],
                    norms[-1],
                    state,
                    case.error(run["a"]),
                ]
            )
    both[0].axhline(runs.printed_settings(bench).tolerance, color="0.3", linestyle=":", label="stopping rule")
    for axes in both:
        axes.legend(fontsize=8)
    header = ["Scheme", "Minimiser", "Iterations", "First norm", "Last norm", "Converged", "Error"]
    bench.table("gradient", header, sorted(table, key=lambda row: str(row[0])))
    bench.picture("gradient", figure)
