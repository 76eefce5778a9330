"""Each shipped system runs every baseline, and reports the papers' indices."""

import numpy as np
import pytest
from bounds import costs_above_bound
from helpers import battery, make, site, slow, stated_errors

import microgym
from microgym.data.shipped import BUNDLED
from microgym.envs.base import simulator_of


@pytest.mark.parametrize("name", ["islanded", *slow("demand-response", "dc-cluster", "reserve")])
def test_a_validation_day_ranks_the_baselines(name):
    above = costs_above_bound(make(name), ["idle", "rule", "mpc", "mpc-no-plan"], "2020-06-03")
    assert above["idle"] > above["rule"] > above["mpc"] > above["oracle"]
    assert above["mpc"] <= above["mpc-no-plan"] < above["idle"]
    assert above["oracle"] < 0.03 * above["rule"]


def test_the_oracle_climbs_on_time_after_a_day_of_surplus():
    episode = microgym.rollout(make("dc-cluster"), "oracle", "2020-03-16")
    assert episode.metrics["unserved_kwh"] < 0.01


@pytest.mark.parametrize("name", slow("dc-cluster-30", "demand-response-33"))
def test_the_large_systems_rule_beats_idle_and_keeps_near_the_voltage_limits(name):
    rule, idle = (microgym.rollout(make(name), policy, "2020-06-06") for policy in ("rule", "idle"))
    assert rule.cost < idle.cost
    assert 0.945 < rule.metrics["min_voltage_pu"] <= rule.metrics["max_voltage_pu"] < 1.055


@pytest.mark.parametrize("name", BUNDLED)
def test_every_environment_is_drawn_from_its_first_step(name):
    env = make(name, render_mode="rgb_array", uncertainty=stated_errors(name))
    env.reset(seed=0)
    empty = env.render()
    for _ in range(30):
        env.step(env.unwrapped.encode({}))
    assert (env.render() != empty).any()
    labels = " ".join(
        panel.get_ylabel() for panel in simulator_of(env.unwrapped).episode(0, "").plot().axes
    )
    assert "state of charge" in labels
    assert "forecast" in labels
    assert ("price" in labels) == (name != "islanded")
    assert ("voltage" in labels) == (name not in ("community", "islanded", "charging"))


def test_demand_on_the_island_at_times_exceeds_all_supply():
    steps = microgym.rollout(make("islanded"), "idle", "2020-07-18").steps
    supply_kw = steps.filter(regex=r"(pv|wind|cell)\.(kw|spilled)$").sum(axis=1)
    demand_kw = steps.filter(like=".curtailed").sum(axis=1) - steps.filter(like="load.kw").sum(
        axis=1
    )
    assert (demand_kw > supply_kw + 3 * 30).any()


def test_the_indices_of_a_day_worked_by_hand():
    scenario = site(
        load=[100] * 2 + [40] * 22,
        sun=[0] * 22 + [70] * 2,
        price=0.2,
        hall={"max_curtail_share": 0.2},
        grid={"import_kw": 50, "export_kw": 10, "sell": 0.1, "deviation_fee": 0.01},
        battery=[battery(initial_soc=0, max_soc=1e-12)],
    )

    class Flat(microgym.Policy):
        def plan(self, view):
            held = microgym.Balancing(up=microgym.Response(rank=9))
            return None if view.step else microgym.Plan([40] * 24, {"hall": held})

    metrics = microgym.rollout(make(scenario), Flat()).metrics
    # Two hours import 50, curtail 20 and lose 30. Twenty import 40. Two export 10 and spill 20.
    expected = {
        "ebr": 1 - 60 / 1040,
        "lowest_ebr": 50 / 80,
        "lnsp": 60 / 1080,
        "pnup": 40 / 1080,
        "fopp": np.sqrt((2 * 10**2 + 2 * 50**2) / (2 * 50**2 + 20 * 40**2 + 2 * 10**2)),
        "imbalance_cost": 0.2 * 900 - 0.1 * 20 + 0.01 * 120 - 0.2 * 960,
        "site.account": 0.2 * 900 - 0.1 * 20 + 0.01 * 120 + 5 * 60,
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected)
