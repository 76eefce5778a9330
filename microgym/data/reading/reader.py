"""Read one series from its files: tables, then rows, then even intervals."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import ValidationError

from microgym.data.arrays import Floats
from microgym.data.errors import DataWarning, InputError
from microgym.data.reading.counters import from_counter, is_counter
from microgym.data.reading.ordering import Ordered
from microgym.data.reading.rows import NoDataError, Rows, read_rows
from microgym.data.reading.spacing import (
    SHORT_GAP,
    Even,
    find_spacing,
    from_log,
    on_even_stamps,
    regular_rows,
)
from microgym.data.reading.tables.opening import open_tables
from microgym.data.reading.tables.units import Unit
from microgym.data.reading.times.stamps import DAY
from microgym.data.system.faults import key_faults
from microgym.data.system.schema import Series

_NO_DATA_CODES = (-999, -999.9, -9999, -9999.9, -99999, -999999)


@dataclass(frozen=True)
class Reading:
    """One series as it was read, with what was understood and repaired."""

    values: pd.Series  # kW, or currency or kg per kWh, by interval start; NaN in long gaps
    interval: pd.Timedelta
    unit: Unit
    how: str  # what was understood of the file, in words
    is_typical_year: bool  # its dates are of no year in particular
    lowest_at: str  # the row with the lowest value
    n_filled: int
    notes: list[str]  # what was repaired or looks wrong


def read_series(
    path: str | os.PathLike[str] | pd.DataFrame,
    column: str | None = None,
    *,
    unit: str | None = None,
    timezone: str | tzinfo | None = None,
    stamps: str | None = None,
    where: Mapping[str, object] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    time_column: str | None = None,
    sheet: str | None = None,
    blank: str | None = None,
    start: str | date | None = None,
    minutes: int | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read one column of a table in a file, in a glob of files, or in a DataFrame.

    Gaps of up to an hour are filled and longer ones are NaN, each with a `DataWarning`. The
    keywords are those of a scenario's `[series.NAME]` table.

    Args:
        path: The file, the glob or the DataFrame.
        column: The header of the values. With `start`, a file of one column needs none.
        unit: Their unit, such as "kW" or "EUR/MWh". It overrides what the file says.
        timezone: The zone of stamps that name none; by default UTC.
        stamps: "end" if a stamp marks the end of its interval, and not the "start".
        where: Keep only the rows with these values, by header.
        dayfirst: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark, "." or ",", if the file leaves doubt.
        time_column: The header of the stamps, if several columns hold dates.
        sheet: The sheet of a workbook, if several hold the column.
        blank: "zero" if a blank cell means none, and not a "gap".
        start: For a file with no stamps: when its first value starts, in `timezone`.
        minutes: For such a file, the length of each interval.
        encoding: Of a text file that is misread without it, such as "cp1250".

    Returns:
        The values in kW, currency per kWh or °C, at the file's resolution, indexed by the start of
        each interval.

    Raises:
        InputError: If the file cannot be read, or can be read in two ways. The message names the
            keyword that settles it.

    Example:
        >>> import pandas as pd
        >>> stamps = pd.date_range("2024-06-01", periods=3, freq="15min")
        >>> meter = pd.DataFrame({"Use [kWh]": [1.0, 0.5, 2.0]}, stamps)
        >>> microgym.read_series(meter, "Use").tolist()
        [4.0, 2.0, 8.0]
    """
    keys = {"file": path, "column": column, "unit": unit, "stamps": stamps, "where": where or {}}
    keys |= {"dayfirst": dayfirst, "decimal": decimal, "time_column": time_column, "sheet": sheet}
    keys |= {
        "blank": blank,
        "start": start,
        "minutes": minutes,
        "encoding": encoding,
        "timezone": str(timezone) if isinstance(timezone, tzinfo) else timezone,
    }
    try:
        series = Series.model_validate(keys)
    except ValidationError as error:
        raise InputError("; ".join(key_faults(keys, error))) from None
    reading = read_column(series, column or "", Path(), UTC)
    values, notes = reading.values, list(reading.notes)
    if values.hasnans:
        notes.append(
            f"{values.isna().sum():,} values are in gaps of over an hour and are NaN, the first at "
            f"{values.isna().idxmax()}"
        )
    for note in notes:
        warnings.warn(f"{reading.values.name!r}: {note}", DataWarning, stacklevel=2)
    return values


