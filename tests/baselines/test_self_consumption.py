"""Self-consumption against its closed form, and the solar home against its published results."""

import numpy as np
import pytest
from helpers import battery, generator, make, site

import microgym

LOAD_KW = np.array([3, 2, 2, 2, 2, 3, 6, 9, 7, 5, 4, 4, 5, 4, 4, 5, 8, 14, 12, 9, 7, 5, 4, 3])
SUN_KW = 22 * np.sin(np.pi * (np.arange(24) - 6) / 12).clip(0)


def home(balancing, **grid):
    pack = battery(capacity_kwh=40, power_kw=10, charge_efficiency=0.9)
    top = {"balancing": balancing}
    return site(LOAD_KW, SUN_KW, 0.3, {"sell": 0.05, **grid}, top, battery=[pack])


def greedy_cost():
    stored_kwh, cost = 20.0, 0.0
    for net_kw in (LOAD_KW - SUN_KW).repeat(12):
        power_kw = np.clip(net_kw, -min(10, 12 * (40 - stored_kwh) / 0.9), min(10, 12 * stored_kwh))
        stored_kwh -= power_kw / 12 * (1 if power_kw > 0 else 0.9)
        cost += (net_kw - power_kw) / 12 * (0.3 if net_kw > power_kw else 0.05)
    return cost


@pytest.mark.parametrize("fee", [0, 0.01])
@pytest.mark.parametrize("balancing", ["order", "droop", "battery-first"])
def test_it_is_the_greedy_rule_under_any_default_balancing(balancing, fee):
    episode = microgym.rollout(make(home(balancing, deviation_fee=fee)), "self-consumption")
    assert episode.ledger["grid"] == pytest.approx(greedy_cost(), abs=1e-3)


def test_under_battery_first_the_action_zero_is_self_consumption():
    episode = microgym.rollout(make(home("battery-first")), lambda _: np.zeros(3))
    assert episode.cost == pytest.approx(greedy_cost())
    assert not episode.steps["grid.nomination"].any()


def test_under_battery_first_a_fee_keeps_the_nomination_and_generators_follow_the_grid():
    steps = microgym.rollout(make(home("battery-first", deviation_fee=0.01)), "idle").steps
    np.testing.assert_allclose(steps["grid.nomination"][::12], LOAD_KW - SUN_KW, atol=1e-9)
    devices = {"battery": [battery(power_kw=10)], "generator": [generator()]}
    scenario = site(grid={"import_kw": 25}, top={"balancing": "battery-first"}, **devices)
    first = microgym.rollout(make(scenario), "idle").steps.iloc[0]
    assert first[["pack.kw", "grid.kw", "diesel.kw"]].tolist() == pytest.approx([10, 25, 15])


@pytest.mark.usefixtures("measured")
def test_the_solar_home_gives_the_benchmarks_figures():
    env = make("solar-home", split="test")
    assert env.unwrapped.dates == ["2011-11-29"]
    episode = microgym.rollout(env, "self-consumption")
    assert episode.cost / 30 == pytest.approx(0.563307, abs=5e-7)
    assert episode.steps["battery.kwh"].iloc[-1] == pytest.approx(4.754, abs=5e-4)
    assert episode.metrics["demand_kwh"] / 30 == pytest.approx(17.017033, abs=5e-7)
    assert microgym.lower_bound(env) / 30 == pytest.approx(0.353734, abs=5e-7)


@pytest.mark.usefixtures("measured")
@pytest.mark.slow
def test_on_the_solar_home_mpc_and_the_fitted_values_waste_nothing_by_day():
    env = make("solar-home", split="validation", episode_days=2)
    for policy in ("mpc", "fitted-value"):
        steps = microgym.rollout(env, policy, "2011-10-31").steps
        assert steps["roof.spilled"].sum() > 12
        assert steps["roof.spilled"][steps["battery.kwh"] < 7.9].sum() < 0.01
