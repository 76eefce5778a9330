"""EnergyPlus weather files (EPW), as a table of their sunlight and temperature."""

from dataclasses import replace
from datetime import timedelta, timezone

import numpy as np

from microgym.data.errors import InputError
from microgym.data.reading.tables.cells import as_cells
from microgym.data.reading.tables.sheet import Sheet
from microgym.data.reading.tables.table import Table, column_index

_FIELDS = {"GHI [W/m2]": 13, "DNI [W/m2]": 14, "DHI [W/m2]": 15, "temperature [°C]": 6}
_MISSING = "9999", "99.9"


def is_weather(sheet: Sheet) -> bool:
    """Whether a sheet is in that format."""
    kinds = [row[0].upper() for row in sheet.top[:20] if row]
    return kinds[:1] == ["LOCATION"] and "DATA PERIODS" in kinds


def weather_table(sheet: Sheet, column: str) -> Table:
    """Its hour 1 ends at 01:00, in the standard time that its first line gives."""
    header = ["date", "start time", *_FIELDS]
    first = next(at for at, row in enumerate(sheet.top) if row and row[0].upper() == "DATA PERIODS")
    places = np.arange(first + 1, len(sheet.lines))
    rows = {at: row for at, row in zip(places, sheet.rows(places), strict=True) if row}
    try:
        zone = timezone(timedelta(hours=float(next(filter(None, sheet.top))[8])))
        per_hour = int(sheet.top[first][2])
        starts = [
            f"{int(row[3]) - 1}:{at % per_hour * 60 // per_hour:02}"
            for at, row in enumerate(rows.values())
        ]
        values = [[row[at] for row in rows.values()] for at in _FIELDS.values()]
    except (ValueError, IndexError, ZeroDivisionError):
        raise InputError(f"{sheet.name} is a damaged EPW file; download it again") from None
    is_one_year = len({row[0] for row in rows.values()}) == 1
    dates = [f"{row[0] if is_one_year else '-'}-{row[1]}-{row[2]}" for row in rows.values()]
    values = [
        ["" if cell.startswith(_MISSING["°C" in name]) else cell for cell in own]
        for name, own in zip(_FIELDS, values, strict=True)
    ]
    columns = list(map(as_cells, (dates, starts, *values)))
    own = replace(sheet, columns=columns, lines=sheet.lines[list(rows)], zone=zone)
    return Table(header, column_index(sheet.name, header, column), [(own, np.arange(len(rows)))])
