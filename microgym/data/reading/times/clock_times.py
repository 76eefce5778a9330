"""Put each row's time on the clock together from its columns."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from microgym.data.arrays import Flags, Floats, Ints
from microgym.data.errors import InputError
from microgym.data.reading.tables.cells import Cells, as_cells, mapped
from microgym.data.reading.tables.day_rows import PERIODS_A_DAY
from microgym.data.reading.tables.table import Table
from microgym.data.reading.times.stamps import (
    DAY,
    FIELDS,
    HOUR,
    MINUTE,
    NONE,
    midnights,
    read_fields,
)
from microgym.data.reading.times.time_columns import TimeColumns
from microgym.data.system.schema import Series

_SPREADSHEET_EPOCH_DAYS = 25_569  # its number for 1970-01-01


@dataclass(frozen=True)
class ClockTimes:
    """Rows' times in milliseconds. An instant is `elapsed` after the time `shown` on a clock."""

    shown: Ints
    elapsed: Ints
    offset: Ints  # from UTC, or NONE
    marks: str | None  # "start" or "end" of its interval, where the rows leave no doubt
    is_typical_year: bool


class TimeCells:
    """What the time columns of all rows say, whether or not they are rows of data."""

    def __init__(self, table: Table, columns: TimeColumns) -> None:
        self._columns, roles = columns, columns.roles
        self.first = next(iter(roles.values()))
        if "serial" in roles:
            fields = serial_fields(table.cells(self.first))
        else:
            fields = read_fields(
                _joined(table, roles) if "day" in roles else table.cells(self.first)
            )
        is_split = bool(roles.keys() & {"clock", "hour", "period"})
        if is_split:  # a date may be written on its first row only
            is_written = pc.not_equal(table.cells(self.first), "").to_numpy(zero_copy_only=False)
            fields = fields[np.maximum.accumulate(np.arange(len(fields)) * is_written)]
            fields["clock"] = fields["offset"] = NONE
        self.is_unread = {self.first: ~fields["is_read"] | (fields["day"] == NONE)}
        if "clock" in roles:
            clocks = read_fields(table.cells(roles["clock"]))
            for name in ("clock", "offset", "is_interval"):
                fields[name] = clocks[name]
            self.is_unread[roles["clock"]] = clocks["clock"] == NONE
        if columns.half is not None:
            is_late = mapped(table.cells(columns.half), lambda cell: cell.upper() == "PM")
            fields["clock"] = fields["clock"] % (12 * HOUR) + 12 * HOUR * is_late
        if columns.zone is not None or columns.is_utc:
            offset = 0 if columns.zone is None else mapped(table.cells(columns.zone), _offset, int)
            fields["offset"] = np.where(fields["offset"] == NONE, offset, fields["offset"])
        self._fields, self._counts = fields, {}
        for part in roles.keys() & {"hour", "minute", "period"}:
            self._counts[part] = mapped(table.cells(roles[part]), _count, float)
            self.is_unread[roles[part]] = np.isnan(self._counts[part])

    def times(self, is_kept: Flags, kept: Table, series: Series) -> ClockTimes:
        """The times of the rows that are kept."""
        fields, is_stamped = self._fields[is_kept], ~np.any(list(self.is_unread.values()), axis=0)
        counts = {part: numbers[is_kept] for part, numbers in self._counts.items()}
        is_start = self._columns.has_ends or fields["is_interval"].any()
        # Rows with no value show how the day is numbered too.
        numbered = self._numbered({k: v[is_stamped] for k, v in self._counts.items()}, kept)
        if counts and numbered is None:
            fields["clock"] = self._clock(counts, kept, series.stamps)
        dates, is_typical = midnights(fields, series.dayfirst, kept, self.first)
        offset = fields["offset"].astype(np.int64)
        if numbered is not None:
            (every, per_day), has_value = numbered, is_kept[is_stamped]
            days = [self._fields[name][is_stamped] for name in ("year", "month", "day")]
            last_row = pd.Series(every).groupby(days).transform("max").to_numpy()[has_value]
            last = pd.Series(every[has_value]).groupby(dates).transform("max").to_numpy()
            last = np.where(last < per_day * 23 / 24, np.minimum(last_row, per_day), last)
            # On the day of a clock change they count on from midnight, or else follow the clock.
            start = (every[has_value] - 1) * (DAY // per_day)
            elapsed = np.where(last == per_day, 0, start)
            return ClockTimes(dates + start - elapsed, elapsed, offset, "start", is_typical)
        clock = fields["clock"].clip(0).astype(np.int64)
        clock[_closes_its_date(dates, clock)] = DAY
        written = np.append(clock, self._fields["clock"][is_stamped & ~is_kept])
        is_end = (written == DAY).any() and not (written == 0).any()
        marks = "start" if is_start else "end" if is_end else None
        return ClockTimes(dates + clock, np.zeros_like(clock), offset, marks, is_typical)

    def _clock(self, counts: dict[str, Floats], table: Table, stamps: str | None) -> Floats:
        part = "hour" if "hour" in counts else "period"
        hours, every = counts.get(part, np.zeros(len(table))), self._counts.get(part, np.zeros(1))
        if hours.max() > 25:  # 1315 for a quarter past one
            hours = np.where(hours % 100 < 60, hours // 100 + hours % 100 / 60, 99)
        elif hours.max() <= 1 and (hours % 1).any():  # a spreadsheet's share of the day
            hours = np.rint(hours * 86_400) / 3600
        elif (
            len(counts) == 1
            and np.nanmin(every) >= 1
            and not (stamps or self._columns.marks(table))
        ):
            raise InputError(
                f"{table.sheet.name} has neither an hour 0 nor an hour 24; set stamps = "
                '"end" if hours count from 1, or stamps = "start" if from 0'
            )
        clock: Floats = np.rint(HOUR * hours + MINUTE * counts.get("minute", 0))
        return clock.clip(0, 2 * DAY)

    def _numbered(self, counts: dict[str, Floats], table: Table) -> tuple[Ints, int] | None:
        """Each row's interval of the day, from 1, and how many make a day."""
        hour, period = counts.get("hour"), counts.get("period")
        if "minute" in counts or not counts:
            return None
        if hour is not None and period is not None and 1 < period.max() <= 12:
            per_hour, from_zero = int(period.max() + (period.min() == 0)), period.min() == 0
            numbers = (hour - (hour.min() > 0)) * per_hour + period + from_zero
            return numbers.astype(np.int64), 24 * per_hour
        numbers = hour if period is None or period.max() <= 1 else period
        if numbers is None or (numbers % 1).any():
            return None
        if numbers.max() <= 25 and (numbers is hour or numbers.min() == 0 or numbers.max() >= 23):
            return (numbers.astype(np.int64), 24) if numbers.min() and numbers.max() >= 24 else None
        numbers = numbers.astype(np.int64) + (numbers.min() == 0)
        for per_day in PERIODS_A_DAY:
            if abs(numbers.max() - per_day) <= per_day / 24:
                return numbers, per_day
        if numbers.max() > 2200:
            return None
        title = table.header[self._columns.roles["hour" if period is None else "period"]]
        raise InputError(
            f"{table.sheet.name}: {title!r} runs to {numbers.max()}, which tells no length of an "
            "interval; give at least one whole day, or a column of times like 13:05"
        )


def _count(cell: str) -> float:
    found = re.fullmatch(r"(?:[a-z]{1,6}[ _]?)?(\d{1,4}(?:[.,]\d+)?)[abx*]?", cell, re.IGNORECASE)
    return float(found[1].replace(",", ".")) if found else np.nan


def _offset(zone: str) -> int:
    return int(read_fields(as_cells([f"00:00 {zone}"]))["offset"][0])


def _joined(table: Table, roles: dict[str, int]) -> Cells:
    year, month, day = (
        pc.replace_substring_regex(table.cells(roles[part]), r"\.0+$", "")
        if part in roles
        else pa.scalar("-", pa.large_string())
        for part in ("year", "month", "day")
    )
    return pc.binary_join_element_wise(year, month, day, pa.scalar("-", pa.large_string()))


def serial_fields(cells: Cells) -> np.ndarray:
    """Seconds or finer units since 1970 in UTC, or a spreadsheet's days on the local clock."""
    is_read = pc.match_substring_regex(cells, r"^\d{5,19}([.,]\d+)?$")
    numbers = pc.if_else(is_read, pc.replace_substring(cells, ",", "."), "1").cast(pa.float64())
    values, fields = numbers.to_numpy(), np.zeros(len(cells), FIELDS)
    is_days = values < 1e6
    per_ms = 1000.0 ** (np.log10(np.maximum(values, 1)) // 3 - 4)
    seconds = np.rint((values - _SPREADSHEET_EPOCH_DAYS) * 86_400)
    total = np.where(is_days, 1000 * seconds, np.rint(values / per_ms)).astype(np.int64)
    dates = pd.DatetimeIndex((total // DAY).astype("M8[D]"))
    fields["year"], fields["month"], fields["day"] = dates.year, dates.month, dates.day
    fields["clock"], fields["offset"] = total % DAY, np.where(is_days, NONE, 0)
    fields["is_read"] = is_read.to_numpy(zero_copy_only=False)
    return fields


def _closes_its_date(dates: Ints, clock: Ints) -> Flags:
    """Where 00:00 is the last row of every date that has it, it means 24:00."""
    steps = np.sign(np.diff(clock))
    order = slice(None, None, 1 if steps.sum() >= 0 else -1)
    dates, clock = dates[order], clock[order]
    is_last = np.append(False, (dates[1:] == dates[:-1]) & (clock[:-1] >= 22 * HOUR)) & (clock == 0)
    is_orderly = abs(steps.sum()) > len(steps) / 2
    return np.asarray(is_last & is_orderly & (is_last.sum() == (clock == 0).sum()))[order]
