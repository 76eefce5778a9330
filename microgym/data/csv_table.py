"""Find the header and the rows of a delimited text file."""

import csv
import io
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from microgym.data.errors import InputError, suggest
from microgym.data.files import read_text

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 200


@dataclass(frozen=True)
class CsvTable:
    path: Path
    separator: str
    header: list[str]
    rows: list[list[str]]  # trimmed cells, as many as the header has
    lines: list[int]  # each row's line in the file

    def index(self, column: str) -> int:
        """The position of a column, whatever its letter case and spacing."""
        found = [i for i, title in enumerate(self.header) if title == column] or [
            i for i, title in enumerate(self.header) if _plain(title) == _plain(column)
        ]
        if not found:
            raise _no_column(self.path, column, self.header)
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns {column!r}; rename all but one")
        return found[0]


def read_table(path: Path, column: str) -> CsvTable:
    """Read the table whose header holds `column`, without titles, comments and blank rows."""
    # Only headers can hold letters outside ASCII, so a wrong guess ends in "no column".
    text = read_text(path, legacy_encoding="cp1252")
    separator, header_line, header = _find_header(path, text, column)
    rows, lines = [], []
    for line, row in _rows(path, text, separator):
        if line <= header_line or row == header or row[0].startswith("#"):
            continue
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(header)} headers; put quotes "
                f"around values that hold {separator!r}"
            )
        rows.append(row[: len(header)] + [""] * (len(header) - len(row)))
        lines.append(line)
    if not rows:
        raise InputError(f"{path} has no rows under its header")
    return CsvTable(path, separator, header, rows, lines)


def _plain(title: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", title).casefold().split())


def _rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                if any(cell.count("\n") > 3 for cell in cells):
                    raise csv.Error("a quote that opens above is not closed")
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}; check its quotes") from None


def _find_header(path: Path, text: str, column: str) -> tuple[str, int, list[str]]:
    top = "\n".join(islice(text.split("\n", _HEADER_WITHIN_ROWS), _HEADER_WITHIN_ROWS))
    widest: list[str] = []
    for separator in sorted(_SEPARATORS, key=top.count, reverse=True):
        for line, row in _rows(path, top, separator):
            if len(row) > 1 and _plain(column) in map(_plain, row):
                return separator, line, row
            if sum(map(bool, row)) > len(widest):
                widest = list(filter(None, row))
    if len(widest) < 2:
        raise InputError(
            f"{path} holds no table; it needs a header and rows, with a column of stamps, "
            "separated by commas, semicolons or tabs"
        )
    raise _no_column(path, column, widest)


def _no_column(path: Path, column: str, header: list[str]) -> InputError:
    garbled = "" if all(map(str.isascii, header)) else " (if these look garbled, save as UTF-8)"
    return InputError(f"{path} has no column {column!r}; {suggest(column, header)}{garbled}")