def read_column(
    series: Series, column: str, folder: Path, zone: tzinfo, unit_if_unnamed: Unit | None = None
) -> Reading:
    """Read one column of a series' files, in `zone` unless the series or a file names one."""
    notes: list[str] = []
    parts, refusals = list[Rows](), []
    for table in open_tables(series, column, folder, zone):
        try:
            parts.append(read_rows(table, series, zone, unit_if_unnamed, notes))
        except NoDataError as error:
            refusals.append((table, error))
    # A title or a summary may hold the column's name too, but a whole file must not go unread.
    files_read = {sheet.name.partition(", sheet")[0] for p in parts for sheet, _ in p.table.parts}
    for table, refusal in sorted(refusals, key=lambda each: -len(each[0])):
        if len(table) > 50 or table.sheet.name.partition(", sheet")[0] not in files_read:
            raise InputError(str(refusal))
    rows, first = Ordered(parts), parts[0]
    unit, marks_ends = first.unit, first.marks == "end"
    spacing = find_spacing(rows.instants, marks_ends, rows.locate, notes)
    if (spacing.at != rows.instants).any() or not spacing.is_even:
        rows.check_one_series()
    if not spacing.is_even and unit.kind != "energy":  # a part of an interval's energy would go
        rows.keep(is_kept := regular_rows(spacing, rows.locate, notes))
        if not is_kept.all():
            spacing = find_spacing(rows.instants, marks_ends, rows.locate, notes)
    _check_values(rows, unit, notes)
    if is_counter(
        rows.values, unit, first.table.header[first.table.values], first.table.sheet.name
    ):
        kind = "readings of a register"
        even = from_counter(spacing, rows.values, rows.locate, notes)
    elif spacing.is_even:
        _check_marks(parts, spacing.interval)
        kind = "ends of intervals" if marks_ends else "starts of intervals"
        even = on_even_stamps(spacing, rows.values, unit.kind == "energy", marks_ends, notes)
    else:
        kind = "times of changes"
        even = from_log(spacing, rows.values, unit.kind, rows.locate, notes)
    interval = pd.Timedelta(milliseconds=even.interval)
    start = pd.Timestamp(even.first * 1_000_000, tz=UTC)
    index = pd.date_range(start, periods=len(even.values), freq=interval).tz_convert(first.zone)
    filled, n_filled = _fill_short_gaps(even, index, notes)
    how = f"{len(rows.values):,} rows in {unit.text}; stamps are {kind}"
    how += f", from {first.time_title!r}" * bool(first.time_title) + f", in {first.zone}"
    is_typical = first.times.is_typical_year
    how += " without summer time, and of no year in particular" * is_typical
    lowest_at = rows.locate(int(rows.values.argmin()))
    values = pd.Series(filled, index, name=column or first.table.header[first.table.values])
    return Reading(values, interval, unit, how, is_typical, lowest_at, n_filled, notes)


def _check_values(rows: Ordered, unit: Unit, notes: list[str]) -> None:
    written = rows.values / unit.factor
    is_code = np.isin(written.round(6), _NO_DATA_CODES)
    others = written[~is_code]
    if unit.kind != "price" and is_code.any() and others.min(initial=0) > -500:
        raise InputError(
            f"{rows.locate(int(is_code.argmax()))}: {written[is_code][0]:g} looks like a code for "
            "no data; leave such cells empty"
        )
    sizes = np.abs(written[written != 0])
    if len(sizes) > 10 and sizes.max() > 500 * np.quantile(sizes, 0.9, method="lower"):
        row = int(np.abs(written).argmax())
        notes.append(f"{rows.locate(row)}: {written[row]:g} is far beyond the other values")


def _check_marks(parts: Sequence[Rows], interval: int) -> None:
    shown = np.concatenate([part.times.shown for part in parts])
    by_time = sorted(parts, key=lambda part: part.times.shown.min())
    firsts = (shown.min() - interval * np.array([0, by_time[0].n_blank[0]])) % DAY
    lasts = (shown.max() + interval * np.array([0, by_time[-1].n_blank[1]])) % DAY
    if parts[0].marks is None and interval in firsts and 0 in lasts:
        raise InputError(
            f"{parts[0].table.sheet.name} starts one interval after midnight and ends at midnight, "
            'so its stamps may be the ends of intervals; set stamps = "end" or stamps = "start"'
        )


def _fill_short_gaps(even: Even, index: pd.DatetimeIndex, notes: list[str]) -> tuple[Floats, int]:
    """With the value before: interpolating would put a later value into an earlier step."""
    is_missing = np.isnan(even.values)
    before = np.maximum.accumulate(np.arange(len(index)) * ~is_missing)
    gap_rows = np.bincount(before, is_missing)[before]
    is_short = is_missing & (gap_rows <= SHORT_GAP // even.interval) & ~is_missing[before]
    if is_short.any():
        notes.append(
            f"{is_short.sum():,} missing values, the first at {index[is_short.argmax()]}, were "
            "filled with the value before"
            + "; if clocks changed then, set timezone"
            * (str(index.tz) == "UTC")
        )
    return np.where(is_short, even.values[before], even.values), int(is_short.sum())
