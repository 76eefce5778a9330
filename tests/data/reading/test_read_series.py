"""Files as people save them: the right values, or a message that names the cause."""

import io
from datetime import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from microgym import DataWarning, InputError, read_series
from microgym.data import limits

TIMES = pd.date_range("2024-06-13", periods=48, freq="h")
VALUES = [1234.5 + 7 * hour % 11 for hour in range(48)]
COLUMN = "Load [kW]"


def table(pattern="{0:%Y-%m-%d %H:%M},{2}", header="Time,Load [kW]", shift_hours=0):
    """The pattern gets an interval's start, its end and its value."""
    starts, hour = TIMES + pd.Timedelta(hours=shift_hours), pd.Timedelta(hours=1)
    rows = [pattern.format(t, t + hour, v, t.hour + 1) for t, v in zip(starts, VALUES, strict=True)]
    return "\n".join([header, *rows]) + "\n"


def by_day(labels, before=""):
    days = [[f"2024-06-{13 + n}", *map(str, VALUES[24 * n : 24 * n + 24])] for n in range(2)]
    return "\n".join(before + ",".join(row) for row in [["Date", *labels], *days])


def workbook(*sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def old_workbook():
    book, saved = xlwt.Workbook(), io.BytesIO()
    sheet, style = book.add_sheet("data"), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm")
    for row, (stamp, value) in enumerate([("Time", COLUMN), *PAIRS]):
        sheet.write(row, 0, stamp, style)
        sheet.write(row, 1, value)
    book.save(saved)
    return saved.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, column=COLUMN, **keys):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, column, **keys)

    return read


def assert_right(series, zone="UTC"):
    assert series.index.tolist() == TIMES.tz_localize(zone).tolist()
    assert series.tolist() == pytest.approx(VALUES, rel=1e-12)


