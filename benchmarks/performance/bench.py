"""Runs jobs in processes of their own, and times them."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import instruments, reference
from demos import body_solus
from fem_gelfand.base.arrays import Array
from fem_gelfand.problem.measurements import Measurements

DISC = reference.ROOT / "benchmarks" / "data" / "disc.geo"
SOLUS = "SOLUS 1251"
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
"""For more ranks than cores: one that waits gives up its core, under MPICH and under Open MPI."""


@dataclass(frozen=True, eq=False)
class Inversion:
    """One run of `fem-gelfand invert`, from start to exit."""

    seconds: float
    cpu: float
    megabytes: float
    error: float
    a: Array
    summary: dict[str, Any]

    def distance(self, other: "Inversion") -> float:
        return float(np.linalg.norm(self.a - other.a) / np.linalg.norm(other.a))


class Bench:
    """Works in `folder`.

    Attributes:
        small: Shrink every job, only to see that it runs.
        peer: Where dolfinx-adjoint is, or is to be, installed.
        clone: Of SOLUS's records, for the case of that name; or None.
    """

    def __init__(self, folder: Path, peer: Path, small: bool, clone: Path | None = None) -> None:
        self.folder, self.peer, self.small, self.clone = folder, peer, small, clone
        self._done: dict[tuple[Any, ...], Inversion] = {}
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        self._environment = os.environ | threads
        # An installed package has its bytecode.
        self._environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def job(self, name: str, ranks: int = 1, **arguments: Any) -> dict[str, Any]:
        """The job's report, with its `wall` time and the `megabytes` of the largest rank at its peak."""
        words = [sys.executable, "-m", "benchmarks.performance.job", name, json.dumps(arguments)]
        start = time.perf_counter()
        output = self._run(self._launched(words, ranks), reference.ROOT)
        wall = time.perf_counter() - start
        print(f"  {wall:6.1f} s  {name} on {ranks}: {arguments}", file=sys.stderr, flush=True)
        return json.loads(output.splitlines()[-1]) | {"wall": wall}

    def command(self, words: list[str], ranks: int = 1, tree: Path = reference.ROOT) -> float:
        """The seconds of `python WORDS` with the package in `tree`, with its forms compiled."""
        command = self._launched([sys.executable, *words], ranks)
        forms, start = self._forms(), time.perf_counter()
        self._run(command, tree)
        seconds = time.perf_counter() - start
        print(f"  {seconds:6.1f} s  {tree.name} on {ranks}: {words[:4]}", file=sys.stderr, flush=True)
        return seconds if self._forms() == forms else self.command(words, ranks, tree)

    def warm_job(self, name: str, ranks: int = 1, **arguments: Any) -> dict[str, Any]:
        """Like `job`, but run again if it compiled a form."""
        before = self._forms()
        report = self.job(name, ranks, **arguments)
        return report if self._forms() == before else self.job(name, ranks, **arguments)

    def invert(self, case: str, *flags: str, ranks: int = 1) -> Inversion:
        """Invert a reference case at 1% noise with `--min 0`. Each is measured once a run."""
        key = (case, flags, ranks)
        if key not in self._done:
            words, solid = self.words(case), case == SOLUS or reference.truth(case).a.ndim == 3
            # Short runs scatter more, so their median counts.
            repeats = 1 if solid or self.small or ranks > 1 else 3
            if solid and not self._done and not self._forms():
                self.job("command", words=self.words("K3d"))  # It compiles the forms.
            runs = [self.job("command", ranks, words=[*words, *flags]) for _ in range(repeats)]
            self._done[key] = self._read(case, sorted(runs, key=lambda run: run["wall"])[repeats // 2])
        return self._done[key]

    def words(self, case: str) -> list[str]:
        """The arguments of `fem-gelfand` for a case."""
        if not (file := self.folder / f"{case}.npz").exists():
            self._record(case).save(file)
        body = {"disc": DISC, SOLUS: body_solus.BODY}.get(case)
        known = ["--body", str(body)] if body else ["--min", "0"]
        return ["invert", str(file), "-o", str(self.folder / "out"), *known]

    def _record(self, case: str) -> Measurements:
        if case == SOLUS:
            assert self.clone is not None
            return body_solus.record(self.clone, 1251)
        return instruments.record(case, "photons") if case == "disc" else reference.measure(case)

    def _launched(self, words: list[str], ranks: int) -> list[str]:
        launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        return [launcher, "-n", str(ranks), *words] if ranks > 1 else words

    def _run(self, command: list[str], tree: Path) -> str:
        environment = self._environment | {"PYTHONPATH": str(tree)}
        if command[1] == "-n" and int(command[2]) > len(os.sched_getaffinity(0)):
            environment |= YIELDING
        run = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)
        if run.returncode:
            raise RuntimeError(
                f"{' '.join(command)} ended with status {run.returncode}:\n{run.stderr[-3000:]}"
            )
        return run.stdout

    def _forms(self) -> int:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return len(list(cache.glob("fenics/*.cached")))

    def error(self, case: str) -> float:
        """Of the result that was written last."""
        return self._read(case, {"wall": 0.0, "cpu": 0.0, "megabytes": 0.0}).error

    def _read(self, case: str, run: dict[str, Any]) -> Inversion:
        with np.load((out := self.folder / "out") / "result.npz") as result:
            axes, a = tuple(result[f"x{i + 1}"] for i in range(result["a"].ndim)), result["a"]
        summary = json.loads((out / "summary.json").read_text())
        error = np.nan if case == SOLUS else reference.score(reference.truth(case), axes, a).error
        return Inversion(run["wall"], run["cpu"], run["megabytes"], error, a, summary)
