"""Least charging powers, self-discharge, fade, windows of a peak charge, and a shared inverter."""

import tomllib

import numpy as np
import pytest
from bounds import costs_above_bound
from helpers import ROOT, battery, blocks, charger, garage, generator, make, site, steps_of

import microgym


@pytest.mark.parametrize(("asked_kw", "given_kw"), [(1.9, 0), (2.1, 4), (7, 7)])
def test_a_charger_takes_the_nearer_of_off_and_its_least_power(asked_kw, given_kw):
    env = make(garage((0, 12, 30.1), min_kw=4), split="all")
    policy = type("Asks", (microgym.Policy,), {})()
    policy.act = lambda view: view.encode({"point.power": -asked_kw})
    taken_kw = -microgym.rollout(env, policy, "2024-01-02").steps["point.kw"]
    assert taken_kw[0] == pytest.approx(given_kw, abs=1e-5)
    assert taken_kw.sum() / 12 == pytest.approx(30.1 * bool(given_kw))


def test_a_shortage_switches_off_the_least_urgent_car():
    scenario = garage((0, 12, 20), (0, 6, 30), grid={"import_kw": 7}, n_chargers=2, min_kw=4)
    steps = microgym.rollout(make(scenario, split="all"), "idle", "2024-01-02").steps
    now = steps.iloc[0].filter(like="point")
    assert sorted([(now[f"{e}.need"] > 25, -now[f"{e}.kw"]) for e in ("point", "point1")]) == [
        (False, 0),
        (True, pytest.approx(7)),
    ]


@pytest.mark.parametrize("name", ["oracle", "rule", "merit-order", "mpc"])
def test_a_weak_sun_is_used_as_well_as_the_least_power_allows(name):
    sun = [0] * 9 + [2] * 7 + [0] * 8
    scenario = site(0, sun, 0.3, {"sell": 0.05}, charger=[charger(power_kw=11, min_kw=4)])
    scenario["sessions"] = {"cars": {"arrival": "08:55", "departure": "17:00", "energy_kwh": 12}}
    episode = microgym.rollout(env := make(scenario), name)
    # Three hours at 4 kW, of which half is bought. The other 8 kWh of sun are sold.
    best = 6 * 0.3 - 8 * 0.05
    assert episode.metrics["shortfall_kwh"] < 1e-4
    assert episode.cost == pytest.approx(best, abs=0.05 if name == "oracle" else 0.3)
    assert best - 0.1 < microgym.lower_bound(env) <= best


def test_a_battery_at_rest_loses_its_share_in_a_day():
    steps = steps_of(site(battery=[battery(min_soc=0.1, initial_soc=0.6, self_discharge=0.2)]))
    assert steps["pack.kwh"].iloc[-1] == pytest.approx(100 + 0.8 * 500)


@pytest.mark.parametrize("name", ["rule", "merit-order", "mpc"])
def test_energy_is_not_bought_to_leak_away(name):
    prices, pack = [0.1] * 2 + [0.2] * 20 + [0.3] * 2, battery(initial_soc=0, self_discharge=0.9)
    env = make(site(100, price=prices, grid={"sell": 0}, battery=[pack]))
    above = costs_above_bound(env, ["idle", name])
    is_exact = name != "merit-order"  # whose prices are tabulated a tenth apart
    assert above[name] < (0.01 if is_exact else 0.35) * above["idle"]
    assert microgym.rollout(env, name).steps["pack.kwh"][72:180].max() < (1 if is_exact else 25)


def test_fade_counts_a_small_cycle_within_a_large_one():
    # The state of charge goes from 0.5 to 0.9, 0.7, 0.8, 0.1 and back to 0.5.
    hourly_kw = np.repeat([-100, 100, -100, 100, -100, 0], [4, 2, 1, 7, 4, 6])
    policy = type("Follows", (microgym.Policy,), {})()
    policy.act = lambda view: view.encode({"pack.power": float(hourly_kw[view.hour])})
    episode = microgym.rollout(make(site(battery=[battery()])), policy)
    cycles = 0.1**2.03 + 0.5 * 0.8**2.03 + 2 * 0.5 * 0.4**2.03
    assert episode.metrics["pack.fade"] == pytest.approx(0.2 * 5.24e-4 * cycles, rel=1e-4)
    assert episode.ledger["wear"] == 0


