"""Random series, written in random dialects and read back."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from helpers import slow

from microgym import read_series

DATES = {"%Y-%m-%d": None, "%Y/%m/%d": None, "%d.%m.%Y": None, "%d %b %Y": None, "%Y%m%d": None}
DATES |= {"%d/%m/%Y": True, "%m/%d/%Y": False, "%d.%m.%y": None, "%B %d, %Y": None}
CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%Hh%M", "%H:%M:%S%z")
ZONES = ("UTC", "Europe/Berlin", "America/Chicago", "Australia/Adelaide", "Asia/Kolkata")
STARTS = ("2024-03-08", "2024-03-29", "2024-04-05", "2024-10-04", "2024-10-25", "2024-11-01")
# Times kW or EUR/kWh, for intervals of an hour.
UNITS = {"W": 1e3, "kW": 1, "MW": 1e-3, "kWh": 1, "Wh": 1e3, "€/MWh": 1e3, "ct/kWh": 1e2}


def write_random(rng, path):
    """The series, and the keys that its file needs."""

    def pick(options):
        return list(options)[rng.integers(len(options))]

    interval, zone = pd.Timedelta(minutes=pick((5, 10, 15, 30, 60))), pick(ZONES)
    index = pd.date_range(
        pick(STARTS), periods=pd.Timedelta(days=4) // interval, freq=interval, tz=zone
    )
    unit, date, clock, marks = pick(UNITS), pick(DATES), pick(CLOCKS), pick(("start", "end"))
    written = (rng.uniform(-1 if "/" in unit else 0, 9, len(index)) * 10 ** pick(range(5))).round(2)
    is_energy = unit in ("Wh", "kWh")
    series = pd.Series(
        written / UNITS[unit] * (pd.Timedelta(hours=1) / interval) ** is_energy, index
    )
    stamps = index + interval * int(marks == "end")
    if is_energy and rng.random() < 0.5:
        stamps, written = index.union(index + interval), 1e4 + np.append(0, written.cumsum())
    decimal, thousands = pick((".", ".,", ".'", ",", ",.", ",\u00a0")).ljust(2, "\0")
    marked = str.maketrans({".": decimal, ",": thousands.strip("\0")})
    sign = pick(("{}", "{} €", "€{}")) if "€" in unit else "{}"
    values = [sign.format(f"{value:,.2f}".translate(marked)) for value in written]
    columns = pick(
        (
            {"Zeitstempel": stamps.strftime(f"{date} {clock}")},
            {"Date": stamps.strftime(date), "Time": stamps.strftime(clock)},
        )
    )
    title = f"Größe {pick(('[{}]', '({})', 'in {}')).format(unit)}"
    columns |= {title: values, "Status": "ok", "Other": rng.integers(0, 99, len(values))}
    table = pd.DataFrame(columns)[:: pick((1, -1))]
    table = table[rng.permutation(list(columns))]
    keys = {"timezone": zone, "stamps": marks, "dayfirst": DATES[date]}
    if rng.random() < 0.3:
        table = pd.concat([table.assign(Site="north"), table.assign(Site="south", **{title: "1"})])
        keys["where"] = {"Site": "north"}
    header = [pick((str, str.upper, " {} ".format))(each) for each in table.columns]
    rows = [header, *table.to_numpy().tolist()]
    for extra in ([], header, ["# a note"]):
        rows.insert(rng.integers(1, len(rows)), extra) if rng.random() < 0.3 else None
    rows = pick(([], [["Export of 2024-12-01"], []])) + rows + pick(([], [["End of data"]]))
    text = io.StringIO()
    quoting, line_end = pick((csv.QUOTE_MINIMAL, csv.QUOTE_ALL)), pick(("\n", "\r\n"))
    csv.writer(text, delimiter=pick(",;\t|"), quoting=quoting, lineterminator=line_end).writerows(
        rows
    )
    path.write_bytes(text.getvalue().encode(pick(("utf-8", "utf-8-sig", "utf-16", "cp1252"))))
    return series, title, keys


@pytest.mark.parametrize("seed", [*range(100), *slow(*range(100, 1000))])
def test_what_is_written_is_read(seed, tmp_path):
    expected, title, keys = write_random(np.random.default_rng(seed), tmp_path / "a.csv")
    found = read_series(tmp_path / "a.csv", title, **keys)
    assert [*map(str, found.index)] == [*map(str, expected.index)]
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-6, abs=1e-7)
