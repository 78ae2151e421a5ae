"""A few columns of numbers in a text file, such as sensors' coordinates, in any dialect of a table."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.io import keys
from fem_gelfand.io.cells import Table

# A spreadsheet's error values, of which the last is a number too wide for its cell.
ERROR = r'#(?:[A-Z/0]+[!?]|N/A|##+(?="?\s*[,;|\s]\s*"?[-+−.#]*[\d#]))'
REMARK = re.compile(rf'({ERROR})|"?#.*')
NUMBER = rf"(?:[-+−]?[.,]?\d|{ERROR}|(?i:nan|inf)\b)"
DATA = re.compile(rf'[\s",;|]*{NUMBER}|.*[,;|\t][\s"]*{NUMBER}[-+.\deE\s",;|]*$')
"""A row that begins with a number, or whose last cell is one. Rows above the first are titles."""
AXIS = re.compile(r"\b(?:x[123]|[xyz])(?![a-z0-9])")


def read(path: Path, count: int) -> Array:
    """(rows, `count`), with no gaps."""
    with keys.reading(path):
        table, rows = _Columns(path, count), []
        for line, cells in table.rows():
            if len(cells) != count:
                raise InputError(
                    f"Line {line} has {len(cells)} columns. Give {count} numbers on each line, "
                    "and begin any other line with #."
                )
            rows.append(table.numbers(line, cells))
            if not np.isfinite(rows[-1]).all():
                raise InputError(f"Line {line} lacks a number. Add it, or remove the row.")
        table.check_marks()
        return np.array(rows)


class _Columns(Table):
    """A table without labels, whose first row of numbers shows the delimiter."""

    def __init__(self, path: Path, count: int) -> None:
        self._count = count
        super().__init__(path, ())

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        for line, cells in super().rows():
            while cells and not cells[-1].strip():
                cells.pop()
            yield line, cells[0].split() if len(cells) == 1 else cells

    def _lines(self) -> Iterator[str]:
        """With titles and remarks blanked, so that lines keep their numbers."""
        begun = False
        for line in super()._lines():
            line = REMARK.sub(lambda found: found[1] or "", line)
            begun = begun or bool(DATA.match(line))
            axes = [] if begun else AXIS.findall(line.lower())
            if len(axes) == self._count and axes != sorted(axes):
                raise InputError(f"Its columns are headed {', '.join(axes)}. Put them in the axes' order.")
            yield line if begun else ""

    def _dialect(self, labels: Collection[str]) -> tuple[str, int]:
        row = next(filter(None, self._lines()), "")
        if not row:
            raise InputError(f"It is not a table of numbers. Give {self._count} on each line.")
        words = row.split()
        spaced = len(words) == self._count and all(word == word.strip(",") for word in words)
        delimiter = next((mark for mark in ";|" + "," * (not spaced) if mark in row), " ")
        cells = row.replace('"', "").split(delimiter)
        empty = next((i for i, cell in enumerate(cells) if cell.strip()), 0)
        return delimiter, 0 if delimiter == " " else max(min(empty, len(cells) - self._count), 0)
