"""CSV series as people save them: the right values, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import make, site, write_series
from hypothesis import given, settings
from hypothesis import strategies as st

import microgym
from microgym import InputError
from microgym.data.errors import DataWarning

VALUES = [1234.5 + hour for hour in range(24)]
ROWS = [f"2024-06-13 {hour:02}:00,{value}" for hour, value in enumerate(VALUES)]
CLEAN = "\n".join(["Time,Load [kW]", *ROWS]) + "\n"


def env_for(folder, content=None, top=(), **keys):
    if content is not None:
        (folder / "load.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
    scenario = site(grid={"import_kw": 1e9}, top={"folder": folder, **dict(top)})
    scenario["series"]["load"] = {"file": "load.csv", "column": "Load [kW]", **keys}
    return make(scenario, split="all")


def load_kw(env, day=None):
    return -microgym.rollout(env, "idle", day or env.unwrapped.dates[0]).steps["hall.kw"].to_numpy()


def restamped(pattern, shift_hours=0):
    times = pd.date_range("2024-06-13", periods=24, freq="h") + pd.Timedelta(hours=shift_hours)
    return "Time,Load [kW]\n" + "".join(
        f"{time:{pattern}},{value}\n" for time, value in zip(times, VALUES, strict=True)
    )


GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Zählerstände\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal comma": GERMAN,
    "thousands point": GERMAN.replace(";1", ";1."),
    "thousands comma": CLEAN.replace(",1", ',"1,').replace(".5", '.5"'),
    "title and footer": "Meter export\n\n" + CLEAN + "\nTotal,29904\n",
    "comments and blanks": CLEAN.replace("\n", "\n,\n# note\n", 3),
    "two exports in one": CLEAN + CLEAN,
    "header case and spaces": CLEAN.replace("Load [kW]", " load  [KW] "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "newest first": "\n".join(["Time,Load [kW]", *ROWS[::-1]]),
    "day first": restamped("%d/%m/%Y %H:%M"),
    "month first": restamped("%m/%d/%Y %I:%M:%S %p"),
    "offset": restamped("%Y-%m-%dT%H:%M:%S+02:00", 2),
    "date and time apart": restamped("%d.%m.%Y,%H:%M").replace("Time", "Date,Time"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_however_it_was_saved(tmp_path, content):
    env = env_for(tmp_path, content)
    assert env.unwrapped.dates == ["2024-06-13"]
    assert load_kw(env).tolist() == np.repeat(VALUES, 12).tolist()


DOUBTFUL_DATES = restamped("02/06/%Y %H:%M")
DOUBTFUL_MARK = GERMAN.replace(",5", "").replace(";1", ";1.")
REFUSED = {
    "day or month": (DOUBTFUL_DATES, "line 2.*dayfirst"),
    "decimal or thousands": (DOUBTFUL_MARK, "line 2.*decimal"),
    "bare decimal comma": (CLEAN.replace(".", ","), "line 2: 3 cells under 2 headers"),
    "text": (CLEAN.replace("1237.5", "12x"), "line 5: '12x' is not a number"),
    "infinity": (CLEAN.replace("1237.5", "inf"), "line 5"),
    "negative": (CLEAN.replace("1237.5", "-999"), "03:00.*cannot be negative"),
    "clash": (CLEAN + "2024-06-13 03:00,7\n", "line 5 and .*line 26 have the same stamp"),
    "uneven": (CLEAN.replace("03:00", "03:20"), "line 5.*spacing of 60 minutes"),
    "no such date": (CLEAN.replace("06-13 03", "06-31 03"), "line 5.*not a possible date"),
    "short year": (restamped("%d/%m/%y %H:%M"), "four-digit year"),
    "no column": (CLEAN.replace("Load", "Loads"), r"did you mean 'Loads \[kW\]'"),
    "column twice": (CLEAN.replace("Time", "Time,Load [kW]"), "2 columns"),
    "part of a day": (CLEAN.replace(ROWS[-1], ""), "no day in UTC is covered"),
    "ends": (CLEAN.replace("Time", "Interval End"), "set stamps"),
    "empty": ("", "holds no table"),
    "workbook": (b"PK\x03\x04...", "spreadsheet"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=f"series.*{message}"):
        env_for(tmp_path, content)


def test_the_named_keys_settle_the_doubts(tmp_path):
    assert env_for(tmp_path, DOUBTFUL_DATES, dayfirst=True).unwrapped.dates == ["2024-06-02"]
    assert env_for(tmp_path, DOUBTFUL_DATES, dayfirst=False).unwrapped.dates == ["2024-02-06"]
    assert load_kw(env_for(tmp_path, DOUBTFUL_MARK, decimal=","))[0] == 1234
    assert load_kw(env_for(tmp_path, DOUBTFUL_MARK, decimal="."))[0] == 1.234


@pytest.mark.parametrize(
    ("header", "unit", "expected_kw"),
    [
        ("Load (MW)", None, 2000),
        ("load_w", None, 0.002),
        ("Use [kWh]", None, 8),
        ("Load", "kW", 2),
    ],
)
def test_units(tmp_path, header, unit, expected_kw):
    write_series(tmp_path / "load.csv", minutes=15, **{header: [2] * 96})
    assert load_kw(env_for(tmp_path, column=header, unit=unit)) == pytest.approx(expected_kw)


@pytest.mark.parametrize(
    ("header", "outcome"),
    [
        ("Price [€/MWh]", 0.03),
        ("Price (ct/kWh)", 0.3),
        ("price_eur_per_kwh", 30),
        ("RRP", "names no unit"),
        ("Price [öre/kWh]", "names no unit"),
        ("Price [USD/MWh]", "prices are in USD"),
        ("Demand [MW]", "price series cannot be in MW"),
    ],
)
def test_price_units(tmp_path, header, outcome):
    write_series(tmp_path / "price.csv", minutes=60, **{header: [30] * 24})
    scenario = site()
    scenario["series"]["price"] = {"file": str(tmp_path / "price.csv"), "column": header}
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            make(scenario)
    else:
        assert microgym.rollout(make(scenario), "idle").cost == pytest.approx(50 * 24 * outcome)


def test_monthly_files_with_end_stamps_in_another_zone(tmp_path):
    folder = tmp_path / "site [old]"
    folder.mkdir()
    write_series(folder / "a-2.csv", "2024-02-01 00:05", kW=np.arange(288, 576))
    write_series(folder / "a-1.csv", "2024-01-31 00:05", kW=np.arange(288))
    env = env_for(folder, file="a-*.csv", column="kW", stamps="end", timezone="UTC+10")
    assert env.unwrapped.dates == ["2024-01-31"]
    assert load_kw(env).tolist() == list(range(120, 408))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("start", "starts"), [("2024-03-30", [0, 24, 47]), ("2024-10-26", [0, 24, 49])]
)
def test_a_day_is_the_24_hours_after_local_midnight_when_clocks_change(
    tmp_path, start, starts, order
):
    times = pd.date_range(start, periods=starts[-1] + 24, freq="h", tz="Europe/Berlin").tz_localize(
        None
    )
    pd.DataFrame({"kW": range(len(times))}, times)[::order].to_csv(tmp_path / "load.csv")
    env = env_for(tmp_path, column="kW", top={"timezone": "Europe/Berlin"})
    for day, first in zip(env.unwrapped.dates, starts, strict=True):
        assert load_kw(env, day)[::12].tolist() == list(range(first, first + 24))


def test_a_time_that_clocks_skip_names_the_cure(tmp_path):
    write_series(tmp_path / "load.csv", "2024-03-31", 60, kW=[1] * 24)
    with pytest.raises(InputError, match=r"line 4.*fixed offset"):
        env_for(tmp_path, column="kW", timezone="Europe/Berlin")


def test_short_gaps_are_filled_and_days_with_long_ones_left_out(tmp_path):
    values = np.arange(72.0)
    values[[5, 30, 31]] = np.nan
    write_series(tmp_path / "load.csv", minutes=60, kW=values)
    with pytest.warns(DataWarning) as caught:
        env = env_for(tmp_path, column="kW")
    assert "1 missing values" in str(caught[0].message)
    assert "2024-01-02" in str(caught[1].message)
    assert env.unwrapped.dates == ["2024-01-01", "2024-01-03"]
    assert load_kw(env)[48:84:12].tolist() == [4, 4, 6]


@settings(deadline=None, max_examples=15, derandomize=True, database=None)
@given(minutes=st.sampled_from([1, 2, 3, 5, 10, 12, 15, 30, 60, 240]), seed=st.integers(0, 99))
def test_any_resolution_keeps_its_energy(tmp_path_factory, minutes, seed):
    folder = tmp_path_factory.mktemp("series")
    values = np.random.default_rng(seed).uniform(0, 100, 1440 // minutes)
    write_series(folder / "load.csv", minutes=minutes, kW=values)
    by_minute = np.repeat(values, minutes)
    assert load_kw(env_for(folder, column="kW")) == pytest.approx(
        by_minute.reshape(-1, 5).mean(axis=1)
    )


def test_scaling_to_a_peak_and_to_a_rating(tmp_path):
    write_series(tmp_path / "data.csv", minutes=60, kW=np.linspace(0, 8, 24))
    scenario = site(sun=0, hall={"peak_kw": 40})
    scenario["microgrid"][0]["renewable"][0]["rated_kw"] = 50
    source = {"file": str(tmp_path / "data.csv"), "column": "kW"}
    for capacity_kw, top_kw in ((None, 50), (10, 40)):
        scenario["series"] |= {"load": source, "sun": source | {"capacity_kw": capacity_kw}}
        steps = microgym.rollout(make(scenario), "idle").steps
        assert (steps["hall.kw"].min(), steps["roof.kw"].max()) == pytest.approx((-40, top_kw))


def test_an_edited_file_is_read_again(tmp_path):
    assert load_kw(env_for(tmp_path, CLEAN))[0] == 1234.5
    assert load_kw(env_for(tmp_path, CLEAN.replace("1234.5", "1234.6")))[0] == 1234.6


def test_different_years_are_combined_only_on_request(tmp_path):
    write_series(tmp_path / "price.csv", "2025-02-28", 60, price=[0.1] * 48)
    scenario = site(hall={"peak_kw": 100})
    scenario["series"]["load"] = {"rts": "load/1"}
    own_year = make(scenario)
    scenario["series"]["price"] = {
        "file": str(tmp_path / "price.csv"),
        "column": "price",
        "unit": "EUR/kWh",
    }
    with pytest.raises(InputError, match='align = "day-of-year"'):
        make(scenario)
    aligned = make(scenario | {"align": "day-of-year"})
    assert load_kw(aligned, "2025-03-01") / load_kw(own_year, "2020-03-01") == pytest.approx(
        load_kw(aligned, "2025-02-28")[0] / load_kw(own_year, "2020-02-28")[0]
    )


@pytest.mark.slow
def test_the_community_at_real_market_prices(aemo):
    scenario = microgym.load_scenario("community").model_dump()
    scenario["series"]["price"] = {
        "file": str(aemo / "*.csv"),
        "column": "RRP",
        "unit": "AUD/MWh",
        "stamps": "end",
    }
    scenario |= {"timezone": "UTC+10", "align": "day-of-year"}
    env = make(scenario, split="all")
    assert len(env.unwrapped.dates) == 365
    published = pd.read_csv(aemo / "PRICE_AND_DEMAND_202506_NSW1.csv")["RRP"][:288]
    prices = microgym.rollout(env, "idle", "2025-06-01").steps["grid.buy_price"]
    assert (1000 * prices).tolist() == pytest.approx(published.tolist())
    table = microgym.evaluate(scenario, ["rule", "mpc", "oracle"], n_days=2, split="validation")
    assert table["above_bound"].min() > -1e-3
    assert table.set_index("policy")["score"]["oracle"] > 99.8


def test_a_year_that_repeats_under_longer_data_is_reported(tmp_path):
    write_series(tmp_path / "load.csv", minutes=720, kW=[1] * 800)
    with pytest.warns(DataWarning, match="repeat a training day"):
        env_for(tmp_path, column="kW", top={"align": "day-of-year"})


def test_headers_that_say_otherwise_are_not_passed_over(tmp_path):
    with pytest.warns(DataWarning, match="read in W, against its header"):
        assert load_kw(env_for(tmp_path, CLEAN, unit="W"))[0] == pytest.approx(1.2345)
    with pytest.raises(InputError, match="may not be in Europe/Berlin; set timezone"):
        env_for(tmp_path, CLEAN.replace("Time", "Time (UTC)"), top={"timezone": "Europe/Berlin"})
    with pytest.raises(InputError, match="meter's register"):
        env_for(tmp_path, CLEAN.replace("[kW]", "[kWh]"), column="Load [kWh]")
