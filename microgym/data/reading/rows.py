"""Read the rows of data in a table, and leave out its titles, totals and footers."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np
import pyarrow.compute as pc

from microgym.data.arrays import Flags, Floats, Ints
from microgym.data.clock import parse_timezone
from microgym.data.errors import InputError
from microgym.data.reading.tables.cells import Shapes, mapped, plain
from microgym.data.reading.tables.headers import stated_above
from microgym.data.reading.tables.numbers import is_missing, is_number, read_numbers
from microgym.data.reading.tables.table import Table
from microgym.data.reading.tables.undated import with_title_dates
from microgym.data.reading.tables.units import (
    CELSIUS,
    EXAMPLES,
    NO_UNIT,
    Unit,
    parse_unit,
    stated_unit,
    unit_in,
)
from microgym.data.reading.times import zones
from microgym.data.reading.times.clock_times import ClockTimes, TimeCells
from microgym.data.reading.times.stamps import NONE
from microgym.data.reading.times.time_columns import find_time_columns, words_of
from microgym.data.system.schema import Series

_UNIT_TITLE = re.compile(r"units?( of measure(ment)?)?|uom|einheit|unite|eenheid|unidad")


class NoDataError(InputError):
    """A table has no stamps or no values. Another under the same title may."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of data of one table, with their values and instants."""

    table: Table  # of these rows alone
    values: Floats  # in `unit`
    unit: Unit
    instants: Ints  # milliseconds since 1970 in UTC
    times: ClockTimes
    marks: str | None  # "start" or "end" of its interval, if anything tells
    zone: tzinfo
    time_title: str
    n_blank: tuple[int, int]  # stamps with no value, before and after all these


def read_rows(
    table: Table, series: Series, zone: tzinfo, unit_if_unnamed: Unit | None, notes: list[str]
) -> Rows:
    """Read a table's values and stamps, in `zone` unless the series or the file names one."""
    whole, table, name = table, table.where(series.where), table.sheet.name
    shapes = Shapes(table.cells(table.values))
    has_number, has_value = shapes.mapped(is_number), ~shapes.mapped(is_missing)
    is_sampled = has_number if has_number.any() else has_value
    if not is_sampled.any():
        raise NoDataError(f"{name} has no values under {table.header[table.values]!r}")
    knows_zone = zones.differ(parse_timezone(series.timezone) if series.timezone else zone, UTC)
    is_sampled = _sample(is_sampled)
    columns = find_time_columns(table.only(is_sampled), series.time_column, knows_zone)
    if columns is None and (dated := with_title_dates(table)):
        columns = find_time_columns(dated.only(is_sampled), series.time_column, knows_zone)
        table = dated
    if columns is None or (table.header is not whole.header and len(columns.roles) == 1):
        raise NoDataError(
            f"{name} has no column of dates; write stamps like 2024-06-01 13:05, or if it has "
            "values alone, set start and minutes"
        )
    cells = TimeCells(table, columns)
    is_stamped = _is_stamped(table, cells, has_number, notes)
    is_kept = (has_value | (series.blank == "zero")) & is_stamped
    if not is_kept.any():
        raise NoDataError(f"{name} has no row with both a stamp and a value")
    kept, title = table.only(is_kept), columns.title(table)
    check_no_extra_cells(kept)
    values = np.zeros(len(kept))
    values[has_value[is_kept]], label = read_numbers(
        table.only(is_kept & has_value), series.decimal
    )
    unit = unit_of(whole, kept, label, series.unit, unit_if_unnamed, notes)
    times = cells.times(is_kept, kept, series)
    marks = times.marks or series.stamps or columns.marks(table)
    if times.marks == "end" and series.stamps == "start":
        raise InputError(f'{name}: its days close with 24:00, so stamps must be "end"')
    # A zone may be named in a second line of the header, or in a column.
    under = [table.cell(0, cells.first)] if cells.is_unread[cells.first][0] else []
    beside = [] if columns.zone is None else [kept.cell(0, columns.zone)]
    named = " ".join([title, *under, *beside])
    zone = zone_of(
        kept,
        cells.first,
        named,
        zones.zone_above(whole),
        times.offset,
        series.timezone,
        zone,
        notes,
    )
    clock_zone = zones.standard_time(zone) if times.is_typical_year else zone
    instants, is_real = zones.instants(times, clock_zone, marks == "end", kept, values, notes)
    order = 1 if times.shown[0] <= times.shown[-1] else -1
    before, after = (int(is_kept[is_stamped][::way].argmax()) for way in (order, -order))
    notes += [whole.note] * bool(whole.note)
    own = kept.only(is_real), values[is_real], unit, instants, times
    return Rows(*own, marks, zone, title, (before, after))


def _sample(is_wanted: Flags) -> Flags:
    rows, is_sampled = np.flatnonzero(is_wanted), np.zeros(len(is_wanted), bool)
    # An uneven stride, so that it does not meet the same time of every day.
    spread = (np.arange(30) * 0.618 % 1 * len(rows)).astype(int)
    is_sampled[rows[:30]] = is_sampled[rows[spread]] = True
    return is_sampled


