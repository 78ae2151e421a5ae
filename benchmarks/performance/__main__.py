"""Measure time and peak memory, and write docs/performance.md. Run it on an idle Linux machine."""

import argparse
import os
import platform
import re
import sys
import tempfile
from datetime import date
from pathlib import Path

from benchmarks.performance.bench import Bench
from benchmarks.performance.sections import SECTIONS
from benchmarks.reference import ROOT

INTRODUCTION = """# Performance

    python -m benchmarks.performance              # measures everything, and writes this page
    python -m benchmarks.performance ranks peer   # renews these sections only

Inversions are `fem-gelfand invert --min 0` on the [reference data](accuracy.md) at 1% noise, with one thread
a rank. Times are those of the whole command, with the forms already compiled. Memory is the largest rank's
peak resident size. Every ratio comes from one run, on a shared machine whose speed can drift twofold
within a run. The rows of [SOLUS](accuracy.md#a-laboratory-phantom) need `--solus CLONE`."""


def machine() -> str:
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{len(os.sched_getaffinity(0))} cores of {name[1] if name else platform.machine()}"


def renew(page: Path, name: str, text: str) -> None:
    """Put in one section, and keep the others as they are."""
    parts = re.split(r"^## ", page.read_text(), flags=re.MULTILINE)[1:] if page.exists() else []
    bodies = {title: body.strip() for title, _, body in (part.partition("\n") for part in parts)}
    bodies[str(SECTIONS[name].__doc__)] = f"{text}\n\n*Section `{name}`: {machine()}, {date.today()}.*"
    titles = [str(section.__doc__) for section in SECTIONS.values()]
    sections = [f"## {title}\n\n{bodies[title]}" for title in titles if title in bodies]
    page.write_text("\n\n".join([INTRODUCTION, *sections]) + "\n")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.performance", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument("--small", action="store_true", help="only see that the jobs run; write no page")
    parser.add_argument("--peer", type=Path, default=ROOT / "build" / "peer", help="for dolfinx-adjoint")
    parser.add_argument("--solus", type=Path, metavar="CLONE", help="of github.com/andreafarina/SOLUS")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section is named {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.peer.resolve(), arguments.small, arguments.solus)
        for name in arguments.sections or SECTIONS:
            try:
                text = SECTIONS[name](bench)
            except RuntimeError as error:
                failed.append(name)
                print(error, file=sys.stderr)
                continue
            print(f"\n## {SECTIONS[name].__doc__}\n\n{text}\n", flush=True)
            if not arguments.small:
                renew(ROOT / "docs" / "performance.md", name, text)
    if failed:
        print(f"Not renewed, because a job failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
