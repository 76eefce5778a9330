"""Generators that are started and stopped in any step."""

import itertools

import numpy as np
import pytest
from bounds import costs_above_bound
from helpers import battery, fit, generator, lightened, make, site, slow, steps_of, write_series

import microgym


@pytest.mark.parametrize(("minutes", "first"), [(0, 3), (5, 4), (12, 6)])
def test_power_comes_that_long_after_an_order_which_cannot_be_withdrawn(minutes, first):
    unit = generator(min_kw=10, start_minutes=minutes, min_up_minutes=20, start_cost=3)
    steps = steps_of(site(generator=[unit]), lambda step: {"diesel.on": step == 3})
    assert np.flatnonzero(steps["diesel.on"]).tolist() == list(range(first, first + 4))
    assert steps["cost.start_stop"].sum() == 3


def test_a_start_is_observed():
    env = make(site(generator=[generator(start_minutes=10)])).unwrapped
    env.reset(seed=0)
    for is_starting in (True, True, False):
        observation = env.step(env.encode({"diesel.on": True}))[0]
        assert observation[env.observation_names.index("diesel.starting")] == 2 * is_starting - 1
        assert env.view().devices.generator_starting[0] == is_starting


def backup(**devices):
    unit = generator(min_kw=10, no_load_cost=4, start_cost=1, fuel_cost=0.3, start_minutes=5)
    outages = {"outage_rate": 0.15, "repair_minutes": 70}
    return site([40] * 8 + [70] * 16, grid=outages | {"sell": 0}, generator=[unit], **devices)


@pytest.mark.parametrize(
    "name", ["rule", "merit-order", "mpc", "stochastic-mpc", "fitted", "value-mpc"]
)
def test_load_is_lost_only_in_the_first_two_steps_of_an_outage(name, tmp_path):
    if name in ("fitted", "value-mpc"):
        fit(backup(), tmp_path, 4)
        name = tmp_path if name == "fitted" else f"value-mpc,weights={tmp_path}"
    episode = microgym.rollout(make(backup()), name, seed=1)
    is_out, steps = episode.steps["grid.available"] == 0, episode.steps
    steps_out = is_out.groupby((~is_out).cumsum()).cumsum()
    assert (steps_out == 3).sum() >= 2
    assert steps["site.unserved.kw"][steps_out > 2].max() < 1e-6
    assert steps["diesel.on"][~is_out].sum() <= (steps_out == 1).sum()  # it stops at once
    assert episode.metrics["fallbacks"] == 0


def test_the_bound_equals_the_best_of_all_orders(tmp_path):
    prices = np.array([0.9, 0.9, 0.9, 0.0, 0.9, 0.9, 0.0, 0.0, 0.0, 0.9, *[0.0] * 278])
    write_series(tmp_path / "p.csv", **{"EUR/kWh": prices})
    keys = {"start_minutes": 10, "min_up_minutes": 10, "ramp_up_kw_per_min": 12}
    scenario = site(generator=[generator(min_kw=40, no_load_cost=20, start_cost=0.5, **keys)])
    scenario["series"]["price"] = {"file": str(tmp_path / "p.csv"), "column": "EUR/kWh"}
    env = make(scenario).unwrapped

    def cost(orders):
        env.reset(seed=0)
        steps = itertools.zip_longest(orders, prices[:16], fillvalue=0)
        actions = [env.encode({"diesel.on": on, "diesel.power": 200 * e}) for on, e in steps]
        return sum(env.step(action)[4]["cost"] for action in actions)

    best = min(map(cost, itertools.product([0, 1], repeat=10)))
    assert microgym.lower_bound(env) == pytest.approx(best, abs=1e-3)
    assert microgym.rollout(env, "oracle").cost == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("name", ["rule", "merit-order", *slow("mpc")])
def test_one_unit_hands_over_to_another_without_a_gap(name):
    small = generator("small", max_kw=40, no_load_cost=1, start_cost=0.2, start_minutes=10)
    large = generator("large", no_load_cost=6, start_cost=0.2, start_minutes=15, initial_kw=80)
    load = [80] * 6 + [20] * 6 + [80] * 6 + [20] * 6
    above = costs_above_bound(env := make(site(load, grid=None, generator=[small, large])), [name])
    episode = microgym.rollout(env, name)
    assert episode.metrics["unserved_kwh"] < 1e-3
    assert above[name] < 0.03 * episode.cost


@pytest.mark.parametrize("name", ["hierarchical-mpc", "three-stage", "bilayer-reserve"])
def test_a_papers_method_commits_on_the_hour_and_says_so(name):
    unit = generator(min_kw=10, no_load_cost=1, start_minutes=10)
    scenario = site(price=[0.1] * 12 + [0.5] * 12, generator=[unit], battery=[battery(power_kw=9)])
    with pytest.warns(UserWarning, match="does not heed start_minutes"):
        episode = microgym.rollout(make(scenario), lightened(name))
    assert episode.steps["diesel.on"][146:].all()
    assert episode.metrics["fallbacks"] == 0