CLEAN = table()
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
PAIRS = list(zip(TIMES.to_pydatetime(), VALUES, strict=True))
FRAME = pd.DataFrame({COLUMN: VALUES}, TIMES)
SAME = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Zählerstände\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "    "),
    "spaces": table("{0:%Y-%m-%d %H:%M} {2}", 'Date Time "Load [kW]"'),
    "separator line": "sep=;\n" + GERMAN,
    "tabs as padding": CLEAN.replace(",", "\t,"),
    "whole lines quoted": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "kept as text": table('="{0:%Y-%m-%d %H:%M}",\'{2}'),
    "decimal comma": GERMAN,
    "thousands point": GERMAN.replace(";1", ";1."),
    "thousands space": GERMAN.replace(";1", ";1\u202f"),
    "thousands apostrophe": CLEAN.replace(",1", ",1'"),
    "thousands comma": table('{0},"{2:,}"'),
    "exponents": table("{0},{2:.5E}"),
    "unit in cells": table("{0},{2} kW", "Time,Load [kW]"),
    "title and footer": "Export\nFrom,2024-06-13\n\n" + CLEAN + "\nTotal,29904\nPage 1 of 1\n",
    "title with the column's name": "Series,Load [kW]\nRating,5\n" + CLEAN,
    "total without a label": CLEAN + ",29904\n",
    "daily totals": CLEAN.replace("2024-06-14 00", "Sum 13.06.2024,29000\n2024-06-14 00"),
    "comments and blanks": CLEAN.replace("\n", "\n,\n# note, 2, 3\n", 3),
    "header as a comment": "# " + CLEAN,
    "two exports in one": CLEAN + CLEAN,
    "columns swapped halfway": "\n".join([HEADER, *ROWS[:24], "Load [kW],Time"])
    + "".join(f"\n{value},{stamp}" for stamp, value in PAIRS[24:]),
    "header case and spaces": CLEAN.replace(COLUMN, " load  [KW] "),
    "header on two lines": CLEAN.replace(COLUMN, '"Load\n[kW]"'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "a remark beside": CLEAN.replace(ROWS[3], ROWS[3] + ",,check this"),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "shuffled": "\n".join([HEADER, *np.random.default_rng(0).permutation(ROWS)]),
    "day first": table("{0:%d/%m/%Y %H:%M},{2}"),
    "month first": table("{0:%m/%d/%Y %I:%M:%S %p},{2}"),
    "short year": table("{0.month}/{0.day}/{0:%y} {0.hour}:00,{2}"),
    "short year first": table("{0:%y-%m-%d %H:%M},{2}"),
    "month names": table('"{0:%a, %b %d, %Y %I %p}",{2}'),
    "short month names": table("{0:%d-%b-%y %H:%M},{2}"),
    "french": table("{0:%d} juin {0:%Y %Hh%M},{2}"),
    "chinese": table("{0.year}年{0.month}月{0.day}日 {0:%H:%M},{2}").encode("gbk"),
    "digits only": table("{0:%Y%m%d%H%M},{2}"),
    "digits and a colon": table("{0:%Y%m%d:%H%M},{2}"),
    "time first": table("{0:%H:%M %d.%m.%Y},{2}"),
    "midnight as a date": CLEAN.replace(" 00:00", ""),
    "a spreadsheet's rounding": CLEAN.replace("03:00", "02:59:59.999"),
    "offset": table("{0:%Y-%m-%dT%H:%M:%S}.000+02:00,{2}", shift_hours=2),
    "zone's name": table("{0:%Y-%m-%d %H:%M} CEST,{2}", shift_hours=2),
    "zone in the header": table(header="Time (UTC+10),Load [kW]", shift_hours=10),
    "seconds since 1970": HEADER
    + "".join(f"\n{t.timestamp():.0f},{v}" for t, v in FRAME[COLUMN].items()),
    "a spreadsheet's days": HEADER
    + "".join(f"\n{45456 + n / 24:.5f},{v}" for n, v in enumerate(VALUES)),
    "date and time apart": table("{0:%d.%m.%Y,%H:%M},{2}", "Date,Time,Load [kW]"),
    "date on its first row": table("{0:%d.%m.%Y,%H:%M},{2}", "Date,Time,Load [kW]")
    .replace("13.06.2024", "")
    .replace(",00:00", "13.06.2024,00:00", 1),
    "five columns": table("{0:%Y,%m,%d,%H,%M},{2}", "Year,Month,Day,Hour,Minute,Load [kW]"),
    "hours from 1": table("{0:%Y-%m-%d},{3},{2}", "Date,Hour,Load [kW]"),
    "hours from 0": table("{0:%Y-%m-%d},{0.hour},{2}", "Date,Hour,Load [kW]"),
    "time as a number": table("{0:%Y%m%d},{0.hour}00,{2}", "Date,Time,Load [kW]"),
    "ends to 24:00": table("{0:%Y-%m-%d},{3}:00,{2}", "Date,Time,Load [kW]"),
    "ends to 00:00": table("{0:%Y-%m-%d},{1:%H:%M},{2}", "Date,Time,Load [kW]"),
    "ends by the header": table("{1},{2}", "Interval End,Load [kW]"),
    "intervals": table("{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M},{2}"),
    "intervals of the day": table("{0:%Y-%m-%d %H:%M}-{1:%H:%M},{2}"),
    "intervals of hours": table("{0:%d-%m-%Y},{0:%H} - {1:%H},{2}", ",Hours,Load [kW]"),
    "end before start": table("{1},{0},{2}", "To,From,Load [kW]"),
    "two unnamed stamps": table("{0},{1},{2}", "a,b,Load [kW]"),
    "start and end times": table(
        "{0:%Y-%m-%d,%H:%M,%H}:59,{2}", "DATE,START TIME,END TIME,Load [kW]"
    ),
    "local beside utc": table("{1},{0},{2}", "local,utc,Load [kW]"),
    "time of the download": table("2024-07-01 09:13,{0},{2}", "Created,Time,Load [kW]"),
    "a row a day by starts": by_day(f"{hour:02}:00" for hour in range(24)),
    "a row a day by ends": by_day(f"{(hour + 1) % 24}:00" for hour in range(24)),
    "a row a day by numbers": by_day((f"H{hour + 1}" for hour in range(24)), "meter 7,"),
    "a row a day with no header": by_day([]).partition("\n")[2],
    "a row a day with flags": "Date,"
    + ",".join(f"HH{n} kW,HH{n} flag" for n in range(1, 25))
    + by_day([])[4:].replace(".5", ".5,ok"),
    "zone in a column": table("{0},CEST,{2}", "Time,Time zone,Load [kW]", shift_hours=2),
    "zone under the header": table(header="Time,Load [kW]\nAsia/Tokyo,", shift_hours=9),
    "zone with a minus sign": table(header="Time (UTC\u22125),Load [kW]", shift_hours=-5),
    "am and pm apart": table("{0:%F,%I:%M,%p},{2}", "Date,Time,,Load [kW]"),
    "ends on the last minute": table("{0:%F %H}:59,{2}", "Eindtijd,Load [kW]"),
    "a tariff's period": table("{0:%F},{3},P3,{2}", "Fecha,Hora,Periodo tarifario,Load [kW]"),
    "time as a share of the day": "Date,Time,Load [kW]"
    + "".join(f"\n{t:%F},{t.hour / 24:.6f},{v}" for t, v in PAIRS),
    "xlsx": workbook([["Export"], [], ["Time", COLUMN], *PAIRS]),
    "xlsx with times apart": workbook(
        [["Date", "Time", COLUMN], *([t.date(), time(t.hour), v] for t, v in PAIRS)]
    ),
    "xlsx of text": workbook([line.split(";") for line in GERMAN.splitlines()]),
    "a sheet a day": workbook([["Time", COLUMN], *PAIRS[:24]], [["Time", COLUMN], *PAIRS[24:]]),
    "xls": old_workbook(),
    "parquet": FRAME.to_parquet(),
    "parquet with a zone": FRAME.tz_localize("UTC").tz_convert("Asia/Tokyo").to_parquet(),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_however_it_was_saved(read, content):
    assert_right(read(content))


@pytest.mark.parametrize(
    ("title", "encoding"),
    [
        ("有功功率\uff08kW\uff09", "gbk"),
        ("需要電力(kW)", "cp932"),
        ("Мощность [kW]", "cp1251"),
        ("Obciążenie [kW]", "cp1250"),
        ("Zähler [kW]", "mac_roman"),
        ("Zähler [kW]", "cp850"),
    ],
)
def test_the_column_tells_the_code_page(read, title, encoding):
    assert_right(read(CLEAN.replace(COLUMN, title).encode(encoding), title))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME[COLUMN],
        FRAME.reset_index(),
        FRAME.astype(str),
        FRAME.to_period(),
        FRAME.astype("Sparse[float]"),
    ],
)
def test_a_dataframe(frame):
    assert_right(read_series(frame, COLUMN, timezone="Asia/Kolkata"), "Asia/Kolkata")


