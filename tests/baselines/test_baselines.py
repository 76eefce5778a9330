"""The optimisation models against the simulator, closed forms, brute force and another solver."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from bounds import costs_above_bound
from helpers import battery, generator, make, site, slow, write_series
from random_systems import (
    Wild,
    heated_scenario,
    metered_scenario,
    networked_scenario,
    random_scenario,
    ruled_scenario,
    site_scenario,
)

import microgym
from microgym.baselines.solver.form import SolveError
from microgym.baselines.solver.program import Program
from microgym.data.system.devices.grid import Grid
from microgym.data.system.devices.load import Load
from microgym.envs.dispatch import hooks, tables
from microgym.envs.scope import Scope


# Seed 223 could dodge its deviation fee by importing and dumping, if dumping were free.
@pytest.mark.parametrize("seed", [0, 2, 4, 223, *slow(1, 3, *range(5, 12))])
def test_the_oracle_meets_the_bound_and_nothing_is_below_it(seed, tmp_path):
    env = make(random_scenario(seed, tmp_path, harsh=False, most_generators=2))
    above = costs_above_bound(env, ["idle", "rule"])
    assert above["oracle"] < 0.002 * above["rule"]


@pytest.mark.parametrize("seed", [101, *slow(100, 102, 103)])
def test_the_bound_holds_at_harsh_prices_with_exact_forecasts(seed, tmp_path):
    env = make(random_scenario(seed, tmp_path, most_generators=2), uncertainty="none")
    above = costs_above_bound(env, ["idle", "rule", "mpc"])
    assert above["mpc"] < above["idle"]


@pytest.mark.parametrize(
    "seed", [1000, 1004, *slow(1001, 1002, 1007, 1010, 1016, 1017, 1020, 1026)]
)
def test_so_it_does_with_networks_contracts_and_outages(seed, tmp_path):
    env = make(networked_scenario(seed, tmp_path, harsh=False, most_generators=2))
    above = costs_above_bound(env, ["idle", "rule"])
    assert above["oracle"] < 0.03 * above["rule"]


@pytest.mark.parametrize("seed", [2001, 2002, *slow(*range(2003, 2009), *range(2010, 2020))])
def test_so_it_does_with_chargers_a_bill_and_terms_that_vary(seed, tmp_path):
    env = make(site_scenario(seed, tmp_path, harsh=False, most_generators=1))
    above = costs_above_bound(env, ["idle", "rule", "merit-order"])
    assert above["oracle"] < (0.03 if seed % 2 else 0.002) * above["idle"]


@pytest.mark.parametrize("seed", [3000, 3001, *slow(*range(3002, 3013))])
def test_so_it_does_with_prompt_units_leaks_least_powers_and_windows(seed, tmp_path):
    env = make(ruled_scenario(seed, tmp_path, harsh=False, most_generators=1))
    above = costs_above_bound(env, ["idle", "rule", "merit-order"])
    # The least power of a charger that can discharge stays relaxed.
    assert above["oracle"] < (0.03 if seed % 2 else 0.01) * above["idle"]


@pytest.mark.parametrize("seed", [4000, *slow(4001, 4002, 4003, *range(4005, 4010))])
def test_so_it_does_with_heat(seed, tmp_path):
    env = make(heated_scenario(seed, tmp_path, harsh=False, most_generators=1))
    above = costs_above_bound(env, ["idle", "rule", "merit-order"])
    assert above["oracle"] < (0.03 if seed % 2 else 0.002) * above["idle"]


@pytest.mark.filterwarnings("ignore:.*(balances = false|does not heed ramp_cost)")
@pytest.mark.parametrize("seed", [5000, 5002, *slow(5001, *range(5003, 5012))])
def test_no_policy_beats_it_with_meters_ramps_and_held_decisions(seed, tmp_path):
    env = make(metered_scenario(seed, tmp_path, harsh=False, most_generators=1))
    costs_above_bound(env, ["idle", "rule", "merit-order", "mpc"])


@pytest.mark.parametrize("seed", [2000, *slow(2009)])
def test_the_bound_is_looser_where_it_sheds_load_to_charge_a_car(seed, tmp_path):
    env = make(site_scenario(seed, tmp_path, harsh=False, most_generators=1))
    above = costs_above_bound(env, ["rule"])
    assert above["oracle"] < 0.25 * above["rule"]


@pytest.mark.slow
def test_so_it_is_where_heat_is_worth_more_than_the_load_that_it_sheds(tmp_path):
    scenario = heated_scenario(4004, tmp_path, harsh=False, most_generators=1)
    above = costs_above_bound(make(scenario), ["idle", "rule"])
    assert above["oracle"] < above["rule"]
    # A kWh makes at most 5 of heat, at no more than 1.5 each.
    above = costs_above_bound(make(scenario | {"unserved_cost": 7.5}), ["idle"])
    assert above["oracle"] < 0.002 * above["idle"]


@pytest.mark.slow
def test_so_it_is_where_exports_pay_more_than_imports_in_too_many_steps_to_search(tmp_path):
    scenario = networked_scenario(1013, tmp_path, harsh=False, most_generators=2)
    above = costs_above_bound(make(scenario), ["idle", "rule"])
    assert above["oracle"] < 0.25 * above["rule"]
    scenario["grid"]["sell"] = 0
    above = costs_above_bound(make(scenario), ["rule"])
    assert above["oracle"] < 0.03 * above["rule"]


@pytest.mark.parametrize("seed", [1029, *slow(1069)])
def test_the_bound_holds_where_power_flows_diverge(seed, tmp_path):
    env = make(networked_scenario(seed, tmp_path, most_generators=0))
    assert microgym.rollout(env, Wild()).metrics["diverged_steps"]
    costs_above_bound(env, ["idle", "random"])


@pytest.mark.parametrize("seed", [5, 11, 23, *slow(30, 54, 55)])
def test_the_rule_beats_idle_behind_full_links_and_through_short_peaks(seed, tmp_path):
    env = make(random_scenario(seed, tmp_path, False, 2), uncertainty="none")
    assert microgym.rollout(env, "rule").cost < microgym.rollout(env, "idle").cost


@pytest.mark.slow
def test_the_community_ranks_its_baselines(community):
    days = community.unwrapped.dates[3::28]
    runs = [costs_above_bound(community, ["idle", "rule", "mpc"], day) for day in days]
    assert all(above["oracle"] < 0.002 * above["rule"] for above in runs)
    total = {name: sum(above[name] for above in runs) for name in runs[0]}
    assert total["idle"] > total["rule"] > total["mpc"] > 0.1 * total["rule"]


def test_the_bound_equals_the_best_of_all_commitments():
    prices = [0.1, 0.5, 0.1, 0.1, 0.6, 0.15, 0.45, *[0.0] * 17]
    unit = generator(
        min_kw=40,
        no_load_cost=2,
        start_cost=6,
        stop_cost=1,
        min_up_minutes=120,
        min_down_minutes=120,
    )
    env = make(site(price=prices, generator=[unit]))

    def cost(hours_on):
        env.reset(seed=0)
        actions = [
            env.unwrapped.encode({"diesel.on": on, "diesel.power": 100 * (price > 0.2)})
            for on, price in itertools.zip_longest(hours_on, prices, fillvalue=0)
        ]
        return sum(env.step(action)[4]["cost"] for action in actions for _ in range(12))

    assert microgym.lower_bound(env) == pytest.approx(
        min(map(cost, itertools.product([0, 1], repeat=8))), abs=1e-3
    )


def test_cover_cuts_leave_the_optimum_and_let_the_search_reach_it(monkeypatch):
    env = make("village/1", split="validation")
    hard, easy = "2020-03-12", "2020-08-28"
    schedule = microgym.rollout(env, "oracle", hard, 0).cost
    assert microgym.lower_bound(env, hard, 0) == pytest.approx(schedule, rel=1e-4)
    with_cuts = microgym.lower_bound(env, easy, 0)
    monkeypatch.setattr("microgym.baselines.bound.hindsight.cover_cuts", lambda _: [])
    assert microgym.lower_bound(env, easy, 0) == pytest.approx(with_cuts, rel=1e-4)


def test_the_bound_of_a_quadratic_fuel_curve_is_its_closed_form():
    env = make(site(load=0, price=0.3, generator=[generator(fuel_cost_quadratic=0.0009)]))
    exact = -24 * (0.3 - 0.2) ** 2 / (4 * 0.0009)
    assert exact - 0.005 < microgym.lower_bound(env) <= exact


def test_at_negative_prices_the_bound_burns_no_more_than_the_simulator_can():
    pack = battery(capacity_kwh=10, initial_soc=1, charge_efficiency=0.5)
    env = make(site(load=0, price=[-1, *[0] * 23], battery=[pack]))
    # A full battery, 12 steps: 4 of them empty 4 x 100/12 kWh, and 8 take in twice as much.
    assert microgym.lower_bound(env) == pytest.approx(-4 * 100 / 12, abs=0.03)
    assert microgym.rollout(env, "oracle").cost == pytest.approx(-4 * 100 / 12, abs=0.03)


@pytest.mark.parametrize("policy", ["rule", "mpc"])
def test_a_time_of_use_tariff_is_played_perfectly(policy):
    pack = battery(capacity_kwh=200, initial_soc=0, charge_efficiency=0.8, wear_cost=0.01)
    env = make(site(price=[0.1] * 8 + [0.2] * 8 + [0.5] * 8, battery=[pack], grid={"sell": 0}))
    expected = 50 * 8 * 0.8 - 200 * (0.5 - 0.01) + 250 * (0.1 + 0.01)
    assert microgym.rollout(env, policy).cost == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("policy", ["rule", "mpc"])
def test_an_evening_peak_beyond_the_connection_is_served(policy):
    load = [40] * 18 + [190] * 2 + [40] * 4
    unit = generator(min_kw=20, start_cost=5, ramp_up_kw_per_min=1, max_kw=80)
    pack = battery(capacity_kwh=120, initial_soc=0, wear_cost=0.1)
    env = make(site(load=load, battery=[pack], generator=[unit], grid={"import_kw": 60}))
    assert microgym.rollout(env, policy).metrics["unserved_kwh"] < 0.01


def test_balancing_does_not_keep_mpc_from_a_planned_stop(tmp_path):
    load_kw = np.where(np.arange(288) % 12 > 8, 130, 100)
    write_series(tmp_path / "load.csv", kW=load_kw, ahead_kW=np.full(288, 100))
    unit = generator(min_kw=10, no_load_cost=9, ramp_down_kw_per_min=4, initial_kw=100)
    scenario = site(price=[0.5] * 12 + [0.1] * 12, generator=[unit], grid={"deviation_fee": 0.01})
    scenario["series"]["load"] = {"file": str(tmp_path / "load.csv"), "column": "kW"}
    scenario["series"]["load"]["forecast_column"] = "ahead_kW"
    assert microgym.rollout(make(scenario), "mpc").steps["diesel.on"].sum() == 144


def test_mpc_nominates_and_so_saves_the_deviation_fee():
    pack = battery(capacity_kwh=400, initial_soc=0)
    env = make(site(price=[0.1] * 12 + [0.3] * 12, battery=[pack], grid={"deviation_fee": 0.05}))
    planned, unplanned = (microgym.rollout(env, name) for name in ("mpc", "mpc-no-plan"))
    assert planned.cost == pytest.approx(50 * 12 * 0.4 - 400 * 0.2, abs=1e-2)
    assert unplanned.cost - planned.cost == pytest.approx(2 * 400 * 0.05, abs=1e-2)
    assert (planned.metrics["plans"], unplanned.metrics["plans"]) == (1, 0)


def test_every_baseline_runs_over_several_days():
    scenario = site(
        price=[0.1] * 12 + [0.3] * 12,
        battery=[battery()],
        generator=[generator(min_kw=9)],
        grid={"deviation_fee": 0.01},
    )
    above = costs_above_bound(make(scenario, split="all", episode_days=2), ["idle", "rule", "mpc"])
    assert above["oracle"] < 0.05
    assert above["mpc"] < above["rule"] < above["idle"]


def test_a_failed_solve_falls_back_to_the_rule_and_is_counted(monkeypatch):
    def fail(*arguments):
        raise SolveError

    env = make(site(price=[0.1] * 12 + [0.3] * 12, generator=[generator(start_cost=1)]))
    monkeypatch.setattr(Program, "solve", fail)
    monkeypatch.setattr(Program, "solve_linear", fail)
    episode = microgym.rollout(env, "mpc")
    assert episode.metrics["fallbacks"] == 288
    assert episode.cost == microgym.rollout(env, "rule").cost


@pytest.mark.parametrize("policy", ["rule", "mpc"])
def test_a_surplus_is_spilled_where_storing_it_would_only_wear(policy):
    env = make(site(sun=200, grid=None, battery=[battery(wear_cost=0.05)]))
    assert microgym.rollout(env, policy).cost == pytest.approx(0, abs=1e-3)


def test_mpc_lets_the_battery_follow_a_load_that_it_cannot_forecast(tmp_path):
    write_series(tmp_path / "load.csv", kW=np.random.default_rng(0).uniform(0, 20, 288))
    scenario = site(battery=[battery(deficit_cost=0.05, surplus_value=0.05)], grid={"sell": 0})
    scenario["series"]["load"] = {"file": str(tmp_path / "load.csv"), "column": "kW"}
    above = costs_above_bound(make(scenario), ["mpc", "mpc-no-plan"])
    assert above["mpc"] < 0.05 * above["mpc-no-plan"]


@pytest.mark.parametrize("changed", [{"raise_hours": 9.0, "n_caps": 2}, {"tie_share": 0.3}])
def test_retuning_the_schedule_of_price_actions_cannot_move_the_rule(changed, monkeypatch):
    def costs():
        env = make("charging", split="validation")
        return [microgym.rollout(env, name, seed=0).cost for name in ("rule", "merit-order")]

    rule, merit_order = costs()
    monkeypatch.setattr(tables, "SCHEDULE", replace(tables.SCHEDULE, **changed))
    assert [each in (rule, merit_order) for each in costs()] == [True, False]


def test_an_offer_beyond_what_its_kind_declares_is_an_error(monkeypatch):
    kinds = hooks.kinds()
    monkeypatch.setitem(kinds, Grid, replace(kinds[Grid], n_offers=0))
    monkeypatch.setitem(kinds, Load, replace(kinds[Load], n_offers=1))
    with pytest.raises(IndexError, match="more offers than its n_offers"):
        microgym.rollout(make(site()), "merit-order")


def test_a_policy_says_what_it_does_not_control():
    system = microgym.load_scenario("charging").system()
    with pytest.warns(
        UserWarning, match=r"^It leaves batteries uncontrolled, and does not heed pe"
    ):
        Scope("It", ["load", "renewable", "charger", "grid"], ["grid.peak_cost"]).warn(system)
    Scope("It", ["load", "renewable", "battery", "charger", "grid"], ["grid.outage_rate"]).warn(
        system
    )
