"""Where the experiments keep their runs, and where their tables and pictures go."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from benchmarks import pages
from fem_gelfand.base.arrays import Array
from fem_gelfand.io import atomic
from fem_gelfand.runtime.progress import Progress

Arrays = dict[str, Array]
COMM = MPI.COMM_SELF
QUIET = Progress(COMM, quiet=True)


@dataclass(frozen=True)
class Bench:
    """One invocation.

    Attributes:
        folder: Takes the runs, each table as a Markdown file, and the pictures.
        docs: If given, the folder whose paper.md and images/ are brought up to date as well.
        small: Coarse grids and few iterations: it shows that the commands work, and nothing else.
    """

    folder: Path
    docs: Path | None = None
    small: bool = False

    def cached(self, group: str, name: str, work: Callable[[], dict[str, Any]]) -> Arrays:
        """The arrays that `work` returns, from an earlier run if one has finished."""
        path = self.folder / "runs" / group / f"{name}.npz"
        if not path.exists():
            print(f"running {group}/{name}", file=sys.stderr, flush=True)
            arrays = work()
            atomic.write(path, lambda draft: np.savez_compressed(draft, **arrays))
        with np.load(path) as file:
            return dict(file)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        text = pages.markdown(header, *([cell(x) for x in row] for row in rows))
        print(f"\n{name}\n{text}", flush=True)
        atomic.write(self.folder / f"{name}.md", lambda draft: draft.write_text(text, "utf-8"))
        # The page shows some of the tables.
        if self.docs is not None and f"<!-- table {name} -->" in (self.docs / "paper.md").read_text("utf-8"):
            pages.publish(self.docs / "paper.md", name, text)

    def picture(self, name: str, figure: Figure) -> None:
        path = self.folder / f"{name}.png"
        atomic.write(path, lambda draft: figure.savefig(draft, dpi=30 if self.small else 80))
        if self.docs is not None:
            atomic.write(
                self.docs / "images" / f"paper-{name}.png", lambda d: d.write_bytes(path.read_bytes())
            )


def cell(value: object) -> str:
    if isinstance(value, str | int):
        return str(value)
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{float(np.asarray(value)):.3g}")