LONG = table("{0},A,7\n{0},B,{2}", "Time,Meter,Load [kW]")
DOUBTFUL_DATES = CLEAN.replace("2024-06-13", "02/06/2024").replace("2024-06-14", "03/06/2024")
DOUBTFUL_MARK = GERMAN.replace(",5", "").replace(";1", ";1.")
REFUSED = {
    "day or month": (DOUBTFUL_DATES, "line 2.*dayfirst"),
    "decimal or thousands": (DOUBTFUL_MARK, "line 2.*decimal"),
    "two decimal marks": (GERMAN.replace("1241,5", "0.125", 1), "line 3.*like the others"),
    "bare decimal comma": (CLEAN.replace(".", ","), "line 2: 3 cells under 2 headers"),
    "text": (CLEAN.replace("1237.5", "12x"), "line 4: '12x' is not a number"),
    "infinity": (CLEAN.replace("1237.5", "inf"), "line 4: 'inf' is infinite"),
    "overflow": (CLEAN.replace("1237.5", "1e999"), "line 4.*too large"),
    "code for no data": (CLEAN.replace("1237.5", "-9999"), "line 4.*no data"),
    "clash": (CLEAN + "2024-06-13 03:00,7\n", "line 5 and .*line 50 have the same stamp"),
    "several series": (LONG, 'where = { "Meter" = "A" }'),
    "several sheets": (
        workbook([["t", COLUMN], *PAIRS], [["t", COLUMN], (PAIRS[0][0], 1)]),
        "sheet = 'Sheet1'",
    ),
    "uneven": (CLEAN.replace("13 03:00", "13 03:20"), "line 5.*spacing of 60 minutes"),
    "no such date": (CLEAN.replace("06-13 03", "06-31 03"), "line 5.*not a possible date"),
    "no such time": (CLEAN.replace("13 03:00", "13 03:60"), "line 5.*no possible time"),
    "broken stamp": (CLEAN.replace("13 03:00", "13 0x:00"), "line 5.*not a stamp"),
    "stray year": (CLEAN.replace("2024-06-13 03", "1924-06-13 03"), "50 years.*line 5"),
    "some offsets": (CLEAN.replace("13 03:00", "13 03:00Z"), "line 5.*offset"),
    "perhaps ends": (table("{1},{2}"), 'set stamps = "end"'),
    "zone with two meanings": (CLEAN.replace("Time", "Time (CET)"), "set timezone"),
    "two clocks": (table("{0},{1},{2}", "time,local_time,Load [kW]"), "set time_column"),
    "tables side by side": (
        table("2023-{0:%m-%d %H:%M},1,{0},{2}", "t,a,t2,Load [kW]"),
        "time_column",
    ),
    "hours from 0 or 1": ("Date,Hour,Load [kW]\n2024-06-13,7,1\n2024-06-13,8,2", "set stamps"),
    "two series in a row": (
        "Date,"
        + ",".join(f"In {n},Out {n}" for n in range(1, 25))
        + by_day([])[4:].replace(".5", ".5,0"),
        "set column to 'In' or 'Out'",
    ),
    "daily": ("Day,Load [kW]\n2024-06-13,1\n2024-06-14,2", "24 hours apart"),
    "no dates": ("n,Load [kW]\n1,2\n2,3", "no column of dates"),
    "no column": (CLEAN.replace("Load", "Loads"), r"did you mean 'Loads \[kW\]'"),
    "column as a value": (table("{0},Load [kW],{2}", "Time,What,Value"), "where = "),
    "column twice": (CLEAN.replace("Time", "Time,Load [kW]"), "2 columns"),
    "no header": ("\n".join(ROWS), "no header"),
    "no rows": (HEADER, "no values"),
    "open quote": (CLEAN.replace(",1237.5", ',"1237.5', 1), "line 4.*quote"),
    "empty": ("", "holds no table"),
    "cut workbook": (workbook(PAIRS)[:2000], "cannot be opened as a spreadsheet"),
    "cut parquet": (FRAME.to_parquet()[:500], "not a whole Parquet"),
    "archive": (b"Rar!\x1a", "unpack"),
    "tar": (bytes(257) + b"ustar", "unpack"),
    "half a gzip": (b"\x1f\x8b\x08", "cut short"),
    "web page": ("<!DOCTYPE html>", "HTML"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_file_that_cannot_be_trusted_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_named_keys_settle_the_doubts(read):
    assert f"{read(DOUBTFUL_DATES, dayfirst=True).index[0]:%F}" == "2024-06-02"
    with pytest.warns(DataWarning, match="gaps of over an hour"):
        assert f"{read(DOUBTFUL_DATES, dayfirst=False).index[0]:%F}" == "2024-02-06"
    assert read(DOUBTFUL_MARK, decimal=",").iloc[0] == 1234
    assert read(DOUBTFUL_MARK, decimal=".").iloc[0] == 1.234
    assert_right(read(LONG, where={"meter": "b"}))
    assert_right(read(LONG.replace(",B,", ",C,", 5), where={"Meter": ["B", "C"]}))
    assert_right(read(REFUSED["two series in a row"][0], "In", unit="kW"))
    assert read(CLEAN.replace("1234.5", ""), blank="zero").tolist().count(0) == 5
    assert_right(read(SAME["local beside utc"], timezone="Asia/Tokyo"))
    assert_right(read(REFUSED["several sheets"][0], sheet="Sheet1"))
    assert_right(read(REFUSED["perhaps ends"][0], stamps="end"))
    assert_right(read(REFUSED["two clocks"][0], time_column="time"))
    assert_right(read(REFUSED["zone with two meanings"][0], timezone="UTC+1"), "Etc/GMT-1")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"where": {"Meter": "C"}}, "no row.*choose from 'A', 'B'"),
        ({"where": "Meter == 'B'"}, "where: must give a value for each header"),
        ({"stamps": "middle"}, "stamps: must be 'start' or 'end'"),
        ({"timezone": "Berlin"}, "unknown time zone"),
        ({"unit": "kVA", "where": {"Meter": "A"}}, "cannot read 'kVA'"),
    ],
)
def test_a_wrong_key_names_its_cure(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(LONG, **keys)


def test_dates_that_a_spreadsheet_half_swapped_are_refused(read):
    times = pd.date_range("2024-06-11", periods=96, freq="h")
    cells = [t.replace(month=t.day, day=6) if t.day < 13 else f"{t:%d/%m/%Y %H:%M}" for t in times]
    with pytest.raises(InputError, match="swapped days and months"):
        read(workbook([["Time", COLUMN], *([cell, 1] for cell in cells)]))


@pytest.mark.parametrize(
    ("header", "cell", "unit", "expected"),
    [
        ("Load (MW)", "2", None, 2000),
        ("load_w", "2", None, 0.002),
        ("Load/kW", "2", None, 2),
        ("Load [k W]", "2", None, 2),
        ("load_m_w", "2", None, 2000),
        ("10 kW array in MWh", "2", None, 8000),
        ("Use [kWh] total", "2", None, 8),
        ("Use [MWh/h]", "2", None, 2000),
        ("Load", "2", "kW", 2),
        ("Load", "2 Wh", None, 0.008),
        ("Price [€/MWh]", "-30 €", None, -0.03),
        ("Price (ct/kWh)", "30", None, 0.3),
        ("Pris [öre/kWh]", "\u221230", None, -0.3),
        ("price_eur_per_kwh", "EUR 30", None, 30),
        ("price_eur_mwh", "30", None, 0.03),
        ("MW", "($30.00)", "USD/MWh", -0.03),
        ("RRP", "30", None, "names no unit"),
        ("Heat [MJ]", "0.9", None, 1),
        ("Load (x1000 kW)", "30", None, "names no unit"),
        ("Building W", "30", None, "names no unit"),
        ("Price [gr/kWh]", "30", None, "names no unit"),
    ],
)
def test_units(read, header, cell, unit, expected):
    content = f"t,{header}\n2024-06-13 00:00,{cell}\n2024-06-13 00:15,{cell}"
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read(content, header)
    else:
        assert read(content, header, unit=unit).tolist() == pytest.approx([expected] * 2)


@pytest.mark.parametrize(
    "content",
    [
        table(header="Time,P\n,[kW]"),
        table("{0},{2},kW", "Time,P,Unit"),
        table(header="Time,P") + "\nP: Power of the site (kW)",
        table(header="Time,P (kW)"),
    ],
)
def test_a_unit_beside_the_header(read, content):
    assert_right(read(content, "P"))


def test_keys_that_contradict_the_file_are_reported(read):
    with pytest.warns(DataWarning, match="read in W, against its header"):
        assert read(CLEAN, unit="W").iloc[0] == pytest.approx(1.2345)
    with pytest.warns(DataWarning, match="though the file says UTC"):
        assert_right(read(CLEAN.replace("Time", "UTC"), timezone="Asia/Tokyo"), "Asia/Tokyo")
    with pytest.warns(DataWarning, match="line 4: 1e.09 is far beyond"):
        read(CLEAN.replace("1237.5", "1e9", 1))


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("FILE_BYTES", CLEAN),
        ("ROWS", CLEAN),
        ("CELLS", CLEAN),
        ("CELLS", SAME["xlsx"]),
        ("ROWS", SAME["parquet"]),
    ],
    ids=range(5),
)
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 40)
    with pytest.raises(InputError, match="the limit is 40"):
        read(content)
