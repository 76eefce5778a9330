"""Calendar months as episodes, and their bills against pandas."""

import gymnasium
import numpy as np
import pandas as pd
import pytest
from helpers import battery, fit, generator, lightened, make, site, slow

import microgym
from microgym import InputError
from microgym.leaderboard.report.tables import caption, cells

ZONE = "Europe/Berlin"
SUMMER = {"dates": ["05-16", "09-15"], "days": "weekdays"}
DEMAND = [
    SUMMER | {"from": "16:00", "to": "21:00", "value": 20},
    {"days": "weekdays", "from": "08:00", "to": "22:00", "value": 6},
    {"value": 0},
]


def metered(first="2024-01-01", last="2025-01-01"):
    times = pd.date_range(first, last, freq="15min", tz=ZONE, inclusive="left")
    return pd.Series(np.random.default_rng(0).gamma(4, 5, len(times)), times, name="load [kW]")


def campus(load_kw, **keys):
    scenario = site(top={"timezone": ZONE, "episode_days": "month"}, **keys)
    scenario["series"]["load"] = {"file": load_kw.to_frame(), "column": load_kw.name}
    scenario["series"]["demand"] = {"periods": DEMAND}
    scenario["grid"] |= {"peak_cost": "demand", "sell": 0}
    return scenario


def test_a_year_of_bills_equals_one_from_pandas():
    load_kw = metered()
    scenario = campus(load_kw)
    # The tariff's own clock is UTC, so its hours move against the site's.
    energy = [SUMMER | {"from": "10:00", "to": "18:00", "value": 0.3}, {"value": 0.2}]
    scenario["series"]["price"] = {"periods": energy, "timezone": "UTC", "factor": 1.19}

    def is_summer(times):
        days = times.strftime("%m-%d")
        return (days >= "05-16") & (days <= "09-15") & (times.day_of_week < 5)

    local, utc = load_kw.index, load_kw.index.tz_convert("UTC")
    price = 1.19 * np.where(is_summer(utc) & utc.hour.isin(range(10, 18)), 0.3, 0.2)
    charge = 6 * ((local.day_of_week < 5) & local.hour.isin(range(8, 22)))
    charge = np.where(is_summer(local) & local.hour.isin(range(16, 21)), 20, charge)
    peaks = (charge * load_kw).groupby([local.month, charge]).max().groupby(level=0).sum()
    energies = (price * load_kw / 4).groupby(local.month).sum()

    env = make(scenario, split="all")
    episodes = [microgym.rollout(env, "merit-order", day) for day in env.unwrapped.dates]
    assert [each.ledger["peak"] for each in episodes] == pytest.approx(peaks.tolist())
    assert [each.ledger["grid"] for each in episodes] == pytest.approx(energies.tolist())
    assert [len(episodes[at].steps) / 12 for at in (1, 2, 9)] == [29 * 24, 743, 745]


def test_single_days_share_out_the_whole_charge_of_each_window():
    env = make(campus(10 + 0 * metered("2024-05-01", "2024-06-01")), split="all", episode_days=1)
    paid = sum(microgym.rollout(env, "idle", day).ledger["peak"] for day in env.unwrapped.dates)
    assert paid == pytest.approx(10 * (20 + 6))


@pytest.mark.parametrize(("first", "hours"), [("2021-10-01", 745), ("2024-03-01", 743)])
def test_data_may_end_on_the_day_of_a_clock_change(first, hours):
    load_kw = metered(first, pd.Timestamp(first) + pd.offsets.MonthBegin())
    env = make(campus(load_kw), split="all")
    assert microgym.rollout(env, "merit-order").metrics["import_kwh"] == pytest.approx(
        load_kw.sum() / 4
    )
    assert len(load_kw) == 4 * hours


@pytest.mark.parametrize("by_keyword", [False, True])
def test_splits_deal_whole_months(by_keyword):
    scenario, keywords = campus(metered("2023-12-20")), {}
    if by_keyword:
        keywords["episode_days"] = scenario.pop("episode_days")
    months = {
        split: [day[5:] for day in make(scenario, split=split, **keywords).unwrapped.dates]
        for split in ("train", "validation", "test")
    }
    assert (months["validation"], months["test"]) == (["05-01", "11-01"], ["06-01", "12-01"])
    assert len(months["train"]) == 8


