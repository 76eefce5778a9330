"""A grid of text, whatever kind of file it came from."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from microgym.data import limits
from microgym.data.arrays import Ints
from microgym.data.reading.tables.cells import Cells, plain
from microgym.data.reading.tables.spellings import holds_date

TOP_ROWS = 200
_MOST_WORDY_ROWS = 20_000
_PADDING = " \t\n\u00a0\u202f\u200b\u3000"


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of text, with the line of the file that each row came from."""

    place: str  # followed by a number from `lines`, it names a row: "meter.csv, line"
    columns: list[Cells]
    lines: Ints
    separator: str | None = None  # None where cells have types of their own
    zone: tzinfo | None = None  # where the format tells it
    header: list[str] | None = None  # where the format keeps it apart from the rows

    @property
    def name(self) -> str:
        """The file, and the sheet of a workbook, for messages."""
        return self.place.rpartition(",")[0]

    def rows(self, positions: Sequence[int] | Ints) -> list[list[str]]:
        """The rows at these positions, without their empty cells at the end."""
        at = np.asarray(positions, np.int64)
        cells = zip(*(column.take(at).to_pylist() for column in self.columns), strict=True)
        return [trimmed(row) for row in cells]

    @cached_property
    def top(self) -> list[list[str]]:
        """Its first rows."""
        return self.rows(range(min(TOP_ROWS, len(self.lines))))

    @cached_property
    def text_rows(self) -> dict[int, list[str]]:
        """By position, the rows that may be headers, titles or footers."""
        has_number = np.zeros(len(self.lines), bool)
        for column in self.columns[:40]:
            starts = pc.match_substring_regex(column, r"^[-+]?\d")
            has_number |= starts.to_numpy(zero_copy_only=False)
        wordy = np.flatnonzero(~has_number)[:_MOST_WORDY_ROWS]
        rows = {at: row for at, row in enumerate(self.top) if not any(map(holds_date, row))}
        rows |= zip(wordy.tolist(), self.rows(wordy), strict=True)
        return {at: rows[at] for at in sorted(rows) if rows[at]}

    @cached_property
    def rows_with(self) -> dict[str, list[int]]:
        """The text rows of several cells that hold a title, by its plain form."""
        found = defaultdict(list)
        for at, row in self.text_rows.items():
            for title in set(map(plain, as_header(row))) if len(row) > 1 else ():
                found[title].append(at)
        return dict(found)


def trimmed(row: Sequence[str]) -> list[str]:
    """A row without its empty cells at the end."""
    length = len(row)
    while length and not row[length - 1]:
        length -= 1
    return list(row[:length])


def as_header(row: list[str]) -> list[str]:
    """A row as a header, without the comment mark that some programs put before it."""
    return [row[0].lstrip("#").strip() or row[0], *row[1:]]


def tidy(cells: Cells) -> Cells:
    """The cells without padding, and without the marks by which spreadsheets keep text."""
    cells = pc.utf8_trim(cells, _PADDING)
    if any(pc.any(pc.starts_with(cells, mark)).as_py() for mark in ("'", '="')):
        cells = pc.replace_substring_regex(cells, "^(?:'(.*?)'?|=\"(.*)\")$", r"\1\2")
    return cells


def check_size(name: object, n_rows: int, n_columns: int) -> None:
    """Raise if a table has too many rows or cells."""
    cure = "keep only the period and the columns that you need"
    limits.check_limit(name, n_rows, limits.ROWS, "rows", cure)
    limits.check_limit(name, n_rows * n_columns, limits.CELLS, "cells", cure)
