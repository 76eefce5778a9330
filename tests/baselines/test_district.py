"""Held decisions, meters and ramps, on a small street and on CityLearn's district."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import Script, battery, by_hour, fit, make, site, steps_of

import microgym
from microgym.data.downloads import local_copy
from microgym.policies.shipped import GENERALIST_FILE

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not heed|balances = false)")

HOURS = np.arange(24)
LOADS = {"north": 2 + 3 * (HOURS >= 17), "south": 4 - 2 * (HOURS < 8)}
SUNS = {"north": 9 * np.exp(-(((HOURS - 12) / 3) ** 2)), "south": 0.5 + 0 * HOURS}
PRICE = 0.2 + 0.3 * ((HOURS >= 16) & (HOURS < 21))
KEPT, RAMP_COST = 0.9, 0.05


def street(decision_minutes=60, **grid):
    keys = {"capacity_kwh": 10, "power_kw": 5, "initial_soc": 0, "balances": False}
    keys |= {"charge_efficiency": KEPT, "discharge_efficiency": KEPT}
    grid = {"sell": 0.02, "meter": "microgrid", "ramp_cost": RAMP_COST} | grid
    scenario = site(price=PRICE, grid=grid, top={"decision_minutes": decision_minutes})
    scenario |= {"microgrid": [{"name": "site"}], "link": [], "spill_cost": 1}
    for name, load_kw in LOADS.items():
        scenario["series"] |= {f"{name}_load": by_hour(load_kw), f"{name}_sun": by_hour(SUNS[name])}
        scenario["link"].append({"between": ["site", name], "limit_kw": 50})
        devices = {
            kind: [{"name": f"{name}_{series}", "series": f"{name}_{series}"}]
            for kind, series in (("load", "load"), ("renewable", "sun"))
        }
        pack = battery(f"{name}_pack", **keys)
        scenario["microgrid"].append({"name": name, "battery": [pack], **devices})
    return scenario


def least_cost():
    cost, constraints, total_kw = 0, [], 0
    for name, load_kw in LOADS.items():
        into, out = cp.Variable(24, bounds=[0, 5]), cp.Variable(24, bounds=[0, 5])
        stored, net_kw = cp.cumsum(KEPT * into - out / KEPT), load_kw - SUNS[name] + into - out
        constraints += [stored >= 0, stored <= 10]
        cost += cp.sum(cp.maximum(cp.multiply(PRICE, net_kw), 0.02 * net_kw))
        total_kw += net_kw
    cost += RAMP_COST * cp.norm1(cp.diff(total_kw))
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


def test_an_action_holds_until_the_next_decision():
    scenario = site(battery=[battery()], top={"decision_minutes": 20})
    steps = steps_of(scenario, lambda step: {"pack.power": step % 20})
    assert steps["pack.kw"].to_numpy() == pytest.approx(np.arange(288) // 4 * 4 % 20, abs=1e-4)


def test_a_battery_that_does_not_balance_keeps_its_set_point_under_any_rule():
    scenario = site(battery=[battery(balances=False)], top={"balancing": "battery-first"})
    first = microgym.Response(rank=-1, share=1.0)
    plan = microgym.Plan(balancing={"pack": microgym.Balancing(first, first)})
    with pytest.warns(UserWarning, match="pack has balances = false"):
        steps = steps_of(scenario, {"pack.power": 10}, plan)
    assert steps["pack.kw"].to_numpy() == pytest.approx(10, abs=1e-4)


def test_one_homes_surplus_does_not_offset_the_others_imports():
    nets_kw = np.array([LOADS[name] - SUNS[name] for name in LOADS])
    for meter, billed_kw in (("microgrid", nets_kw), ("connection", nets_kw.sum(axis=0))):
        ledger = microgym.rollout(make(street(meter=meter)), "idle").ledger
        assert ledger["grid"] == pytest.approx(
            np.maximum(PRICE * billed_kw, 0.02 * billed_kw).sum()
        )
        assert ledger["ramp"] == pytest.approx(RAMP_COST * np.abs(np.diff(nets_kw.sum(0))).sum())


@pytest.mark.parametrize("minutes", [5, 60])
def test_the_bound_equals_a_separate_program(minutes):
    assert microgym.lower_bound(make(street(minutes))) == pytest.approx(least_cost(), rel=1e-6)


def test_with_exports_that_pay_more_the_bound_says_why_it_cannot():
    with pytest.raises(microgym.InputError, match="exports pay more"):
        microgym.lower_bound(make(street(sell=0.3)))


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("policy", ["oracle", "mpc", "stochastic-mpc"])
def test_with_exact_forecasts_the_optimisers_come_close_to_it(policy, minutes):
    env = make(street(minutes), uncertainty="none")
    idle, best = microgym.rollout(env, "idle").cost, least_cost()
    assert 0 <= microgym.rollout(env, policy).cost - best + 1e-5 < 0.01 * (idle - best)


@pytest.mark.parametrize("policy", ["rule", "merit-order"])
def test_without_a_ramp_cost_so_do_the_policies_that_have_no_solver(policy):
    env = make(street(ramp_cost=0), uncertainty="none")
    idle, best = microgym.rollout(env, "idle").cost, microgym.lower_bound(env)
    assert microgym.rollout(env, policy).cost - best < 0.03 * (idle - best)


def test_fitted_values_and_self_consumption_serve_each_meter(tmp_path):
    env = make(street(), uncertainty="none")
    fit(street(), tmp_path, n_batches=30)
    idle, best = microgym.rollout(env, "idle").cost, least_cost()
    assert microgym.rollout(env, str(tmp_path)).cost - best < 0.5 * (idle - best)
    optimised = microgym.rollout(env, microgym.make_policy("value-mpc", weights=tmp_path))
    assert optimised.cost - best < 0.5 * (idle - best)
    steps = microgym.rollout(env, "self-consumption").steps
    assert steps["south_pack.kw"].abs().max() == 0
    assert steps["north.metered"][9 * 12 : 10 * 12].abs().max() < 1e-5


@pytest.mark.filterwarnings("ignore:.*far outside the sites")
def test_value_mpc_spends_nothing_on_putting_off_a_ramp():
    policy = microgym.make_policy("value-mpc", weights=GENERALIST_FILE)
    dear, free = (
        microgym.rollout(make(street(ramp_cost=cost), uncertainty="none"), policy).ledger["grid"]
        for cost in (5, 0)
    )
    assert dear == pytest.approx(free, rel=0.01)


@pytest.mark.parametrize("policy", ["rule", "merit-order", "three-stage,n_sampled=20,n_kept=3"])
def test_a_policy_that_ignores_ramps_says_so(policy):
    with pytest.warns(UserWarning) as said:
        microgym.rollout(make(street()), policy)
    assert any("does not heed ramp_cost" in str(each.message) for each in said)


def challenge_score(episode):
    """From the step table's meters, against the challenge's own files."""
    hours = slice(first := 1 + 240 * 24, first + 124 * 24)
    price, carbon = (
        pd.read_csv(local_copy(f"citylearn/{name}")).iloc[hours, 0].to_numpy()
        for name in ("pricing", "carbon_intensity")
    )
    idle_kw, own_kw = {}, {}
    for number in (*range(1, 12), 13, 14, 16, 17):
        home = pd.read_csv(local_copy(f"citylearn/Building_{number}")).iloc[hours]
        roof_kw = home["solar_generation"] * (5 if number == 4 or number >= 10 else 4) / 1000
        idle_kw[number] = (home["non_shiftable_load"] - roof_kw).to_numpy()
        own_kw[number] = episode.steps[f"home_{number}.metered"].to_numpy().reshape(-1, 12).mean(1)

    def parts(homes):
        homes = pd.DataFrame(homes)
        total = homes.sum(axis=1)
        blocks = total.groupby(total.index // 730)
        shape = total.diff().abs().sum(), (1 - blocks.mean() / blocks.max()).mean()
        return price @ homes.clip(lower=0), carbon @ homes.clip(lower=0), *shape

    cost, emitted, ramping, load_factor = (
        np.mean(own / idle) for own, idle in zip(parts(own_kw), parts(idle_kw), strict=True)
    )
    return (cost + emitted + (ramping + load_factor) / 2) / 3


def test_the_district_has_the_challenges_totals_and_score(measured_file):
    measured_file("citylearn_2022_pricing")
    env = make("district", split="test")
    idle = microgym.rollout(env, "idle")
    assert idle.ledger["grid"] == pytest.approx(8802.46, abs=0.005)
    assert idle.metrics["carbon_kg"] == pytest.approx(4705.20, abs=0.005)
    assert idle.metrics["peak_kw"] == pytest.approx(41.28, abs=0.005)
    assert challenge_score(idle) == pytest.approx(1) == idle.metrics["citylearn_score"]
    by_clock = Script(lambda step: {"battery_1.power": -1 if step // 144 % 2 else 1})
    moved = microgym.rollout(env, by_clock)
    assert moved.metrics["citylearn_score"] == pytest.approx(challenge_score(moved), rel=1e-6)
    assert abs(moved.metrics["citylearn_score"] - 1) > 1e-3
