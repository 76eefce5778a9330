"""A heat pump and its store, against closed forms and a linear program of its own."""

import warnings

import gymnasium
import numpy as np
import pandas as pd
import pytest
from helpers import HOURS, Script, by_hour, make, site
from scipy.optimize import linprog

import microgym

TWO_PRICES = [0.1] * 6 + [0.4] * 18
DEMAND_KW = [3] * 7 + [14] * 2 + [2] * 8 + [7] * 7
COP = [2.5] * 8 + [4.0] * 10 + [3.0] * 6


def heated(demand=DEMAND_KW, cop=COP, price=TWO_PRICES, grid=(), **keys):
    tank = {"name": "tank", "demand": "demand", "cop": "cop", "capacity_kwh": 30, "pump_kw": 4}
    scenario = site(1, price=price, grid=grid, heat=[tank | {"unmet_cost": 2} | keys])
    scenario["series"] |= {"demand": by_hour(demand), "cop": by_hour(cop)}
    return scenario


def least_cost(loss, pump_kw, deficit_cost, surplus_value):
    """Over powers, unmet demands, and the final lack and surplus. Levels are running sums."""
    price, demand_kw, cop = (np.repeat(each, 12) for each in (TWO_PRICES, DEMAND_KW, COP))
    kept, lags = (1 - loss) ** (1 / 288), np.subtract.outer(range(288), range(288))
    carried = np.tril(kept**lags) * HOURS  # what a step's heat adds to each level before its loss
    levels = np.hstack([carried * cop, carried, np.zeros((288, 2))])
    idle_kwh = 15 * kept ** np.arange(288) - carried @ demand_kw
    found = linprog(
        [*price * HOURS, *[2 * HOURS] * 288, deficit_cost, -surplus_value],
        np.vstack([levels, -levels]),
        np.append(30 - idle_kwh, idle_kwh),
        [kept * levels[-1] + np.append(np.zeros(576), [1, -1])],
        [15 - kept * idle_kwh[-1]],
        [*[(0, pump_kw)] * 288, *((0, kw) for kw in demand_kw), (0, None), (0, None)],
    )
    return found.fun + price.sum() * HOURS


@pytest.mark.parametrize(("loss", "pump_kw"), [(0, 4), (0.4, 4), (0.2, 0.8)])
def test_the_bound_equals_a_linear_program_and_the_oracle_and_mpc_reach_it(loss, pump_kw):
    ends = {"deficit_cost": 0.12, "surplus_value": 0.02}
    env = make(heated(self_discharge=loss, pump_kw=pump_kw, **ends))
    best = least_cost(loss, pump_kw, *ends.values())
    assert microgym.lower_bound(env) == pytest.approx(best, rel=1e-6)
    assert microgym.rollout(env, "oracle").cost == pytest.approx(best, rel=1e-4)
    assert best <= microgym.rollout(env, "mpc").cost < 1.05 * best


def test_with_no_control_it_holds_its_starting_level_and_recovers_from_a_large_demand():
    env = make(heated()).unwrapped
    steps = microgym.rollout(env, "idle").steps
    # For an hour the demand is 14 kW and the pump makes 10.
    assert steps["tank.kwh"][[83, 95, 107, 287]].tolist() == pytest.approx([15, 11, 13, 15])
    assert steps["tank.kw"][0] == pytest.approx(-3 / 2.5)
    env.reset(options={"initial_soc": {"tank": 0.2}})
    env.step(np.zeros(env.action_space.shape))
    assert env.view().devices.heat_kwh == pytest.approx([6])


def test_an_empty_store_leaves_demand_unmet_and_a_full_one_stops_the_pump():
    env = make(heated(demand=5))
    off = microgym.rollout(env, Script({"tank.power": 0}))
    assert off.metrics["heat_unmet_kwh"] == pytest.approx(5 * 24 - 15)
    assert off.ledger["shortfall"] == pytest.approx(2 * (5 * 24 - 15))
    steps = microgym.rollout(env, Script({"tank.aim": 1, "tank.power": -3})).steps
    assert steps["tank.kw"][[0, 287]].tolist() == pytest.approx([-3, -5 / 3])
    assert steps["tank.kwh"][287] == pytest.approx(30)


def test_the_pump_gives_way_before_any_load_is_shed():
    episode = microgym.rollout(make(heated(demand=5, cop=2, grid={"import_kw": 2})), "idle")
    assert episode.metrics["unserved_kwh"] == pytest.approx(0)
    assert episode.metrics["heat_unmet_kwh"] == pytest.approx(3 * 24 - 15)


