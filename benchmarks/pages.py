"""Tables that the benchmarks write into the docs."""

from argparse import ArgumentParser
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

from fem_gelfand.io import atomic

DOCS = Path(__file__).parent.parent / "docs"
Rows = Iterable[Sequence[object]]
"""The header first."""


def markdown(header: Sequence[object], *rows: Sequence[object]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def publish(page: Path, name: str, table: str) -> None:
    """Put `table` between the comments that bear its name."""
    start, end = f"<!-- table {name} -->\n", "<!-- end -->"
    before, found, rest = page.read_text("utf-8").partition(start)
    if not found:
        raise LookupError(f"{page} has no place for the table {name}. Add `{start.strip()}` and `{end}`.")
    text = f"{before}{start}\n{table}\n\n{rest[rest.index(end) :]}"
    atomic.write(page, lambda draft: draft.write_text(text, "utf-8"))


def renew(page: str, tables: Mapping[str, Callable[[], Rows]], prefix: str = "") -> None:
    """Write the tables that the command line names into a page, and show each row as it comes. Collective."""
    parser = ArgumentParser(description=f"Write tables of docs/{page}.")
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(tables)}; by default all")
    chosen, root = parser.parse_args().tables or list(tables), MPI.COMM_WORLD.rank == 0
    if unknown := set(chosen) - set(tables):
        parser.error(f"no table is named {', '.join(unknown)}")
    for name in chosen:
        rows = []
        for row in tables[name]():
            rows.append(row)
            if root:
                print(*row, sep="\t", flush=True)
        if root:
            publish(DOCS / page, prefix + name, markdown(*rows))
