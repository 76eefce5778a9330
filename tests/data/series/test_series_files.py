"""Series from files in a scenario: their days, resolution, gaps, scale and forecasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import by_hour, edit, first_view, make, site, write_series
from hypothesis import given, settings
from hypothesis import strategies as st

import microgym
from microgym import InputError
from microgym.data.errors import DataWarning
from microgym.data.series.dataset import load_dataset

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


@pytest.mark.parametrize(
    ("header", "outcome"),
    [
        ("Price [€/MWh]", 0.03),
        ("Price [USD/MWh]", "prices are in USD"),
        ("Demand [MW]", "price series cannot be in MW"),
    ],
)
def test_a_price_must_suit_the_scenario(tmp_path, header, outcome):
    write_series(tmp_path / "price.csv", minutes=60, **{header: [30] * 24})
    scenario = site()
    scenario["series"]["price"] = {"file": tmp_path / "price.csv", "column": header}
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            make(scenario)
    else:
        assert microgym.rollout(make(scenario), "idle").cost == pytest.approx(50 * 24 * outcome)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1237.5", "-300"), "line 5.*03:00.*cannot be negative"),
        (CLEAN.replace(ROWS[-1], ""), "no day in UTC is covered"),
        (CLEAN.replace("1237.5", "12x"), "line 5: '12x' is not a number"),
    ],
)
def test_a_files_fault_is_reported_under_its_series(tmp_path, content, message):
    with pytest.raises(InputError, match=f"series.*{message}"):
        env_for(tmp_path, content)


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
        with pytest.warns(microgym.DataWarning, match="have the same values"):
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


def test_a_zone_in_the_header_goes_before_the_scenarios(tmp_path):
    write_series(tmp_path / "load.csv", minutes=60, kW=range(48))
    edit(tmp_path / "load.csv", "time", "Time (UTC)")
    env = env_for(tmp_path, column="kW", top={"timezone": "Europe/Berlin"})
    assert load_kw(env, "2024-01-02")[0] == 23


def test_a_dataframe_stands_for_a_file():
    table = pd.DataFrame({"kW": VALUES}, pd.date_range("2024-06-13", periods=24, freq="h"))
    scenario = site(grid={"import_kw": 1e9})
    scenario["series"]["load"] = {"file": table, "column": "kW"}
    loaded = microgym.load_scenario(scenario)
    table.iloc[0] = 7
    assert loaded == pickle.loads(pickle.dumps(loaded)) != microgym.load_scenario(scenario)
    assert [load_kw(make(each))[0] for each in (loaded.model_dump(), scenario)] == [1234.5, 7]


def test_a_typical_year_fits_any_dates_and_sunlight_is_per_unit(tmp_path):
    rows = [
        f"{day:%m,%d},{hour},{10 * day.day + hour}"
        for day in pd.date_range("2001", "2001-12-31")
        for hour in range(24)
    ]
    (tmp_path / "sun.csv").write_text("\n".join(["Month,Day,Hour,GHI (W/m2)", *rows]))
    write_series(tmp_path / "load.csv", "2025-07-04", 60, kW=[100] * 24)
    scenario = site(sun=0, top={"folder": tmp_path, "timezone": "Europe/Berlin"})
    scenario["series"] = {"sun": {"file": "sun.csv", "column": "GHI"}, "price": by_hour(0.1)}
    scenario["series"]["load"] = {"file": "load.csv", "column": "kW"}
    with pytest.raises(InputError, match="rated_kw: missing"):
        make(scenario)
    scenario["microgrid"][0]["renewable"][0]["rated_kw"] = 50
    steps = microgym.rollout(make(scenario), "idle", "2025-07-04").steps
    # Noon in summer is 11:00 in the file's standard time.
    assert steps["roof.kw"].iloc[144] == pytest.approx(50 * (40 + 11) / 1000)


def test_persistence_forecasts_from_earlier_days_and_keeps_test_days_from_training(tmp_path):
    days = np.arange(1, 15)[:, None] * 100 + np.arange(24)
    write_series(tmp_path / "load.csv", minutes=60, kW=days.ravel())
    env = env_for(tmp_path, column="kW", forecast="persistence")
    assert env.unwrapped.dates[0] == "2024-01-02"
    # Days 6 and 7 are held out, so day 8 is forecast from day 5.
    for day, source in ((2, 1), (5, 4), (6, 5), (7, 6), (8, 5), (9, 8)):
        forecast_kw = first_view(env, f"2024-01-{day:02}").day_ahead.load_kw[0]
        assert forecast_kw.tolist() == np.repeat(days[source - 1], 12).tolist()


def test_persistence_shows_nothing_of_the_present_hour_in_a_long_episode(tmp_path):
    views = []
    for later_kw in (0, 50):
        values = np.random.default_rng(0).uniform(50, 100, 288 * 3)
        values[288 + 123 :] += later_kw
        write_series(tmp_path / "load.csv", kW=values)
        scenario = env_for(tmp_path, column="kW", forecast="persistence").unwrapped.scenario
        env = make(scenario, split="all", episode_days=2)
        env.reset(seed=0)
        for _ in range(123):
            env.step(np.zeros(env.action_space.shape))
        views.append(env.unwrapped.view())
    assert views[0].forecast.load_kw.tolist() == views[1].forecast.load_kw.tolist()


@pytest.mark.parametrize(("role", "keys"), [("load", {"forecast": "persistence"}), ("price", {})])
@pytest.mark.parametrize("first", ["2024-03-05", "2024-10-29"])
def test_a_forecast_from_earlier_days_follows_the_clock(role, keys, first):
    stamps = pd.date_range(first, periods=24 * 12, freq="h", tz="America/New_York")
    title = "kW" if role == "load" else "EUR/kWh"
    table = pd.DataFrame({title: 0.1 + (stamps.hour == 7)}, stamps)
    scenario = site(top={"timezone": "America/New_York"})
    scenario["series"][role] = {"file": table, "column": title, **keys}
    data = load_dataset(microgym.load_scenario(scenario))
    own, steps = data.columns[role], slice(288, 288 * 11)
    assert own.centre[steps] == pytest.approx(own.actual[steps])