def _is_stamped(table: Table, cells: TimeCells, has_number: Flags, notes: list[str]) -> Flags:
    """A row with a number and no stamp is a total if words or nothing stand in its place."""
    is_stamped = ~np.any(list(cells.is_unread.values()), axis=0)
    is_odd = has_number & ~is_stamped
    if not is_odd.any():
        return np.asarray(is_stamped)
    odd = table.only(is_odd)
    has_words, is_blank = np.zeros((2, len(odd)), bool)
    for column, is_unread in cells.is_unread.items():
        has_words |= is_unread[is_odd] & mapped(odd.cells(column), lambda cell: cell[:1].isalpha())
        is_blank |= is_unread[is_odd] & mapped(odd.cells(column), is_missing)
    for column, is_unread in cells.is_unread.items():
        is_wrong = is_unread[is_odd] & (~has_words & ~is_blank | (len(odd) > is_stamped.sum()))
        odd.refuse(is_wrong, column, "is not a stamp; write stamps like 2024-06-01 13:05")
    is_inside = (is_stamped.cumsum() > 0) & (is_stamped[::-1].cumsum()[::-1] > 0)
    if (is_lost := is_inside[is_odd] & ~has_words).any():
        notes.append(
            f"{is_lost.sum()} values have no stamp and are left out, the first at "
            f"{odd.locate(int(is_lost.argmax()))}"
        )
    return np.asarray(is_stamped)


def check_no_extra_cells(table: Table) -> None:
    """A remark beside the table does no harm, but a value that was split in two does."""
    separator, n_headers = table.sheet.separator, len(table.header)
    for column in range(n_headers, table.width if separator else 0):
        is_extra = mapped(table.cells(column), is_number)
        if separator == "," and not is_number(table.cell(0, n_headers - 1)):
            is_extra = mapped(table.cells(column), bool)
        if is_extra.any():
            raise InputError(
                f"{table.locate(int(is_extra.argmax()))}: {column + 1} cells under {n_headers} "
                f"headers; put quotes around values that hold {separator!r}, or name every column"
            )


def unit_of(
    whole: Table, kept: Table, label: str, stated: str | None, other: Unit | None, notes: list[str]
) -> Unit:
    """The `stated` unit, or else the file's own, or else the `other`."""
    title = kept.header[kept.values]
    own = parse_unit(label) or _unit_column(kept) or unit_in(title)
    if other is NO_UNIT and not stated:  # the units around it are those of other columns
        return unit_in(title) or other
    own = own or (CELSIUS if CELSIUS.text in title else _unit_nearby(whole))
    if stated is None:
        if unit := own or other:
            return unit
        raise InputError(
            f"{kept.sheet.name}: the header {title!r} names no unit; set unit, {EXAMPLES}"
        )
    unit = stated_unit(stated)
    is_comparable = own and own.is_per_kwh == unit.is_per_kwh
    if own and is_comparable and (own.kind, own.factor) != (unit.kind, unit.factor):
        notes.append(f"{title!r} is read in {unit.text}, against its header")
    return unit


def _unit_column(table: Table) -> Unit | None:
    """The one after the values, or the only one of a table that has a single column of them."""
    titled = [
        at for at, each in enumerate(table.header[:50]) if _UNIT_TITLE.fullmatch(words_of(each))
    ]
    beside = [at for at in titled if at == table.values + 1] or titled
    if len(beside) != 1 or (beside[0] != table.values + 1 and unit_in(table.header[table.values])):
        return None
    cells = table.cells(beside[0])
    texts = list(filter(None, pc.unique(cells).to_pylist()))
    if len(set(map(plain, texts))) > 1:
        raise InputError(
            f"{table.sheet.name} has values in {texts[0]} and in {texts[1]}; pick one with where = "
            f'{{ "{table.header[beside[0]]}" = "{texts[0]}" }}'
        )
    return parse_unit(texts[0]) if texts else None


def _unit_nearby(table: Table) -> Unit | None:
    """In a second line of the header, in a legend like "P: power (W)", or above a lone series."""
    for row in range(min(len(table), 3)):
        cell = table.cell(row, table.values)
        if not is_number(cell) and (unit := parse_unit(cell) or unit_in(cell)):
            return unit
    start = plain(table.header[table.values]) + ":"
    for cells in table.sheet.text_rows.values():
        if plain(line := " ".join(cells)).startswith(start):
            return unit_in(line.partition(":")[2])
    return parse_unit(stated_above(table, _UNIT_TITLE)) if len(table.header) == 2 else None


def zone_of(
    table: Table,
    column: int,
    title: str,
    above: str,
    offsets: Ints,
    stated: str | None,
    default: tzinfo,
    notes: list[str],
) -> tzinfo:
    """The zone of stamps with no offset: the `stated` one, the file's own, or the `default`."""
    own = zones.zone_in(title) or table.sheet.zone or zones.zone_in(above)
    is_local = offsets == NONE
    if stated:
        zone = parse_timezone(stated)
        if own and is_local.any() and zones.differ(own, zone):
            notes.append(f"{title!r} is read in {zone}, though the file says {own}")
        return zone
    if own is None and is_local.any():
        cause = "breaks the pattern: give every stamp an offset or none, or set timezone"
        table.refuse(is_local != is_local[0], column, cause)
        zones.check_header_agrees(f"{title} {table.cell(0, column)}", default, table.sheet.name)
        zones.check_header_agrees(above, default, table.sheet.name)
    return own or default
