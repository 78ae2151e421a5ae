"""The sections of the performance page. Each runs its jobs and returns its text."""

import subprocess
import sys
from collections.abc import Callable

from benchmarks.pages import markdown as table
from benchmarks.performance.bench import SOLUS, Bench
from benchmarks.performance.release import release
from benchmarks.performance.wave_peer import race

PATIENCE = 20
"""A peer is stopped at this many times our time."""
MARGIN = 1.01
"""A peer has reached our error once it is within this factor."""
LARGE = {"`K3d_ring`": ["K3d_ring"], "`K3d`, `--cells 48`": ["K3d", "--cells", "48"]}
PEER = (
    "dolfinx-adjoint==0.4.0 fenicsx-compat==0.4.0 pyadjoint-ad==2026.10.0 checkpoint_schedules==1.0.4 "
    "h5py==3.16.0 sympy==1.14.0 mpmath==1.4.1"
)
PEER_TUNING = {"method": "L-BFGS-B", "maxcor": 10, "ftol": 0, "inflation": 1, "smoothing": 0.05}


def _s(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"


def _mb(megabytes: float) -> str:
    return f"{megabytes:,.0f} MB"


def _verdict(reached: bool, ratio: float) -> str:
    if reached:
        return f"It reached our error in **{ratio:.1f} times** our time."
    return f"It had **not reached our error after {ratio:.1f} times** our time."


def peer(bench: Bench) -> str:
    """Against dolfinx-adjoint"""
    if not (bench.peer / "dolfinx_adjoint").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(bench.peer)]
        subprocess.run([*pip, *PEER.split()], check=True)
    ours = bench.invert("A2")
    chosen = {key: ours.summary["refinement"][key] for key in ("weight", "cells")}
    goal = {"error": MARGIN * ours.error, "seconds": (0.5 if bench.small else PATIENCE) * ours.seconds}
    theirs = bench.job("peer", 1, folder=str(bench.peer), case="A2", **chosen, **goal, **PEER_TUNING)
    figures = table(
        ["A2", "Time", "Peak memory", "Error"],
        ["fem-gelfand, the whole command", _s(ours.seconds), _mb(ours.megabytes), f"{ours.error:.3f}"],
        [
            f"dolfinx-adjoint 0.4, {theirs['evaluations']} gradients",
            _s(theirs["seconds"]),
            _mb(theirs["megabytes"]),
            f"{theirs['error']:.3f}",
        ],
    )
    return f"""{figures}

{_verdict(theirs["error"] <= goal["error"], theirs["seconds"] / ours.seconds)}

The peer has stage 2's mesh, time steps, data, prior, weight and bound, and the best tuning of L-BFGS-B
that we found, among 5 to 100 updates, 1 to 300 times the weight and smoothings of 0.01 to 0.2. Its clock runs
only while it minimises, and its error is the least at any iterate. Most of its time is symbolic work."""


def devito(bench: Bench) -> str:
    """Waves against Devito"""
    rows = race(bench.peer.with_name("devito"), 1 if bench.small else PATIENCE)
    return f"""{table(*rows)}

On `A2_wave`. The peer has our whitened data, prior, weight and bound, and the best tuning that we found,
among 10 to 100 updates, 0.5 to 10 times the weight, smoothings of 0.01 to 0.2 and both precisions. Its error
levels off, close to ours, well before it is stopped, so the ratio overstates our lead.
[Accuracy](accuracy.md#bodies) has the race against redbirdpy."""


def lbfgs(bench: Bench) -> str:
    """Stage 1 against plain L-BFGS"""
    rows = []
    for case, repeats in {"A2": 1}.items() if bench.small else {"A2": 5, "B2": 5, "A10": 5, "K3d": 1}.items():
        size = {"patience": 2, "nodes": 8} if bench.small else {"patience": PATIENCE, "nodes": 20}
        run = bench.job("lbfgs", case=case, margin=MARGIN, repeats=repeats, **size)
        cells = [
            f"{_s(r['seconds'])}, {r['iterations']:,} iterations, error {r['error']:.3f}"
            for r in (run["ours"], run["plain"])
        ]
        ratio = f"**{run['ratio']:.1f}**" if run["plain"]["reached"] else f"**over {run['ratio']:.0f}**"
        rows.append([case, *cells, f"{run['plain']['distance']:.0%}", ratio])
    head = ["Case", "Our stage 1", "Plain L-BFGS", "Its distance from the minimiser", "Ratio"]
    return f"""{table(head, *rows)}

The paper's optimiser has our functional and start. It is stopped once its error is within 1% of ours, or
after {PATIENCE} times our time. That favours it: its error can touch ours far from the minimiser."""


