"""Today's commands against those of the last release, which git supplies."""

import io
import subprocess
import tarfile
from statistics import median

from benchmarks import reference
from benchmarks.pages import markdown
from benchmarks.performance.bench import SOLUS, Bench

COMMIT = "d6a4690"
JOBS = (("A2", 1, 7), ("A2_wave", 1, 5), ("A2_ring", 1, 3), ("disc", 1, 1), ("K3d", 1, 1), ("K3d_ring", 1, 1))
"""The case, its ranks, and how many pairs of runs."""


def release(bench: Bench) -> str:
    """Against the last release"""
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
        row(f"`{case}`", ["-m", "fem_gelfand", *bench.words(case)], *how, case)
        for case, *how in JOBS[: 1 if bench.small else None]
    ]
    if not bench.small:
        if bench.clone:
            rows.append(row(SOLUS, ["-m", "fem_gelfand", *bench.words(SOLUS)], 1, 1, None))
        rows.append(row("The 3-D demo", ["demos/letter_K_3d.py"], 2, 1, None))
    head = ["Whole command", "Ranks", "Pairs", COMMIT, "Now", "Ratio", f"Error, {COMMIT}", "Error, now"]
    return markdown(head, *rows) + "\n\nToday's times include the error bars."
