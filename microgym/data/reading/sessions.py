"""Read a table of charging sessions: when each car came and left, and the energy that it took."""

from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from microgym.data.arrays import Flags
from microgym.data.errors import InputError
from microgym.data.reading.rows import check_no_extra_cells, unit_of, zone_of
from microgym.data.reading.tables.cells import mapped
from microgym.data.reading.tables.numbers import is_missing, is_number, read_numbers
from microgym.data.reading.tables.opening import open_tables
from microgym.data.reading.tables.table import Table
from microgym.data.reading.times.clock_times import serial_fields
from microgym.data.reading.times.stamps import NONE, midnights, read_fields
from microgym.data.reading.times.zones import zone_above
from microgym.data.system.schema import Series
from microgym.data.system.sessions import Sessions

_LONGEST = pd.Timedelta(days=90)


def read_sessions(keys: Sessions, folder: Path, zone: tzinfo, notes: list[str]) -> pd.DataFrame:
    """The `arrival`, `departure`, `energy_kwh` and `row` of each, in the order of arrival."""
    series = Series.model_construct(**{k: v for k, v in keys if k in Series.model_fields})
    tables = open_tables(series, keys.energy_column or "", folder, zone)
    # A title or a summary may hold the column's name too.
    tables = [each for each in tables if len(each.header) > 2] or tables
    found = pd.concat(_read(table, keys, zone, notes) for table in tables)
    is_repeat = found.duplicated(["arrival", "departure", "energy_kwh", "cells"])
    if is_repeat.any():
        first = found["row"][is_repeat].iloc[0]
        notes.append(f"{is_repeat.sum():,} repeated sessions are left out, the first at {first}")
    found = found[~is_repeat].sort_values(["arrival", "departure", "energy_kwh"], kind="stable")
    return found.drop(columns="cells").reset_index(drop=True)


def _read(whole: Table, keys: Sessions, zone: tzinfo, notes: list[str]) -> pd.DataFrame:
    table = whole.where(keys.where)
    columns = [table.index(title or "") for title in (keys.arrival_column, keys.departure_column)]
    arrives, leaves, takes = (
        ~mapped(table.cells(at), is_missing) for at in (*columns, table.values)
    )
    # Titles, totals and remarks have words where a stamp would be, or nothing.
    has_digits = [mapped(table.cells(at), _has_digit) for at in columns]
    is_session = (has_digits[0] | has_digits[1]) & (takes | (arrives & leaves))
    is_session |= _fields(table, columns[0])["is_read"]
    for has_it, what in ((arrives, "arrival"), (leaves, "departure"), (takes, "energy")):
        if (is_lost := is_session & ~has_it).any():
            notes.append(
                f"{is_lost.sum():,} sessions have no {what} and are left out, the first at "
                f"{table.locate(int(is_lost.argmax()))}"
            )
        is_session &= has_it
    if not len(kept := table.only(is_session)):
        raise InputError(f"{table.sheet.name} has no row with an arrival, a departure and energy")
    check_no_extra_cells(kept)
    values, label = read_numbers(kept, keys.decimal)
    unit = unit_of(whole, kept, label, keys.unit, None, notes)
    if unit.kind != "energy" or unit.is_per_unit:
        raise InputError(
            f"{kept.sheet.name}: {kept.header[kept.values]!r} is in {unit.text}, and a session "
            "needs energy; choose another energy_column, or set unit"
        )
    kept.refuse(values < 0, kept.values, "is negative; give the energy that the car took")
    arrival, departure = (_times(whole, kept, at, keys, zone, notes) for at in columns)
    kept.refuse(departure < arrival, columns[1], "is before its arrival; correct it")
    cause = f"is over {_LONGEST.days} days after its arrival; correct it, or check dayfirst"
    kept.refuse(departure - arrival > _LONGEST, columns[1], cause)
    others = [kept.cells(at).to_pylist() for at in range(len(kept.header)) if at not in columns]
    return pd.DataFrame(
        {
            "arrival": arrival,
            "departure": departure,
            "energy_kwh": values * unit.factor,
            "row": [f"{s.place} {line}" for s, rows in kept.parts for line in s.lines[rows]],
            "cells": list(zip(*others, strict=True)),
        }
    )


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _fields(table: Table, column: int) -> np.ndarray:
    cells = table.cells(column)
    is_serial: Flags = mapped(cells, lambda cell: is_number(cell) and not cell.startswith("20"))
    return serial_fields(cells) if 2 * is_serial.sum() > len(is_serial) else read_fields(cells)


def _times(
    whole: Table, table: Table, column: int, keys: Sessions, zone: tzinfo, notes: list[str]
) -> pd.DatetimeIndex:
    """In `zone`. Where clocks go back, a time that comes twice is taken as the first."""
    fields = _fields(table, column)
    has_no_clock = (fields["clock"] == NONE) & (2 * (fields["clock"] == NONE).sum() > len(fields))
    is_wrong = (
        ~fields["is_read"] | (fields["day"] == NONE) | (fields["year"] == NONE) | has_no_clock
    )
    table.refuse(is_wrong, column, "is not a date with a time; write it like 2024-06-01 13:05")
    shown = midnights(fields, keys.dayfirst, table, column, False)[0] + fields["clock"].clip(0)
    title, offsets = table.header[column], fields["offset"].astype(np.int64)
    own = zone_of(table, column, title, zone_above(whole), offsets, keys.timezone, zone, notes)
    clock, is_local = pd.DatetimeIndex(shown.astype("M8[ms]")), offsets == NONE
    local = clock.tz_localize(own, ambiguous=np.ones(len(clock), bool), nonexistent="NaT")
    cause = f"is skipped by clocks in {own}; correct it, or set timezone to a fixed offset"
    table.refuse(is_local & local.isna(), column, cause)
    instants = np.where(is_local, local.asi8, shown - offsets)
    return pd.DatetimeIndex(instants.astype("M8[ms]"), tz="UTC").tz_convert(zone)
