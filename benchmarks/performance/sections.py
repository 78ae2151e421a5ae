"""The sections of the performance page. Each runs its jobs and returns its text."""

import subprocess
import sys
from collections.abc import Callable
from math import log
from statistics import median

from benchmarks.pages import markdown as table
from benchmarks.performance.bench import Bench, Inversion
from benchmarks.performance.release import release
from benchmarks.performance.scaling import scaling
from benchmarks.performance.wave_peer import race

PATIENCE = 20
"""A peer is stopped at this many times our time."""
MARGIN = 1.01
"""A peer has reached our error once it is within this factor."""
PAIRS = 3
"""Of runs on one rank and on two, in turn: the speed of a shared machine drifts."""
PEER = (
    "dolfinx-adjoint==0.4.0 fenicsx-compat==0.4.0 pyadjoint-ad==2026.10.0 checkpoint_schedules==1.0.4 "
    "h5py==3.16.0 sympy==1.14.0 mpmath==1.4.1"
)
PEER_TUNING = {"method": "L-BFGS-B", "maxcor": 10, "ftol": 0, "inflation": 1, "smoothing": 0.05}


def _s(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"


def _mb(megabytes: float) -> str:
    return f"{megabytes:,.0f} MB"


def _inversions(first: str, runs: dict[str, Inversion]) -> str:
    head = [first, "Whole command", "Stage 1", "Stage 2", "Peak memory", "Error"]
    rows = [
        [name, _s(r.seconds), _s(r.stage(1)), _s(r.stage(2)), _mb(r.megabytes), f"{r.error:.3f}"]
        for name, r in runs.items()
    ]
    return table(head, *rows)


def _verdict(reached: bool, ratio: float) -> str:
    if reached:
        return f"It reached our error in **{ratio:.1f} times** our time."
    return f"It had **not reached our error after {ratio:.1f} times** our time."


def commands(bench: Bench) -> str:
    """What an inversion takes"""
    names = {
        "A2": "heat",
        "A10": "heat, five times the contrast",
        "A2_wave": "waves",
        "A2_ring": "heat, 8 sources",
        "SZ2_wave_ring": "waves, 4 sources",
        "disc": "photon counts in a body, 16 sources",
    }
    runs = {
        f"`{case}`: {text}": bench.invert(case)
        for case, text in names.items()
        if case == "A2" or not bench.small
    }
    for case, text in (
        {} if bench.small else {"K3d": "heat", "K3d_wave": "waves", "K3d_ring": "heat, 6 sources"}.items()
    ):
        runs[f"`{case}`: 3-D {text}, two ranks"] = bench.invert(case, ranks=2)
    several = bench.invert("A2" if bench.small else "A2_ring").seconds / bench.invert("A2").seconds
    return f"""{_inversions("Case", runs)}

Eight sources take **{several:.1f} times** as long as one. The rest of a command is imports, reading the data
and drawing. The first run on a machine also compiles the forms."""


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

The peer (`benchmarks/performance/peer.py`) has stage 2's mesh, time steps, compressed data, total variation
and bound, and starts from a = 0. Before the race its misfit is checked against ours, and its gradient against
a difference. Its clock runs only while it minimises, and its error is the least at any iterate.

Its optimiser is L-BFGS-B with 10 updates, and it is given the weight that stage 2 chose. At 100 gradients
that was the best of what we tried: 5 to 100 updates, 1 to 300 times the weight, smoothings of the prior from
0.01 to 0.2, and truncated Newton (TNC). Most of its time is symbolic work in the adjoint steps."""


def devito(bench: Bench) -> str:
    """Waves against Devito"""
    rows = race(bench.peer.with_name("devito"), 1 if bench.small else PATIENCE)
    return f"""{table(*rows)}

The case is `A2_wave`. The peer (`benchmarks/performance/wave_devito.py`) solves for the scattered wave by
finite differences, and has our whitened data, total variation, weight and bound. Its tuning was the best of
0.5 to 10 times the weight, smoothings of the prior from 0.01 to 0.2, 10 to 100 updates, and both precisions.
When we last read its log, its error had levelled off, close to ours, in under half of its time.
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

Plain L-BFGS (`--minimiser lbfgs`) is the paper's optimiser. Here it has our functional and our start, and
both times include the same set-up. Ours runs to convergence. L-BFGS is stopped as soon as its error is
within 1% of ours, or after {PATIENCE} times our time, and its error is the least on the way. That favours
it: its error swings, and can touch ours long before its a is near the minimiser's. Where it reaches our
error, the row is the median of five pairs of runs."""


def ranks(bench: Bench) -> str:
    """A 3-D inversion, on one rank and on two"""
    pairs, limits = [], []
    for turn in range(1 if bench.small else PAIRS):
        pairs.append([bench.invert("K3d", ranks=n, turn=turn) for n in (1, 2)])
        one, two = (bench.job("lockstep", n, rounds=10 if bench.small else 1000)["seconds"] for n in (1, 2))
        limits.append(one / two)
    gains = {
        "The whole command": [one.seconds / two.seconds for one, two in pairs],
        "`invert` alone: no start-up, files or picture": [one.solving / two.solving for one, two in pairs],
        "The machine's limit: evenly shared matrix products, in step": limits,
    }
    rows = [[name, f"**{median(x):.2f}**", f"{min(x):.2f} to {max(x):.2f}"] for name, x in gains.items()]
    first, second = sorted(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)[len(pairs) // 2]
    return f"""{table([f"Speed of two ranks over one, in {len(pairs)} pairs", "Median", "Range"], *rows)}

{_inversions("K3d, the median pair", {"1 rank": first, "2 ranks": second})}

The two answers differ by {second.distance(first):.1e} in relative L2 norm.
Start-up, the instrument's fit and the picture are serial. Every rank also repeats the factorisations of the
compressed Jacobian, and the pointwise part of the prior's solve."""


def grid(bench: Bench) -> str:
    """Stage 1 on finer 3-D grids"""
    n, m, huge = (6, 12, 100) if bench.small else (20, 40, 100)
    coarse, fine = (bench.invert("K3d", "--no-refine", "--nodes", str(k), ranks=2) for k in (n, m))
    slower, larger = fine.stage(1) / coarse.stage(1), fine.megabytes / coarse.megabytes
    figures = table(
        ["K3d, 2 ranks", "Stage 1", "Peak memory", "Iterations", "Error"],
        *(
            [f"{k}³ nodes", _s(r.stage(1)), _mb(r.megabytes), r.iterations, f"{r.error:.3f}"]
            for k, r in ((n, coarse), (m, fine))
        ),
        ["Ratio", f"{slower:.1f}", f"{larger:.1f}", f"{fine.iterations / coarse.iterations:.2f}", ""],
    )
    # Fixed costs flatten the measured growth, but no method beats the number of nodes.
    power = max(log(slower) / log(m / n), 3)
    core_hours = 2 * fine.stage(1) * (huge / m) ** power / 3600
    memory = coarse.megabytes + (fine.megabytes - coarse.megabytes) * (huge**3 - n**3) / (m**3 - n**3)
    return f"""{figures}

**An estimate, not a measurement:** if time goes on growing like n^{power:.1f} and memory like n³, stage 1 on
{huge}³ nodes needs about {core_hours:.2g} core-hours and {memory / 1000:.0f} GB in all. On 16 ranks at half
efficiency that is {core_hours * 60 / 8:.0f} min. Nothing here has run on more than four ranks or on more
than one machine, and the [limit on `--nodes`](reference.md#limits) would have to be raised."""


def oversubscribed(bench: Bench) -> str:
    """Four ranks"""
    n = "6" if bench.small else "12"
    cases = {"A2, both stages": ["A2"], f"K3d, stage 1 on {n}³ nodes": ["K3d", "--no-refine", "--nodes", n]}
    rows = []
    for name, words in cases.items():
        one, four = (bench.invert(*words, ranks=n) for n in (1, 4))
        rows.append([name, f"{one.error:.3f}", f"{four.error:.3f}", f"{four.distance(one):.1e}"])
    return f"""{table(["Case", "Error, 1 rank", "Error, 4 ranks", "Relative difference of a"], *rows)}

This checks agreement only: ranks that share a core wait for each other."""


def sweep(bench: Bench) -> str:
    """Many inversions in one process"""
    count = 3 if bench.small else 20
    resident = bench.job("sweep", case="A2", count=count)["resident"]
    marks = sorted({1, 2, count // 2, count})
    figures = table(["After inversion", *marks], ["Resident memory", *(_mb(resident[i - 1]) for i in marks)])
    return f"""{figures}

Each is A2 with a new noise seed."""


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


RACES = (release, peer, devito, lbfgs)
SECTIONS: dict[str, Callable[[Bench], str]] = {
    section.__name__: section
    for section in (commands, *RACES, ranks, scaling, grid, oversubscribed, sweep, forward)
}