def test_shorter_episodes_keep_to_the_months_of_their_split():
    scenario = campus(metered(last="2024-04-10"))
    for split, months in (("train", {"01", "04"}), ("validation", {"02"}), ("test", {"03"})):
        assert {
            e[5:7] for e in make(scenario, split=split, episode_days=3).unwrapped.dates
        } == months


def test_a_batch_of_months_ends_each_at_its_own_end():
    scenario, days = campus(metered(last="2024-05-01")), ["2024-02-01", "2024-03-01"]
    keywords = {"scenario": scenario, "split": "all", "reward": "relative"}
    envs = gymnasium.make_vec("microgym/Custom-v0", 2, **keywords)
    envs.reset(seed=0, options={"day": days})
    outcomes = [envs.step(np.zeros((2, 1))) for _ in range(743 * 12)]
    ends = np.argmax([each[2] for each in outcomes], axis=0) + 1
    assert ends.tolist() == [29 * 288, 743 * 12]
    paid = sum(each[4]["cost"][0] for each in outcomes[: ends[0]])
    assert paid == pytest.approx(microgym.rollout(make(**keywords), "idle", days[0], 0).cost)


PAPERS = ("hierarchical-mpc", "robust-admm", "bilayer-reserve", "three-stage", "mean-variance")


@pytest.mark.filterwarnings("ignore:this paper's method")
@pytest.mark.parametrize("month", ["2024-03-01", "2024-10-01"])
@pytest.mark.parametrize("name", ["mpc", *slow("stochastic-mpc", "uncoordinated"), *PAPERS])
def test_a_planner_ends_a_month_whose_last_day_is_not_whole(name, month):
    devices = {"battery": [battery(power_kw=9)], "generator": [generator(min_kw=5, max_kw=20)]}
    scenario = campus(metered(), grid={"deviation_fee": 0.02}, **devices)
    env, policy = make(scenario, split="all").unwrapped, microgym.make_policy(lightened(name))
    env.reset(seed=0, options={"day": month})
    n_steps, ended = env.view().n_steps, False
    for _ in range(n_steps - n_steps % 288):
        env.step(env.encode({}))
    while not ended:
        if plan := policy.plan(env.view()):
            env.submit(plan)
        ended = env.step(policy.act(env.view()))[2]
    assert policy.metrics()["fallbacks"] == 0


def test_a_years_cost_comes_from_whole_months_or_is_marked(tmp_path):
    scenario = campus(load_kw := metered(last="2024-04-01"))
    row = next(microgym.evaluate(scenario, ["idle"], out=tmp_path).itertuples())
    march = microgym.rollout(make(scenario, split="test"), "idle")
    assert march.metrics["import_kwh"] == pytest.approx(load_kw["2024-03"].sum() / 4)
    assert (row.days, row.cost_per_year) == (31, pytest.approx(march.cost * 365 / 31))
    assert "too low" not in cells(row)["cost a year"]
    assert "31 test days in calendar months" in caption(pd.read_csv(tmp_path / "leaderboard.csv"))
    daily = next(microgym.evaluate(scenario, ["idle"], 4, episode_days=1).itertuples())
    assert cells(daily)["cost a year"].endswith(" (too low)")


def test_fitted_values_learn_on_days_and_shave_a_months_peaks(tmp_path):
    pack = battery(capacity_kwh=60, power_kw=30, deficit_cost=0.1, surplus_value=0.1)
    scenario = campus(metered(last="2024-04-01"), battery=[pack])
    scenario["series"]["load"]["known"] = True
    assert fit(scenario, tmp_path, 20, n_envs=6).record["episode_days"] == 3
    env = make(scenario, split="test")
    idle, fitted = (microgym.rollout(env, e).ledger["peak"] for e in ("idle", tmp_path))
    assert fitted < 0.8 * idle


@pytest.mark.parametrize(
    ("keywords", "day", "words"),
    [
        ({"episode_days": "week"}, None, 'episode_days must be a whole number or "month"'),
        ({"split": "test"}, None, "test split has no whole calendar month; give at least 3"),
        ({"split": "all"}, "2024-01-02", "choose from 2024-01-01, 2024-02-01"),
    ],
)
def test_bad_input_is_named(keywords, day, words):
    with pytest.raises(InputError, match=words):
        microgym.rollout(make(campus(metered(last="2024-03-05")), **keywords), "idle", day)