@pytest.mark.parametrize("policy", ["rule", "merit-order", "mpc", "stochastic-mpc"])
def test_policies_preheat_and_leave_nothing_unmet(policy):
    env = make(heated(deficit_cost=0.12, self_discharge=0.1))
    episode, bound = microgym.rollout(env, policy), microgym.lower_bound(env)
    assert episode.steps["tank.kwh"][71] > 29
    assert episode.metrics["heat_unmet_kwh"] < 1e-4
    assert episode.cost - bound < 0.3 * (microgym.rollout(env, "idle").cost - bound)


@pytest.mark.parametrize("policy", ["rule", "merit-order", "mpc"])
def test_a_reserve_covers_baths_that_no_forecast_knows(policy, monkeypatch):
    rng, scenario = np.random.default_rng(0), heated(cop=3, pump_kw=1, initial_soc=0.3)
    demand_kw = np.full((28, 288), 0.5)
    for day, first in enumerate(rng.integers(150, 280, 28)):
        demand_kw[day, first : first + 3] += 25 * (day % 2)  # never as on the day before
    table = pd.Series(demand_kw.ravel(), pd.date_range("2024-01-01", periods=28 * 288, freq="5min"))
    keys = {"file": table.to_frame("tap [kW]"), "column": "tap", "forecast": "persistence"}
    scenario["series"]["demand"] = keys

    def unmet_kwh():
        env = make(scenario, split="validation")
        episodes = [microgym.rollout(env, policy, day) for day in env.unwrapped.dates]
        return sum(each.metrics["heat_unmet_kwh"] for each in episodes)

    assert unmet_kwh() < 1e-4
    monkeypatch.setattr("microgym.envs.kernel.devices.heat._reserve_kwh", lambda *_: 0.0)
    assert unmet_kwh() > 1


def test_a_papers_method_leaves_it_to_its_thermostat_and_says_so():
    env = make(heated(grid={"deviation_fee": 0.1}, demand=6))
    with pytest.warns(UserWarning, match="leaves heat stores uncontrolled"):
        episode = microgym.rollout(env, "hierarchical-mpc")
    assert episode.steps["tank.kwh"].to_numpy() == pytest.approx(15)
    assert episode.ledger["deviation"] == pytest.approx(0, abs=1e-3)


def test_every_interface_steps_it():
    scenario = heated(cop=3)
    scenario["microgrid"][0]["heat"][0]["cop"] = 3
    cost = microgym.rollout(make(scenario), "idle").cost
    batch = gymnasium.make_vec("microgym/Custom-v0", 2, scenario=scenario)
    batch.reset(seed=0)
    zeros = np.zeros(batch.action_space.shape)
    assert sum(batch.step(zeros)[4]["cost"] for _ in range(288)) == pytest.approx(cost)
    priced = microgym.PriceActions(make(scenario))
    levels_kwh = []
    for shift in (-1, 1):
        priced.reset(seed=0)
        for _ in range(24):
            priced.step(shift * (np.array(priced.action_names) == "tank.worth"))
        levels_kwh += priced.unwrapped.view().devices.heat_kwh.tolist()
    assert levels_kwh[0] < 15 < levels_kwh[1]
    with warnings.catch_warnings(action="ignore"):
        team = microgym.parallel_env(scenario)
    assert team.action_space("site").shape == zeros.shape[1:]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cop": 0}, "cop must be above zero"),
        ({"cop": "demand"}, "cop: 'demand' is also used as a load series"),
        ({"deficit_cost": 3}, "deficit_cost must be at most unmet_cost"),
        ({"demand": "hot"}, "demand: no series is called 'hot'"),
    ],
)
def test_a_faulty_key_is_named(keys, message):
    scenario = heated()
    scenario["microgrid"][0]["heat"][0] |= keys
    with pytest.raises(microgym.InputError, match=message):
        make(scenario)


@pytest.mark.parametrize(
    ("series", "header", "message"),
    [
        ("cop", "x [kW]", "a cop series cannot be in kW"),
        ("demand", "x [°C]", "heat_series"),
        ("demand", "x [pu]", "per unit"),
    ],
)
def test_a_series_in_the_wrong_unit_is_refused(series, header, message):
    scenario, hours = heated(), pd.date_range("2024-01-01", periods=48, freq="h")
    table = pd.DataFrame({header: np.linspace(0.5, 1, 48)}, hours)
    scenario["series"][series] = {"file": table, "column": "x"}
    with pytest.raises(microgym.InputError, match=message):
        make(scenario)


def test_temperatures_in_kelvin_are_refused():
    with pytest.raises(microgym.InputError, match="give it in °C"):
        microgym.heat_series(pd.Series([280.0]), 0.2)
