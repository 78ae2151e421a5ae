"""Tables that the benchmarks write into the docs."""

from collections.abc import Sequence
from pathlib import Path

from fem_gelfand.io import atomic

DOCS = Path(__file__).parent.parent / "docs"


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