def ranks(bench: Bench) -> str:
    """Ranks"""
    rows, large = [], LARGE | ({SOLUS: [SOLUS]} if bench.clone else {})
    for name, words in {"`A2`": ["A2"]}.items() if bench.small else large.items():
        one, two, four = (bench.invert(*words, ranks=count) for count in (1, 2, 4))
        shares = ", ".join(f"{run.megabytes / one.megabytes:.2f}" for run in (two, four))
        distance = max(run.distance(one) for run in (two, four))
        speed = f"**{one.seconds / two.seconds:.2f}**"
        rows.append([name, f"{_s(one.seconds)}, {_mb(one.megabytes)}", speed, shares, f"{distance:.0e}"])
    head = ["Case", "One rank", "Speed of two", "Memory of two, and four", "Relative difference of a"]
    return f"""{table(head, *rows)}

The four ranks share two cores. Nothing has run on more ranks, or on more than one machine.
[Architecture](architecture.md#ranks) says what the ranks divide. What each of them holds or repeats sets a
floor: the libraries and the record, the error bars' draws, and the factorisations of modes by modes."""


def cells(bench: Bench) -> str:
    """Finer cells"""
    case, counts = ("A2", (10, 20)) if bench.small else ("K3d", (48, 96))
    coarse, fine = runs = [bench.invert(case, "--cells", str(count)) for count in counts]
    figures = table(
        [f"`{case}`, one rank", "CPU time", "Peak memory", "Error"],
        *(
            [f"`--cells {count}`", _s(run.cpu), _mb(run.megabytes), f"{run.error:.3f}"]
            for count, run in zip(counts, runs, strict=True)
        ),
        ["Ratio", f"{fine.cpu / coarse.cpu:.1f}", f"{fine.megabytes / coarse.megabytes:.1f}", ""],
    )
    return f"""{figures}

The heat model's own mesh follows the noise, and not the cells. So finer cells give smoother outlines, and
no more information."""


def bodies(bench: Bench) -> str:
    """Larger bodies"""
    bench.job("block", file=(file := str(bench.folder / "block.npz")))
    jobs = [(4, 1)] if bench.small else [(26, 1), (56, 1), (56, 2)]
    rows = []
    for divisions, count in jobs:
        run = bench.job("block", count, file=file, divisions=divisions)
        found = f"{run['error']:.2f}" + "†" * bool(run["warnings"])
        rows.append(
            [f"{run['cells']:,}", run["degree"], count, _s(run["wall"]), _mb(run["megabytes"]), found]
        )
    return f"""{table(["Tetrahedra", "Degree", "Ranks", "Time", "Peak memory", "Error"], *rows)}

A ball in a block, with four sources, four sensors and a reference, on uniform meshes. The larger mesh costs
little more because its elements are linear."""


def forward(bench: Bench) -> str:
    """Simulating heat data"""
    rows = []
    for case in ("A2",) if bench.small else ("A2", "A10", "A2_ring", "A10_circle", "K3d", "K3d_ring"):
        run = bench.warm_job("forward", case=case)
        error = [f"{run['error']:.1e}", f"{run['error'] / run['signal']:.3%}"]
        rows.append([case, _s(run["solve"]), _mb(run["megabytes"]), *error])
    head = ["Case", "CPU time", "Peak memory", "Largest error in ln u", "Over the largest ln(u/u0)"]
    return f"""{table(head, *rows)}

On the gmsh ball, on one rank, against the reference traces. All sources share one mesh and its matrices."""


SECTIONS: dict[str, Callable[[Bench], str]] = {
    section.__name__: section for section in (release, ranks, cells, bodies, peer, devito, lbfgs, forward)
}
