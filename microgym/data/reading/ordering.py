"""The rows of all of a series' tables in the order of time, with one value for each stamp."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from microgym.data.arrays import Flags
from microgym.data.errors import InputError
from microgym.data.reading.rows import Rows
from microgym.data.reading.tables.numbers import is_number
from microgym.data.reading.tables.spellings import holds_date
from microgym.data.reading.tables.table import Table
from microgym.data.reading.times.time_columns import words_of

_IDENTIFIER = re.compile(r"entity|sensor|meter|device|channel|name|topic|field|\b(id|tag)\b")


class Ordered:
    """All rows in the order of time. Its `values` are in kW, kWh or currency per kWh."""

    def __init__(self, parts: Sequence[Rows]) -> None:
        self._parts, first = parts, parts[0]
        for part in parts:
            meanings = [(p.unit.kind, p.unit.currency, p.marks == "end") for p in (first, part)]
            if meanings[0] != meanings[1]:
                raise InputError(
                    f"{first.table.locate(0)} and {part.table.locate(0)} are under headers with "
                    "different units or kinds of stamp; make them alike, or read one at a time"
                )
        instants = np.concatenate([part.instants for part in parts])
        values = np.concatenate([part.values * part.unit.factor for part in parts])
        self._rows = np.argsort(instants, kind="stable")
        instants, values = instants[self._rows], values[self._rows]
        is_repeat = np.append(False, np.diff(instants) == 0)
        is_clash = is_repeat[1:] & ~np.isclose(values[1:], values[:-1], rtol=1e-12, atol=0)
        if is_clash.any():
            raise self._clash(int(is_clash.argmax()), is_clash.mean() > 0.2)
        self._rows = self._rows[~is_repeat]
        self.instants, self.values = instants[~is_repeat], values[~is_repeat]
        if len(self.values) < 2:
            raise InputError(f"{self.locate(0)} is the only stamp with a value; give at least two")

    def keep(self, is_kept: Flags) -> None:
        """Leave the other rows out."""
        self._rows, self.instants = self._rows[is_kept], self.instants[is_kept]
        self.values = self.values[is_kept]

    def locate(self, row: int) -> str:
        """The file and line of a row."""
        table, own = self._find(row)
        return table.locate(own)

    def check_one_series(self) -> None:
        """Raise if a log mixes several sensors, whose rows need not share any stamp."""
        for table in (part.table for part in self._parts):
            for index, title in enumerate(table.header[:50]):
                if index != table.values and _IDENTIFIER.search(words_of(title)):
                    names = pc.unique(table.cells(index))
                    if 1 < len(names) <= len(table) / 2:
                        raise InputError(
                            f"{table.sheet.name} has rows of {names[0]} and of {names[1]}; pick "
                            f'one with where = {{ "{title}" = "{names[0]}" }}'
                        )

    def _find(self, row: int) -> tuple[Table, int]:
        row = int(self._rows[row])
        for part in self._parts:
            if row < len(part.table):
                return part.table, row
            row -= len(part.table)
        raise IndexError(row)

    def _clash(self, row: int, is_common: bool) -> InputError:
        (table, one), (other_table, other) = self._find(row), self._find(row + 1)
        cells = zip(table.header, table.row(one), other_table.row(other), strict=False)
        labels = [
            (is_number(cell), f'"{title}" = "{cell}"')
            for index, (title, cell, second) in enumerate(cells)
            if cell != second and index != table.values and title and not holds_date(cell)
        ]
        places = self.locate(row), self.locate(row + 1)
        sheets = [re.findall(", sheet (.*), row", place) for place in places]
        cure = "remove one, or set timezone if clocks went back then"
        if sheets[0] != sheets[1] and all(sheets):
            cure = f"pick one with sheet = {sheets[0][0]}"
        elif labels and (is_common or not min(labels)[0]):
            label = min(labels, key=lambda each: each[0])[1]
            cure = (
                f"pick one series with where = {{ {label} }} or a list of values"
                + f", or else {cure}" * (not is_common)
            )
        return InputError(f"{places[0]} and {places[1]} have the same stamp and differ; {cure}")
