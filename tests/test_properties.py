"""What must hold for every scenario and every action, checked from the steps table alone."""

import math

import gymnasium
import numpy as np
import pytest
from helpers import HOURS, make
from random_systems import Wild, random_scenario

import microgym
from microgym.data.shipped import SHIPPED

TOLERANCE = 1e-6


class Watch(gymnasium.Wrapper):
    def reset(self, **keywords):
        observation, info = super().reset(**keywords)
        self.observations, self.rewards, self.costs = [observation], [], []
        return observation, info

    def step(self, action):
        result = super().step(action)
        self.observations.append(result[0])
        self.rewards.append(result[1])
        self.costs.append(result[4]["cost"])
        return result


@pytest.fixture(scope="module", params=[*SHIPPED, *range(80)])
def run(request, tmp_path_factory):
    scenario = request.param
    if scenario not in SHIPPED:
        scenario = random_scenario(scenario, tmp_path_factory.mktemp("random"))
    env = Watch(make(scenario))
    return env, microgym.rollout(env, Wild(), seed=1)


def devices(episode, kind):
    return [device for site in episode.system.microgrid for device in getattr(site, kind)]


def previous(values, first):
    return np.append(first, values[:-1])


def test_every_microgrid_balances(run):
    system, steps = run[1].system, run[1].steps
    assert steps.filter(regex=r"\.kw$").sum(axis=1).abs().max() < TOLERANCE
    for site in system.microgrid:
        names = [
            device.name for device in (*site.load, *site.renewable, *site.battery, *site.generator)
        ]
        names += [f"{site.name}.unserved", f"{site.name}.dumped"]
        names += ["grid"] if system.grid and system.grid.at == site.name else []
        net_kw = steps[[f"{name}.kw" for name in names]].sum(axis=1)
        for link in system.link:
            inwards = (link.between[1] == site.name) - (link.between[0] == site.name)
            net_kw += inwards * steps[f"{link.name}.flow"]
        assert net_kw.abs().max() < TOLERANCE


def within(values, low, high):
    return bool(np.all((values >= low - TOLERANCE) & (values <= high + TOLERANCE)))


def test_grid_links_loads_and_plants_keep_their_limits(run):
    system, steps = run[1].system, run[1].steps
    if system.grid:
        assert within(steps["grid.kw"], -system.grid.export_kw, system.grid.import_kw)
    for link in system.link:
        assert within(steps[f"{link.name}.flow"], -link.limit_kw, link.limit_kw)
    for site in system.microgrid:
        for load in site.load:
            demand_kw = steps[f"{load.name}.curtailed"] - steps[f"{load.name}.kw"]
            assert within(steps[f"{load.name}.curtailed"], 0, load.max_curtail_share * demand_kw)
        for plant in site.renewable:
            assert within(steps[[f"{plant.name}.kw", f"{plant.name}.spilled"]], 0, np.inf)
        served_kw = -steps[[f"{load.name}.kw" for load in site.load]].sum(axis=1)
        assert within(steps[f"{site.name}.unserved.kw"], 0, served_kw)
        sources = steps[[f"{device.name}.kw" for device in (*site.generator, *site.battery)]]
        assert within(-steps[f"{site.name}.dumped.kw"], 0, sources.clip(lower=0).sum(axis=1))


def test_batteries_keep_their_limits_and_their_energy(run):
    for battery in devices(run[1], "battery"):
        power_kw, stored_kwh = (
            run[1].steps[f"{battery.name}.{unit}"].to_numpy() for unit in ("kw", "kwh")
        )
        assert within(power_kw, -(battery.charge_kw or battery.power_kw), battery.power_kw)
        assert within(stored_kwh / battery.capacity_kwh, battery.min_soc, battery.max_soc)
        gain_kw = np.where(
            power_kw > 0,
            -power_kw / battery.discharge_efficiency,
            -power_kw * battery.charge_efficiency,
        )
        expected_kwh = battery.initial_soc * battery.capacity_kwh + gain_kw.cumsum() * HOURS
        assert np.abs(stored_kwh - expected_kwh).max() < TOLERANCE


def test_generators_keep_their_limits_ramps_and_times(run):
    for unit in devices(run[1], "generator"):
        power_kw, on = (run[1].steps[f"{unit.name}.{entry}"].to_numpy() for entry in ("kw", "on"))
        was_on, last_kw = previous(on, unit.starts_on), previous(power_kw, unit.starts_at_kw)
        rise_kw, fall_kw = (
            5 * (ramp or math.inf) for ramp in (unit.ramp_up_kw_per_min, unit.ramp_down_kw_per_min)
        )
        assert within(power_kw, unit.min_kw * on, unit.max_kw * on)
        assert within((power_kw - last_kw)[(on & was_on) == 1], -fall_kw, rise_kw)
        assert within(power_kw[on > was_on], 0, max(unit.min_kw, rise_kw))
        assert within(last_kw[on < was_on], 0, max(unit.min_kw, fall_kw) + 1e-6 * unit.max_kw)
        changes = np.flatnonzero(on != was_on)
        assert not (changes % 12).any()
        shortest = np.where(on[changes[:-1]], unit.min_up_minutes, unit.min_down_minutes)
        assert (5 * np.diff(changes) >= shortest).all()
        assert on.all() or not unit.must_run


