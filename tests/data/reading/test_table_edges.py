"""Where a table ends, what the lines above it state, and days in decimal hours."""

import numpy as np
import pandas as pd
import pytest
from helpers import make, site, write_series

import microgym
from microgym.data import files

ROWS = "".join(f"2024-07-01 0{hour}:00,{hour + 1}\n" for hour in range(4))
LATER = "".join(f"2024-07-01 0{hour}:00,{hour + 1}\n" for hour in range(4, 8))


@pytest.fixture
def read(tmp_path):
    def read(text, column="Import", **keys):
        (tmp_path / "file.csv").write_text(text, "utf-8")
        return microgym.read_series(tmp_path / "file.csv", column, **keys)

    return read


@pytest.mark.parametrize(
    "between",
    ["\nTime,Export [kW]\n", "Time,Export\n", "Date,Export [kW]\n", "\nDate,Export\n", "Time,L1\n"],
)
def test_a_table_ends_at_another_header(read, between):
    assert read(f"Time,Import [kW]\n{ROWS}{between}{LATER}").tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "between",
    ["\n", "\nAfternoon\n", "Meter swapped,see notes\n", "\nTime,Import [kW]\n", "Total,10\n"],
)
def test_a_table_goes_on_after_anything_else(read, between):
    assert len(read(f"Time,Import [kW]\n{ROWS}{between}{LATER}")) == 8


def test_each_of_two_tables_is_read_alone_with_its_line_of_units(read):
    text = f"Time,Import\nlocal,kW\n{ROWS}Time,Export\nlocal,MW\n{LATER}"
    assert read(text).tolist() == [1, 2, 3, 4]
    assert read(text, "Export").tolist() == [5000, 6000, 7000, 8000]


@pytest.mark.parametrize(
    ("above", "offset_hours"),
    [
        ("Site,Time Zone,Local Time Zone\nRoof,-7,1\n", -7),
        ("Time Zone,5.5\n", 5.5),
        ("Meter,12\nUTC offset:,+02:00\n\n", 2),
        ("# timezone: Europe/Helsinki\n", 3),
        ("Time zone: (UTC-03:00) Brasilia\n", -3),
        ("Exported 2024-08-01 (UTC+9)\n", 0),
    ],
)
def test_a_zone_above_the_header_is_read(read, above, offset_hours):
    first = read(f"{above}Time,Import [kW]\n{ROWS}").index[0]
    assert first == pd.Timestamp("2024-07-01", tz="UTC") - pd.Timedelta(hours=offset_hours)


def test_a_zone_above_the_header_that_leaves_doubt_or_is_overruled_is_named(read):
    with pytest.raises(microgym.InputError, match="set timezone"):
        read(f"Time Zone,Eastern\nTime,Import [kW]\n{ROWS}")
    with pytest.warns(microgym.DataWarning, match="though the file says"):
        read(f"Time Zone,-7\nTime,Import [kW]\n{ROWS}", timezone="UTC")


def test_a_unit_above_the_header_is_read(read):
    assert read(f"# unit: MW\nTime,Import\n{ROWS}").iloc[0] == 1000


@pytest.mark.parametrize(
    ("titles", "separator"),
    [
        ([f"{at / 2:g}" for at in range(48)], ","),
        ([f"{at / 2:.1f}" for at in range(1, 49)], ","),
        ([f"{at / 4:g}".replace(".", ",") for at in range(96)], ";"),
        ([f"{at / 6:.2f}" for at in range(144)], ","),
        ([f"{at / 48:.5f}" for at in range(48)], ","),
    ],
)
def test_a_day_in_decimal_hours_keeps_every_value(read, titles, separator):
    values = 1 + np.arange(2 * len(titles)).reshape(2, -1) % 7
    rows = [["Date", *titles], ["2024-02-13", *values[0]], ["2024-02-14", *values[1]]]
    series = read("\n".join(separator.join(map(str, row)) for row in rows), unit="kW")
    assert series.tolist() == values.ravel().tolist()
    assert series.index[0] == pd.Timestamp("2024-02-13", tz="UTC")


def test_a_column_that_fits_no_interval_is_not_dropped(read):
    titles = [*map(str, range(24)), "2.5"]
    with pytest.raises(microgym.InputError, match=r"'2\.5' fits none"):
        read(",".join(["Date", *titles]) + "\n2024-02-13" + ",1" * 25, unit="kW")


def test_a_file_of_many_series_is_read_once_and_again_when_it_changes(tmp_path, monkeypatch):
    read, read_bytes, path = [], files.read_bytes, tmp_path / "homes.csv"
    monkeypatch.setattr(files, "read_bytes", lambda *at: read.append(at[0]) or read_bytes(*at))
    scenario, names = site(), [f"home{index}" for index in range(5)]
    scenario["series"] |= {name: {"file": path, "column": name, "unit": "kW"} for name in names}
    scenario["microgrid"][0]["load"] = [{"name": name, "series": name} for name in names]
    for power_kw in (1.0, 2.0):
        write_series(path, minutes=60, **dict.fromkeys(names, np.full(48, power_kw)))
        steps = microgym.rollout(make(scenario), "idle").steps
        assert (steps["grid.kw"] == 5 * power_kw).all()
    assert read == [path, path]
