"""Columns of text, and their shapes.

A cell's shape is its text with every digit set to 0. A million cells have a few dozen shapes, so
patterns are matched against those, and only the digits are read cell by cell.
"""

import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from microgym.data.arrays import Ints

Cells = Any  # a pyarrow array of large strings, with no nulls

_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def as_cells(texts: Iterable[str]) -> Cells:
    """Texts as a column."""
    return pa.array(texts, pa.large_string())


@lru_cache(20_000)  # each series of a wide file meets all its titles
def plain(text: str) -> str:
    """What is left to compare without letter case, spaces and the widths of characters."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def shape_of(text: str) -> str:
    """The text with every digit set to 0."""
    return text.encode().translate(_ZEROS).decode()


def mapped(cells: Cells, function: Callable[[str], Any], kind: type = bool) -> Any:
    """An array of the function's results. It is called once for each distinct cell."""
    coded = cells.dictionary_encode()
    results: np.ndarray = np.array([function(text) for text in coded.dictionary.to_pylist()], kind)
    return results[coded.indices.to_numpy()]


class Shapes:
    """A column's cells by shape.

    `groups` holds each shape with its rows, in the order of their first rows.
    """

    def __init__(self, cells: Cells) -> None:
        _, offsets, data = cells.buffers()
        text = data.to_pybytes() if data else b""
        self._bytes = np.frombuffer(text, np.uint8)
        self._starts = np.frombuffer(offsets, np.int64)[cells.offset :]
        zeroed = pa.py_buffer(text.translate(_ZEROS))
        self._shapes = pa.LargeStringArray.from_buffers(
            len(cells), offsets, zeroed, offset=cells.offset
        )
        coded = self._shapes.dictionary_encode()
        codes = coded.indices.to_numpy()
        rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        self.groups: list[tuple[str, Ints]] = list(
            zip(coded.dictionary.to_pylist(), rows, strict=False)
        )

    def mapped(self, function: Callable[[str], Any]) -> Any:
        """Flags from a function of each cell's shape."""
        return mapped(self._shapes, function)

    def integers(self, shape: str, rows: Ints, span: tuple[int, int]) -> Ints:
        """The digits at `span` of a shape, in each of its rows."""
        starts = self._starts[rows] + len(shape[: span[0]].encode())
        values = np.zeros(len(rows), np.int64)
        for place in range(span[1] - span[0]):
            values = 10 * values + self._bytes[starts + place] - ord("0")
        return values