def test_shedding_and_dumping_come_last(run):
    system, steps = run[1].system, run[1].steps
    for site in system.microgrid:
        shedding = steps[steps[f"{site.name}.unserved.kw"] > TOLERANCE]
        dumping = steps[steps[f"{site.name}.dumped.kw"] < -TOLERANCE]
        assert within(shedding[[f"{battery.name}.kw" for battery in site.battery]], 0, np.inf)
        assert within(shedding[[f"{plant.name}.spilled" for plant in site.renewable]], 0, 0)
        assert within(dumping[[f"{plant.name}.kw" for plant in site.renewable]], 0, 0)
        if system.grid and system.grid.at == site.name:
            assert within(shedding["grid.kw"], 0, np.inf)
            assert within(dumping["grid.kw"], -np.inf, 0)


def test_observations_stay_in_their_space(run):
    env = run[0]
    assert all(observation in env.observation_space for observation in env.observations)


def recomputed_ledger(episode):
    system, steps = episode.system, episode.steps
    ledger = dict.fromkeys(episode.ledger, 0.0)

    def per_hour(item, rate):
        ledger[item] += np.broadcast_to(rate, len(steps)).sum() * HOURS

    buy, sell = (steps.get(f"grid.{side}_price", 0.0) for side in ("buy", "sell"))
    fee = system.grid.deviation_fee if system.grid else 0.0
    if system.grid:
        assert (sell <= buy).all()
        grid_kw = steps["grid.kw"]
        per_hour("grid", buy * grid_kw.clip(lower=0) + sell * grid_kw.clip(upper=0))
        per_hour(
            "deviation", system.grid.deviation_fee * (grid_kw - steps["grid.nomination"]).abs()
        )
    for unit in devices(episode, "generator"):
        power_kw, on = (steps[f"{unit.name}.{entry}"].to_numpy() for entry in ("kw", "on"))
        per_hour(
            "fuel",
            np.polyval([unit.fuel_cost_quadratic, unit.fuel_cost, unit.no_load_cost], power_kw)
            * on,
        )
        per_hour("maintenance", unit.maintenance_cost * power_kw)
        change = on - previous(on, unit.starts_on)
        ledger["start_stop"] += (
            unit.start_cost * (change > 0).sum() + unit.stop_cost * (change < 0).sum()
        )
    for battery in devices(episode, "battery"):
        power_kw, stored_kwh = steps[f"{battery.name}.kw"], steps[f"{battery.name}.kwh"]
        per_hour(
            "wear", battery.wear_cost * power_kw.abs() + battery.wear_cost_quadratic * power_kw**2
        )
        per_hour("wear", battery.holding_cost * stored_kwh)
        gain_kwh = stored_kwh.iloc[-1] - battery.initial_soc * battery.capacity_kwh
        ledger["storage_end"] += battery.deficit_cost * max(
            -gain_kwh, 0
        ) - battery.surplus_value * max(gain_kwh, 0)
    for load in devices(episode, "load"):
        curve = [load.curtail_cost_quadratic, load.curtail_cost, load.standby_cost]
        per_hour("demand_response", np.polyval(curve, steps[f"{load.name}.curtailed"]))
    for kind in ("battery", "generator", "load"):
        for device in devices(episode, kind):
            per_hour("regulation", device.regulation_cost * steps[f"{device.name}.balancing"].abs())
    for plant in devices(episode, "renewable"):
        per_hour("spill", system.spill_cost * steps[f"{plant.name}.spilled"])
    for site in system.microgrid:
        per_hour(
            "unserved", np.maximum(system.unserved_cost, buy) * steps[f"{site.name}.unserved.kw"]
        )
        per_hour(
            "spill", np.maximum(system.spill_cost, fee - sell) * -steps[f"{site.name}.dumped.kw"]
        )
    return ledger


def test_ledger_equals_one_recomputed_from_the_steps(run):
    env, episode = run
    assert episode.ledger == pytest.approx(recomputed_ledger(episode), abs=TOLERANCE)
    assert episode.steps.filter(regex=r"^cost\.").sum(axis=1).to_numpy() == pytest.approx(env.costs)
    assert episode.cost == pytest.approx(sum(env.costs))


def test_shaped_return_falls_in_a_straight_line_with_cost(run):
    env = Watch(run[0].unwrapped._twin())
    points = [(run[1].cost, sum(run[0].rewards))]
    for policy in ("idle", "random"):
        points.append((microgym.rollout(env, policy, seed=1).cost, sum(env.rewards)))
    slopes = np.diff([reward for _, reward in points]) / np.diff([cost for cost, _ in points])
    assert slopes[0] < 0
    assert slopes[1] == pytest.approx(slopes[0])
