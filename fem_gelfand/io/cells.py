"""Rows and numbers from a text table, however a spreadsheet or an instrument has saved it."""

import codecs
import csv
import math
import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

from fem_gelfand.base import limits
from fem_gelfand.base.errors import InputError

LONGEST_LINE = 64 * limits.SENSORS
GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—"}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Not a spreadsheet's error value, such as #REF!.
COMMENT = re.compile(r'["\s]*#(?![A-Z/0]+[!?]|N/A|##)')
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Table:
    """A text file's rows, and the numbers in them.

    Args:
        labels: Words of which one begins an early row. That row shows the delimiter.
    """

    def __init__(self, path: Path, labels: Collection[str]) -> None:
        limits.check_bytes(path.stat().st_size, text=True)
        self._path = path
        self._encoding = _encoding(path)
        self._delimiter, self._indent = self._dialect(labels)
        self._check_size()
        self._first: dict[str, str] = {}
        self._certain = False

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the cells of each line that is neither empty nor a comment."""
        for number, line in enumerate(self._lines(), 1):
            if self._delimiter == " ":
                cells = line.replace('"', "").split()
            elif '"' in line:
                try:
                    cells = next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True))
                except csv.Error:
                    raise InputError(f"Line {number} has an unclosed quotation mark. Remove it.") from None
            else:
                cells = line.split(self._delimiter)
            first = next((column for column, cell in enumerate(cells) if cell.strip()), None)
            if first is None or (first <= self._indent and COMMENT.match(cells[first])):
                continue
            yield number, cells if first < self._indent else cells[self._indent :]

    def numbers(self, line: int, cells: list[str]) -> list[float]:
        """The cells' values, with NaN for a gap."""
        text = "".join(cells)
        for mark in ".,":
            if mark in text and not (self._certain and mark in self._first):
                self._note_mark(line, cells, mark)
        if "," in text:
            cells = [cell.replace(",", ".") for cell in cells]
        if "_" not in text:
            try:
                return list(map(float, cells))
            except ValueError:
                pass
        return [_number(line, cell) for cell in cells]

    def check_marks(self) -> None:
        """Refuse if no number read so far shows whether 1,234 is near one or over a thousand."""
        for mark, example in self._first.items():
            if not self._certain and (mark == "," or self._delimiter == ";"):
                raise InputError(
                    f"It is unclear whether the mark in {example} is for decimals or for thousands. "
                    "Save without thousands separators, and with a number of decimals other than three."
                )

    def _note_mark(self, line: int, cells: list[str], mark: str) -> None:
        marked = [cell.strip() for cell in cells if mark in cell]
        for cell in marked:
            _number(line, cell.replace(",", "."), shown=cell)
        self._first.setdefault(mark, f"{marked[0]!r} on line {line}")
        if len(self._first) > 1:
            raise InputError(
                f"It has both {' and '.join(self._first.values())}. "
                "Use one decimal mark throughout, and no thousands separators."
            )
        self._certain |= not all(GROUPED.fullmatch(cell) for cell in marked)

    def _lines(self) -> Iterator[str]:
        # Only titles and comments can depend on a code page, and they are not used.
        with open(self._path, encoding=self._encoding, errors="replace") as file:
            while line := file.readline(LONGEST_LINE):
                if len(line) == LONGEST_LINE:
                    raise InputError(
                        f"A line is too long for the limit of {limits.SENSORS:,} sensors. "
                        "Give one row for each time and one column for each sensor."
                    )
                yield line.strip("\n\ufeff\x1a")

    def _dialect(self, labels: Collection[str]) -> tuple[str, int]:
        """The delimiter, and the number of empty columns on the left."""
        words = "|".join(labels)
        row = re.compile(rf'((?:[,;|\s]|"")*)"?\s*(?:{words})[ \xa0"]*?([,;|\t]| (?=[ "]*[\w.+-]))', re.I)
        found = [match for line in islice(self._lines(), 1000) if (match := row.match(line[:200]))]
        if not found:
            raise InputError(
                "No row begins with `kind`, `lower` or `upper`, so this is not a table of measurements. "
                "See the layout in docs/reference.md, or in a file that `fem-gelfand convert` writes."
            )
        delimiters = [match[2] for match in found]
        delimiter = max(delimiters, key=delimiters.count)
        indent = min(match[1].count(delimiter) for match in found if match[2] == delimiter)
        return delimiter, 0 if delimiter == " " else indent

    def _check_size(self) -> None:
        """Count lines and cells, which is far quicker than reading numbers."""
        lines = cells = 0
        with open(self._path, encoding=self._encoding, errors="replace") as file:
            while text := file.read(2**20):
                lines += text.count("\n")
                cells += text.count(self._delimiter) if self._delimiter != " " else len(text.split())
                # The margins are for labelled rows and empty ones; the record is sized exactly later.
                if lines > 2 * limits.TIMES + 1000 or cells > 1.1 * limits.VALUES:
                    raise InputError(
                        f"It is over the limit of {limits.TIMES:,} times or of {limits.VALUES:,} values. "
                        "Average successive samples."
                    )


def _encoding(path: Path) -> str:
    with open(path, "rb") as file:
        start = file.read(400)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"MATLAB ")):
        raise InputError(
            "This is a workbook or an archive, not text. Save it as CSV, or correct its extension."
        )
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _number(line: int, cell: str, shown: str | None = None) -> float:
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if text.lower() in GAPS:
        return math.nan
    try:
        if "_" not in text:
            return float(text)
    except ValueError:
        pass
    raise InputError(
        f"Line {line} has {(shown or cell).strip()[:40]!r}, which is not a number. Write numbers without "
        "units or thousands separators, and leave the cell empty for a gap."
    )
