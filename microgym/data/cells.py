"""Turn text cells into numbers and stamps, and refuse those that read two ways."""

import re
from collections.abc import Callable
from datetime import tzinfo

import numpy as np
import pandas as pd

from microgym.data.arrays import Flags, Floats, Ints
from microgym.data.errors import InputError

Locate = Callable[[int], str]  # a row's index to "file, line n"

DATE = re.compile(r"(\d{4}|\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{1,2})(?!\d)")
CLOCK = re.compile(r"(\d{1,2}):(\d{2})(?::(\d{2})(?:\.0+)?)?\s*([AP]M)?", re.IGNORECASE)
_STAMP = re.compile(
    rf"{DATE.pattern}(?:[\sT,]+{CLOCK.pattern})?\s*(Z|UTC|[+-]\d{{2}}(?::?\d{{2}})?)?",
    re.IGNORECASE,
)
_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{groups} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, groups in ((".", ","), (",", "."))
}
_PLAIN_SIGNS = str.maketrans("\u2212\u00a0\u202f\u2019", "-  '")


def parse_numbers(cells: list[str], decimal: str | None, separator: str, locate: Locate) -> Floats:
    """A column's values, with NaN where one is missing."""
    cells = ["" if cell.lower() in _MISSING else cell.translate(_PLAIN_SIGNS) for cell in cells]
    misfits = {
        mark: [row for row, cell in enumerate(cells) if cell and not _NUMBER[mark].fullmatch(cell)]
        for mark in decimal or ".,"
    }
    marks = [mark for mark, rows in misfits.items() if not rows]
    if not marks:
        row = min(misfits.values(), key=len)[0]
        raise InputError(
            f"{locate(row)}: {cells[row]!r} is not a number like the column's others; correct it "
            "or leave the cell empty"
        )
    if len(marks) == 2:
        # Every mark has three digits after it. Only a point in a comma-separated file is plain.
        doubtful = "," if separator == "," else ".,"
        for row, cell in enumerate(cells):
            if any(mark in cell for mark in doubtful):
                raise InputError(
                    f"{locate(row)}: {cell!r} may hold a decimal mark or a thousands mark; set "
                    'decimal = "." or decimal = ","'
                )
    plain = str.maketrans(marks[0], ".", ".,".replace(marks[0], "") + " '")
    values = np.array([float(cell.translate(plain) or "nan") for cell in cells])
    _refuse(np.abs(values) > 1e15, cells, locate, "is too large to be right; correct it")
    return values


def parse_stamps(
    cells: list[str], dayfirst: bool | None, locate: Locate
) -> tuple[pd.DatetimeIndex, bool]:
    """A column's stamps without a zone, and whether they are in UTC because they had offsets."""
    found = [_STAMP.fullmatch(cell) for cell in cells]
    unread = np.array([match is None for match in found])
    _refuse(unread, cells, locate, "is not a stamp; write stamps like 2024-06-01 13:05")
    first, mark, second, third, hour, minute, seconds, half, offset = (
        np.array(part) for part in zip(*(match.groups("") for match in found if match), strict=True)
    )
    year_first = np.strings.str_len(first) == 4
    no_year = ~year_first & (np.strings.str_len(third) != 4)
    _refuse(no_year, cells, locate, "has no four-digit year; write stamps like 2024-06-01 13:05")
    first, second, third, hour, minute, seconds = (
        np.where(part == "", "0", part).astype(np.int64)
        for part in (first, second, third, hour, minute, seconds)
    )
    if dayfirst is None and not year_first.all():
        rows = np.flatnonzero(~year_first)
        dayfirst = _is_day_first(first[rows], second[rows], mark[rows[0]] == ".")
        if dayfirst is None:
            raise InputError(
                f"{locate(rows[0])}: {cells[rows[0]]!r} may have the day or the month first; set "
                "dayfirst = true or dayfirst = false"
            )
    parts = {
        "year": np.where(year_first, first, third),
        "month": np.where(year_first | bool(dayfirst), second, first),
        "day": np.where(year_first, third, first if dayfirst else second),
    }
    dates = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
    hour = np.where(half == "", hour, hour % 12 + 12 * (np.strings.upper(half) == "PM"))
    of_day_s = 3600 * hour + 60 * minute + seconds
    wrong = ~dates.year.isin(range(1900, 2200)) | (of_day_s > 86400) | (minute > 59)
    _refuse(wrong, cells, locate, "is not a possible date and time; correct it")
    has_offsets = bool(offset[0])
    mixed = (offset != "") != has_offsets
    _refuse(mixed, cells, locate, "breaks the pattern: give every stamp an offset, or none")
    offset_s = pd.Series(offset).map({text: _offset_seconds(text) for text in set(offset)})
    return dates + pd.to_timedelta(of_day_s - offset_s.to_numpy(), unit="s"), has_offsets


def localise(
    stamps: pd.DatetimeIndex, zone: tzinfo, file_of_row: Ints, locate: Locate
) -> pd.DatetimeIndex:
    """Clock times as instants. Where clocks go back, a file's order tells the two hours apart."""
    rows = pd.DataFrame({"file": file_of_row, "stamp": stamps})
    ends = rows.groupby("file")["stamp"]
    newest_first = (ends.transform("first") > ends.transform("last")).to_numpy()
    repeats = rows.groupby(["file", "stamp"])
    earlier = np.where(newest_first, repeats.cumcount(ascending=False), repeats.cumcount()) == 0
    instants = stamps.tz_localize(zone, ambiguous=earlier, nonexistent="NaT")
    if instants.hasnans:
        row = int(np.argmax(instants.isna()))
        raise InputError(
            f"{locate(row)}: clocks in {zone} skip {stamps[row]}; if the file ignores daylight "
            "saving, set the series' timezone to its fixed offset, such as 'UTC+1'"
        )
    return instants


def _is_day_first(first: Ints, second: Ints, dotted: bool) -> bool | None:
    if (first > 12).any():
        return True
    if (second > 12).any():
        return False
    return True if dotted or (first == second).all() else None


def _offset_seconds(text: str) -> int:
    digits = text[1:].replace(":", "")
    if not digits.isdigit():
        return 0
    return (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)) * (-1 if text[0] == "-" else 1)


def _refuse(wrong: Flags, cells: list[str], locate: Locate, cause: str) -> None:
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(f"{locate(row)}: {cells[row]!r} {cause}")
