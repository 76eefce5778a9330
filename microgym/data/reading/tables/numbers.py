"""Read cells as numbers, and refuse those that read two ways."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microgym.data.arrays import Floats
from microgym.data.errors import InputError
from microgym.data.reading.tables.cells import Cells, Shapes, shape_of
from microgym.data.reading.tables.table import Table
from microgym.data.reading.tables.units import is_money, parse_unit

_MISSING = {"", "-", "--", "---", "\u2013", "\u2014", "?", ".", "na", "n/a", "n.a.", "n/e", "#n/a"}
_MISSING |= {"nan", "null", "none", "nil", "\\n", "<na>", "#nv", "k.a.", "missing", "no data"}
_MISSING |= {"unavailable", "unknown"}
_SPACES = " '\u00a0\u202f\u2009\u2019"
_MINUS = "-\u2212\u2013"
_PARTS = re.compile(
    rf"(?P<before>[^0.,]*|[^0.,]*[^\W\d]\.\s?)(?P<body>[.,]?0(?:[0.,{_SPACES}]*0)?(?:[.,](?!\w))?"
    r"(?:[eE][-+]?0+)?)(?P<after>[^0]*)"
)
_BODY = {
    mark: re.compile(
        rf"(?:0*|0{{1,3}}(?:[{other}{_SPACES}]000)+|00?(?:,00)+,000(?<!{mark}000))"
        rf"(?:[{mark}]0*)?(?:[eE][-+]?0+)?"
    )
    for mark, other in ((".", ","), (",", "."))
}
_LARGEST = 1e15


@dataclass(frozen=True)
class _Number:
    """How the cells of one shape write a number."""

    span: tuple[int, int]
    sign: int
    marks: str  # the decimal marks under which it is a number
    label: str  # a currency or a unit beside it


def is_missing(text: str) -> bool:
    """Whether a cell is blank, or a usual word for no value."""
    return text.lower() in _MISSING


def is_number(text: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return _number_of(shape_of(text)) is not None


@lru_cache(maxsize=4096)
def _number_of(shape: str) -> _Number | None:
    if len(shape) > 60 or not (found := _PARTS.fullmatch(shape)):
        return None
    around = found["before"] + found["after"]
    is_bracketed = "(" in found["before"] and ")" in found["after"]  # an accountant's minus
    n_minuses = sum(map(around.count, _MINUS)) + is_bracketed
    label = around.strip(f"+{_MINUS}{_SPACES}" + "()" * is_bracketed)
    label = label[0] if len(set(label)) == 1 and is_money(label[0]) else label  # "$$"
    marks = "".join(mark for mark, body in _BODY.items() if body.fullmatch(found["body"]))
    if n_minuses > 1 or not marks or (label and not (is_money(label) or parse_unit(label))):
        return None
    return _Number(found.span("body"), -1 if n_minuses else 1, marks, label)


def read_numbers(table: Table, decimal: str | None) -> tuple[Floats, str]:
    """The table's values, none of them missing, and the currency or unit written beside them."""
    cells, groups, label = table.cells(table.values), [], ""
    for shape, rows in Shapes(cells).groups:
        if (number := _number_of(shape)) is None:
            is_infinite = re.fullmatch(r"[-+]?(inf(inity)?|∞)", shape, re.IGNORECASE)
            raise _wrong(table, rows[0], "is infinite" if is_infinite else "is not a number")
        if label and number.label and number.label != label:
            raise _wrong(table, rows[0], f"is not in {label}, as the values before it are")
        label = label or number.label
        groups.append((number, rows, pc.utf8_slice_codeunits(cells.take(rows), *number.span)))
    misfits = {
        mark: [
            row for number, rows, bodies in groups for row in _misfits(number, rows, bodies, mark)
        ]
        for mark in decimal or ".,"
    }
    marks = [mark for mark, rows in misfits.items() if not rows]
    if not marks:
        fewest = min(misfits.values(), key=len)
        raise _wrong(table, min(fewest), "is not a number like the others")
    mark = marks[0] if len(marks) == 1 else _settle_mark(table, cells)
    values = np.empty(len(cells))
    for number, rows, bodies in groups:
        for other in set(bodies[0].as_py()) & set(f".,{_SPACES}") - {mark}:
            bodies = pc.replace_substring(bodies, other, "")
        bodies = pc.replace_substring(bodies, ",", ".") if mark == "," else bodies
        values[rows] = number.sign * bodies.cast(pa.float64()).to_numpy()
    table.refuse(np.abs(values) > _LARGEST, table.values, "is too large to be right; correct it")
    return values + 0.0, label


def _misfits(number: _Number, rows: np.ndarray, bodies: Cells, mark: str) -> list[int]:
    if mark not in number.marks:
        return list(rows.tolist())
    other = "." if mark == "," else ","
    if other not in bodies[0].as_py():
        return []
    return list(rows[pc.starts_with(bodies, "0").to_numpy(zero_copy_only=False)].tolist())


def _settle_mark(table: Table, cells: Cells) -> str:
    """Every mark in the column has three digits after it."""
    is_point_plain = table.sheet.separator in (",", None)
    is_doubtful = pc.match_substring_regex(cells, r"\d,\d" if is_point_plain else r"\d[.,]\d")
    if (row := pc.index(is_doubtful, True).as_py()) < 0:
        return "."
    others = [cell for at in range(min(len(table), 50)) for cell in table.row(at)[:50]]
    sure = re.compile(r"-?(?:\d+([.,])(?:\d|\d{4,})|0([.,])\d{3})")  # unlike 12.30, never a time
    told = {found[1] or found[2] for cell in others if (found := sure.fullmatch(cell))}
    if len(told) == 1 and table.sheet.separator:
        return told.pop()
    raise InputError(
        f"{table.quote(row, table.values)} may hold a decimal mark or a thousands mark; set "
        'decimal = "." or decimal = ","'
    )


def _wrong(table: Table, row: int, cause: str) -> InputError:
    return InputError(
        f"{table.quote(int(row), table.values)} {cause}; correct it or leave the cell empty"
    )
