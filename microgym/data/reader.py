"""Read one series from CSV files."""

import glob
import re
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from microgym.data.cells import CLOCK, DATE, Locate, localise, parse_numbers, parse_stamps
from microgym.data.clock import parse_timezone
from microgym.data.csv_table import CsvTable, read_table
from microgym.data.errors import InputError
from microgym.data.schema import Series
from microgym.data.units import Unit, find_unit


@dataclass(frozen=True)
class Reading:
    values: pd.Series  # kW or currency per kWh, by interval start; NaN in gaps
    interval: pd.Timedelta
    unit: Unit


def matching_files(pattern: str, folder: Path) -> list[Path]:
    """The file that `pattern` names, or all that it matches as a glob."""
    named = Path(pattern.replace("\\", "/")).expanduser()
    for candidate in (glob.escape(str(named)), str(named)):
        names = sorted(glob.glob(candidate, root_dir=folder))  # noqa: PTH207 - may be absolute
        if files := [folder / name for name in names if (folder / name).is_file()]:
            return files
    raise InputError(
        f"file: nothing matches {folder / named}; paths start at the scenario's folder"
    )


def read_column(
    series: Series, column: str, folder: Path, zone: tzinfo, unit_if_unnamed: Unit | None = None
) -> Reading:
    """Read `column` from the series' files, at their own resolution."""
    tables = [read_table(path, column) for path in matching_files(series.file or "", folder)]
    stamp_cells, value_cells, places = [], [], []
    for number, table in enumerate(tables):
        stamps = _stamp_cells(table, series, zone)
        index = table.index(column)
        stamp_cells += stamps
        value_cells += [row[index] for row in table.rows[: len(stamps)]]
        places += [(number, line) for line in table.lines[: len(stamps)]]

    def locate(row: int) -> str:
        return f"{tables[places[row][0]].path}, line {places[row][1]}"

    try:
        unit = find_unit(column, series.unit)
    except InputError:
        if unit_if_unnamed is None:
            raise
        unit = unit_if_unnamed
    values = parse_numbers(value_cells, series.decimal, tables[0].separator, locate)
    clock_times, in_utc = parse_stamps(stamp_cells, series.dayfirst, locate)
    kept = np.flatnonzero(~np.isnan(values))
    if len(kept) < 2:
        raise InputError(f"{tables[0].path}: column {column!r} needs at least two values")
    file_zone = "UTC" if in_utc else series.timezone
    instants = localise(
        clock_times[kept],
        parse_timezone(file_zone) if file_zone else zone,
        np.array(places)[kept, 0],
        lambda row: locate(kept[row]),
    )
    rows = pd.DataFrame({"at": instants.tz_convert("UTC"), "value": values[kept], "row": kept})
    regular, interval = _on_regular_stamps(rows, locate)
    if series.stamps == "end":
        regular.index -= interval
    rises = regular.dropna().diff().iloc[1:]
    if unit.kind == "energy" and (rises >= 0).all() and (rises > 0).sum() > 10:
        raise InputError(
            f"{tables[0].path}: {column!r} only ever rises, like a meter's register; give the "
            "energy of each interval, which is the difference between readings"
        )
    per_hour = pd.Timedelta(hours=1) / interval if unit.kind == "energy" else 1.0
    return Reading(regular * (unit.factor * per_hour), interval, unit)


def _stamp_cells(table: CsvTable, series: Series, zone: tzinfo) -> list[str]:
    """Each row's date and time as one text. Rows of a footer get none."""
    sample = table.rows[len(table.rows) // 2]
    dated = [index for index, cell in enumerate(sample) if DATE.match(cell)]
    if series.time_column is not None:
        dated = [table.index(series.time_column)]
    if not dated:
        raise InputError(f"{table.path} has no column of dates; write stamps like 2024-06-01 13:05")
    if len(dated) > 1:
        titles = " or ".join(repr(table.header[index]) for index in dated)
        raise InputError(f"{table.path} has several columns of dates; set time_column to {titles}")
    title, stamp = table.header[dated[0]], sample[dated[0]]
    words = set(re.findall("[a-z]+", title.lower()))
    if series.stamps is None and words & {"end", "ending"}:
        raise InputError(
            f'{table.path}: {title!r} may mark the ends of intervals; set stamps = "end" or "start"'
        )
    has_zone = series.timezone or str(zone) == "UTC" or re.search(r":\d\d.*[Zz+C-]", stamp)
    if words & {"utc", "gmt"} and not has_zone:
        raise InputError(
            f"{table.path}: {title!r} may not be in {zone}; set timezone in the series"
        )
    parts = dated
    if DATE.fullmatch(sample[dated[0]]):
        parts = dated + [index for index, cell in enumerate(sample) if CLOCK.fullmatch(cell)][:1]
    cells = [" ".join(row[index] for index in parts) for row in table.rows]
    while len(cells) > 1 and not cells[-1][:1].isdigit():
        cells.pop()
    return cells


def _on_regular_stamps(rows: pd.DataFrame, locate: Locate) -> tuple[pd.Series, pd.Timedelta]:
    rows = rows.sort_values("at", kind="stable").drop_duplicates(["at", "value"])
    if (clashes := rows[rows.duplicated("at", keep=False)]["row"].to_list()) or len(rows) < 2:
        first, second = clashes[:2] or rows["row"].to_list() * 2
        raise InputError(
            f"{locate(first)} and {locate(second)} have the same stamp; remove one, or set "
            "timezone if clocks went back then"
        )
    spacing = rows["at"].diff().iloc[1:]
    interval = spacing.mode().iloc[0]
    if not pd.Timedelta(minutes=1) <= interval <= pd.Timedelta(hours=12):
        raise InputError(
            f"{locate(rows['row'].iloc[0])}: rows are {interval.total_seconds() / 60:g} minutes "
            "apart; give intervals from 1 minute to 12 hours"
        )
    uneven = spacing % interval != pd.Timedelta(0)
    # A run of equal, wider spacings is a coarser part of the file, not a row of gaps.
    coarser = (spacing > interval) & (spacing.diff().eq(pd.Timedelta(0)).rolling(5).sum() == 5)
    if (odd := uneven | coarser).any():
        raise InputError(
            f"{locate(rows['row'][odd.idxmax()])}: this stamp breaks the file's spacing of "
            f"{interval.total_seconds() / 60:g} minutes; resample the file to one resolution"
        )
    return rows.set_index("at")["value"].asfreq(interval), interval
