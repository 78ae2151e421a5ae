"""Today's commands against those of the first release, which git supplies."""

import io
import subprocess
import tarfile
from statistics import median

import numpy as np

from benchmarks import reference
from benchmarks.pages import markdown
from benchmarks.performance.bench import Bench

COMMIT = "c14bc92"
JOBS = (("A2", 1, 5), ("A10", 1, 3), ("A2_wave", 1, 3), ("K3d", 2, 2), ("K3d_wave", 2, 1))
"""The case, its ranks, and how many pairs of runs."""


def release(bench: Bench) -> str:
    """Against the first release"""
    archive = subprocess.run(["git", "archive", COMMIT], cwd=reference.ROOT, capture_output=True)
    if archive.returncode:
        raise RuntimeError(f"git does not have the commit {COMMIT}. Run this in a full clone.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(old := bench.folder / COMMIT, filter="data")

    def row(name: str, words: list[str], ranks: int, pairs: int, case: str | None) -> list[str]:
        seconds, errors = [], {}
        for _ in range(pairs):
            for tree in (old, reference.ROOT):
                seconds.append(bench.command(words, ranks, tree))
                errors[tree] = f"{bench.error(case):.3f}" if case else ""
        before, now = seconds[::2], seconds[1::2]
        ratio = median(y / x for x, y in zip(before, now, strict=True))
        times = f"{median(before):.1f} s", f"{median(now):.1f} s"
        return [name, str(ranks), str(pairs), *times, f"**{ratio:.2f}**", *errors.values()]

    rows = [
        row(f"`{case}`", bench.words(case), *how, case) for case, *how in JOBS[: 1 if bench.small else None]
    ]
    if not bench.small:
        true, file = reference.truth("K3d"), bench.folder / "true.npz"
        np.savez(file, a=true.a, lower=true.lower, upper=true.upper, source=true.source, points=true.points)
        words = ["simulate", "--coefficient", str(file), "-o", str(bench.folder / "simulated.npz")]
        rows.append(row("`simulate` of `K3d`", words, 2, 1, None))
    head = ["Whole command", "Ranks", "Pairs", COMMIT, "Now", "Ratio", f"Error, {COMMIT}", "Error, now"]
    return markdown(head, *rows)