def windowed():
    pack = battery(capacity_kwh=100, power_kw=50, wear_cost=0.01, deficit_cost=0.2)
    load = [120] * 4 + [40] * 8 + [90] * 2 + [40] * 4 + [80] * 2 + [40] * 4
    scenario = site(load, grid={"peak_cost": "demand", "sell": 0}, battery=[pack])
    periods = [
        {"from": "17:30", "to": "21:00", "value": 30},
        {"from": "08:00", "to": "17:30", "value": 10},
        {"value": 0},
    ]
    scenario["series"]["demand"] = {"periods": periods}
    return scenario


@pytest.mark.parametrize("name", ["rule", "merit-order", "mpc", "stochastic-mpc"])
def test_each_window_is_shaved_and_the_free_hours_are_not(name):
    above = costs_above_bound(env := make(windowed()), ["idle", name])
    assert above["oracle"] < 1e-3 * above["idle"]
    assert above[name] < (0.02 if "mpc" in name else 0.3) * above["idle"]
    assert microgym.rollout(env, name).steps["grid.kw"][:48].min() > 119


def test_each_windows_peak_is_seen():
    env = make(windowed()).unwrapped
    env.reset(seed=0)
    for _ in range(15 * 12):
        seen = dict(zip(env.observation_names, env.step(env.encode({}))[0], strict=True))
    view = env.view()
    assert view.system.grid.peak_costs == (0, 10, 30)
    assert (*view.devices.peaks_kw, view.devices.peak_kw) == pytest.approx((120, 90, 0, 90))
    assert view.terms.peak_window[[0, 30, 72]].tolist() == [1, 2, 0]
    names = ("peak", "peak_0", "peak_2", "peak_cost")
    assert [seen[f"grid.{name}"] for name in names] == pytest.approx([0.09, 0.12, 0, 1 / 3])


def test_the_manuals_shared_inverter_clips_the_sum_and_lets_the_battery_take_the_rest():
    scenario = tomllib.loads(blocks(ROOT / "docs" / "bills-and-chargers.md", "toml")[-1])
    runs = {name: microgym.rollout(make(scenario), name) for name in ("idle", "oracle")}
    for episode in runs.values():
        direct_kw = episode.steps["roof.kw"] + episode.steps["battery.kw"]
        assert direct_kw.abs().max() == pytest.approx(5)
    # 3 kW too much for four hours, of which the battery has room for all.
    assert runs["oracle"].metrics["spilled_kwh"] == pytest.approx(0, abs=1e-3)
    assert runs["oracle"].steps["roof.kw"].max() == pytest.approx(8)


PERIODS = {"periods": [{"value": 1}]}


@pytest.mark.parametrize(
    ("keys", "series", "words"),
    [
        ({"generator": [generator(start_minutes=-5)]}, {}, "start_minutes: must be greater"),
        ({"generator": [generator(start_minutes=5, must_run=True)]}, {}, "start_minutes: a unit"),
        ({"battery": [battery(self_discharge=2)]}, {}, "self_discharge: .* For 2% write 0.02"),
        ({"charger": [charger(min_kw=11)]}, {}, "min_kw: 11 must be at most power_kw"),
        ({"top": {"episode_days": "week"}}, {}, 'episode_days: must be .* or "month"'),
        ({"grid": {"peak_cost": "x"}}, {"x": {"hourly": [1] * 24}}, "peak_cost must be one of per"),
        ({"grid": {"peak_cost": "x"}}, {"x": {"periods": [{"value": -1}]}}, "cannot be negative"),
        (
            {"grid": {"peak_cost": "x"}},
            {"x": {"periods": [{"to": "08:10", "value": 5}, {"value": 0}]}},
            "peak_cost: the series 'x' changes within a block of 15",
        ),
        ({}, {"price": PERIODS | {"published": "13:00"}}, "remove published"),
        ({}, {"price": {"market_seed": 0, "published": "13:00"}}, "published needs known"),
        ({}, {"price": {"market_seed": 0, "known": True, "published": 13}}, "published: must be"),
        ({}, {"price": PERIODS | {"factor": 0}}, "factor: must be greater"),
        ({}, {"load": PERIODS | {"factor": 2}}, "factor: only a price"),
        ({}, {"price": PERIODS | {"timezone": "Mars"}}, "timezone: unknown time zone"),
        ({}, {"price": {"periods": [{"dates": ["02-30", "03-01"], "value": 1}]}}, "dates: must"),
        ({}, {"price": {"periods": [{"dates": ["01-01", "05-15"], "value": 1}]}}, "from 05-16"),
    ],
)
def test_a_bad_value_is_named(keys, series, words):
    scenario = site(**keys)
    scenario["series"] |= series
    with pytest.raises(microgym.InputError, match=words):
        make(scenario)
