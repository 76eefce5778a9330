"""`forecast = "history"`, and days that are held out by time."""

import datetime
import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, battery, make, site

import microgym
from microgym.data.series.dataset import load_dataset
from microgym.data.series.history_forecast import from_history

SPLITS = {
    "train": ["2024-02-02", "2024-03-20"],
    "validation": ["2024-03-21", "2024-03-27"],
    "test": [datetime.date(2024, 3, 30), datetime.date(2024, 4, 30)],
}


def measurements(n_days=98, zone="Europe/Berlin"):
    """Office hours, a weekend dip, spells of weather and noise, over a change of the clocks."""
    times = pd.date_range("2024-02-01", periods=48 * n_days, freq="30min", tz=zone)
    rng = np.random.default_rng(0)
    usual = 20 + 30 * ((times.hour >= 8) & (times.hour < 18) & (times.day_of_week < 5))
    sun = np.sin(np.pi * (times.tz_convert("UTC").hour - 5) / 12).to_numpy().clip(0)
    table = {
        "usual": usual,
        "load": usual * rng.lognormal(0, 0.15, len(times)),
        "sun": 40 * sun * rng.uniform(0.3, 1, n_days).repeat(48),
        "price": usual / 200 + rng.normal(0, 0.05, len(times)),
    }
    return pd.DataFrame(table, times)


def scenario_of(table, forecast="history", **top):
    keys = site(sun=0, battery=[battery()], top={"timezone": "Europe/Berlin", **top})
    for name, unit in {"load": "kW", "sun": "kW", "price": "EUR/kWh"}.items():
        keys["series"][name] = {"file": table, "column": name, "unit": unit, "forecast": forecast}
    return keys


def dataset_of(*arguments, **top):
    return load_dataset(microgym.load_scenario(scenario_of(*arguments, **top)))


def test_it_learns_the_working_week_by_the_clock_and_beats_persistence():
    table = measurements()
    history, persistence = (dataset_of(table, e, splits=SPLITS) for e in ("history", "persistence"))
    steps = np.add.outer(history.day_start[history.splits["test"]], range(288)).ravel()
    errors = [abs(e.centre - e.actual)[steps].mean(axis=0) for e in (history, persistence)]
    assert (errors[0] < 0.95 * errors[1]).all()
    usual = table["usual"].reindex(history.steps[steps], method="ffill")
    assert abs(history.centre[steps, 2] - usual).mean() < 0.07 * usual.mean()


@pytest.mark.parametrize("role", ["load", "renewable", "price"])
@pytest.mark.parametrize("hour", [5, 24 * 30 + 7, 24 * 58 + 20, 24 * 59 + 9])  # clocks change on 59
def test_a_forecast_rests_on_nothing_within_24_hours_of_it(role, hour):
    load = measurements(62)["load"].resample("5min").ffill()[: 288 * 61]
    values, changed = load.to_numpy(), load.to_numpy().copy()
    changed[12 * hour :] = 1000 - 3 * changed[12 * hour :]
    old, new = (from_history(each, load.index, role) for each in (values, changed))
    known = 12 * (hour + 24)
    np.testing.assert_array_equal(new[:known], old[:known])
    assert (new[known : known + 288] != old[known : known + 288]).any()


def test_first_days_that_hardly_differ_do_not_blow_the_forecast_up():
    steps = pd.date_range("2024-01-01", periods=288 * 8, freq="5min", tz="UTC")
    rng = np.random.default_rng(0)
    hourly_kw = np.append(1 + 1e-9 * rng.random(48), rng.uniform(1, 3, 24 * 6))
    assert np.nanmax(from_history(hourly_kw.repeat(12), steps, "load")) < 6


@pytest.mark.parametrize("top", [{"splits": SPLITS}, {}])
def test_no_view_knows_a_later_measurement(top):
    table, now = measurements(), pd.Timestamp("2024-04-20 10:00", tz="Europe/Berlin")
    changed, seen = table.copy(), []
    changed[now : now + pd.Timedelta(days=3)] *= 0.5  # all of them test days, under both splits
    for each in (table, changed):
        env = make(scenario_of(each, **top), split="all", episode_days=3).unwrapped
        env.reset(seed=0, options={"day": "2024-04-19"})
        views = []
        for step in range(288 + 122):
            if step in (0, 200, 288, 288 + 119, 288 + 121):
                view = env.view()
                parts = view.forecast, view.day_ahead, *view.interval(), view.sample(2)
                views.append(np.hstack([np.ravel(v) for p in parts for v in vars(p).values()]))
            env.step(env.encode({}))
        seen.append(views)
    assert [np.array_equal(*pair) for pair in zip(*seen, strict=True)] == [True] * 4 + [False]


@pytest.mark.parametrize(("hidden", "blind"), [("test", "validation"), ("validation", "train")])
def test_dealt_days_are_forecast_without_those_held_out_from_them(hidden, blind):
    table = measurements(zone="UTC")
    old = dataset_of(table, timezone="UTC")
    is_hidden = table.index.strftime("%Y-%m-%d").isin(np.array(old.dates)[old.splits[hidden]])
    new = dataset_of(table.mul(1 + is_hidden, axis=0), timezone="UTC")
    for split, is_same in {"train": True, blind: True, hidden: False}.items():
        steps = np.add.outer(old.day_start[old.splits[split]], range(288))
        assert np.array_equal(new.centre[steps], old.centre[steps]) == is_same


def test_intervals_widen_when_errors_grow_after_the_training_days():
    table = measurements()
    table.loc["2024-03-21":, "load"] = table["usual"] * (table["load"] / table["usual"]) ** 1.8
    env, hits = make(scenario_of(table, splits=SPLITS), split="test").unwrapped, []
    for day in env.dates[10:]:
        env.reset(seed=0, options={"day": day})
        low, high = (each.load_kw[0, ::6] for each in env.view().interval(0.9))
        hits.append(table["load"][day].between(low, high).mean())
    assert 0.85 < np.mean(hits) < 0.95  # the training days' intervals would cover about 0.65


def test_splits_include_both_dates_and_hide_later_splits():
    scenario = scenario_of(measurements(), splits=SPLITS, episode_days=7)
    dates = {name: make(scenario, split=name, episode_days=1).unwrapped.dates for name in SPLITS}
    assert {name: [own[0], own[-1]] for name, own in dates.items()} == {
        name: list(map(str, ends)) for name, ends in SPLITS.items()
    }
    assert make(scenario, split="validation").unwrapped.dates == ["2024-03-21"]
    env = make(scenario, split="all").unwrapped
    env.reset(options={"day": "2024-05-01"})  # in no split, and after them all
    assert (env.view().n_steps, np.isnan(env.view().history(60).load_kw).any()) == (7 * 288, False)
    scores = microgym.evaluate(scenario, ["idle"], split="validation")
    assert scores[["days", "episode_days"]].to_numpy().tolist() == [[7, 7]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"test": ["2024-03-27", "2024-04-30"]}, "test must start after 2024-03-27"),
        ({"test": ["2024-04-30", "2024-04-01"]}, "test: ends on 2024-04-01, before it starts"),
        ({"test": ["01.04.2024", "30.04.2024"]}, "test: must be a first and a last date"),
        ({"test": "2024-04-01"}, "test: must be a first and a last date"),
        ({"test": ["2025-04-01", "2025-04-30"]}, "choose dates from 2024-02-02 to 2024-05-08"),
        ({"tests": SPLITS["test"]}, "did you mean 'test'"),
    ],
)
def test_faulty_splits_are_refused(change, message):
    with pytest.raises(microgym.InputError, match=message):
        make(scenario_of(measurements(), splits=SPLITS | change))


@pytest.mark.parametrize(
    ("forecast", "uncertainty", "is_said"),
    [("generated", "data", True), ("history", "data", False), ("generated", "none", False)],
)
def test_reports_say_when_forecasts_are_generated(tmp_path, forecast, uncertainty, is_said):
    scenario = scenario_of(measurements(8), forecast)
    scores = microgym.evaluate(scenario, ["idle"], uncertainty=uncertainty, out=tmp_path)
    assert scores["generated_forecasts"].tolist() == [is_said]
    for name in ("leaderboard.md", "leaderboard.tex", "index.html"):
        assert ("actuals plus simulated errors" in (tmp_path / name).read_text("utf-8")) == is_said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::microgym.DataWarning")
def test_on_real_series_it_beats_persistence_and_its_intervals_cover(measured):
    script = runpy.run_path(str(ROOT / "scripts" / "measure_forecasts.py"))
    for case in script["cases"](measured):
        errors = script["errors"](case, "test")
        assert errors["history_rmse"] < errors["persistence_rmse"], case.name
        assert all(85 <= each <= 95 for each in script["coverage"](case, "test").values())
