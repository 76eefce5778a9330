"""What must hold for every scenario and every action, checked from the steps table alone."""

import itertools
import math

import gymnasium
import numpy as np
import pytest
from helpers import HOURS, make, slow, twin_of
from other_ledger import previous, recomputed_accounts
from other_solvers import bus_loads_kva, expect_same_flow, solve_ac, solve_dc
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
from microgym.data.shipped import BUNDLED
from microgym.envs.base import simulator_of

TOLERANCE = 1e-6
pytestmark = pytest.mark.filterwarnings("ignore:.*(balances = false|does not heed ramp_cost)")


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


# On 1002 and 1053, shedding can hold a feeder on a low-voltage solution.
SEEDS = [*range(10), *range(1000, 1016), 1053, *range(2000, 2006), *range(3000, 3008)]
SEEDS += [*range(4000, 4006), *range(5000, 5008)]
BUILDS = random_scenario, networked_scenario, site_scenario, ruled_scenario, heated_scenario
BUILDS += (metered_scenario,)


@pytest.fixture(
    scope="module",
    params=[
        *BUNDLED,
        *SEEDS,
        *slow(*(e for e in range(6000) if e % 1000 < 60 and e not in SEEDS)),
    ],
)
def run(request, tmp_path_factory):
    scenario = request.param
    if scenario not in BUNDLED:
        scenario = BUILDS[scenario // 1000](scenario, tmp_path_factory.mktemp("random"))
    env = Watch(make(scenario))
    return env, microgym.rollout(env, Wild(), seed=1)


def devices(episode, kind):
    return [device for site in episode.system.microgrid for device in getattr(site, kind)]


def import_kw(episode, site):
    """What a microgrid gets from the others."""
    net_kw = -episode.steps.get(f"{site.name}.export.flow", np.zeros(len(episode.steps)))
    for link in episode.system.link:
        inwards = (link.between[1] == site.name) - (link.between[0] == site.name)
        net_kw = net_kw + inwards * episode.steps[f"{link.name}.flow"]
    return net_kw


def in_service(steps, name):
    return np.asarray(steps.get(f"{name}.available", np.ones(len(steps), int)))


def test_every_microgrid_balances(run):
    system, steps = run[1].system, run[1].steps
    assert steps.filter(regex=r"\.kw$").sum(axis=1).abs().max() < TOLERANCE
    for site in system.microgrid:
        names = [device.name for device in site.devices]
        names += [f"{site.name}.unserved", f"{site.name}.dumped"]
        names += ["grid"] if system.grid and system.grid.at == site.name else []
        names += [f"{site.name}.losses"] if site.feeder else []
        net_kw = steps[[f"{name}.kw" for name in names]].sum(axis=1) + import_kw(run[1], site)
        assert net_kw.abs().max() < TOLERANCE


def within(values, low, high):
    return bool(np.all((values >= low - TOLERANCE) & (values <= high + TOLERANCE)))


def test_grid_links_loads_and_plants_keep_their_limits(run):
    system, steps = run[1].system, run[1].steps
    if system.grid:
        is_up = in_service(steps, "grid")
        import_kw = steps.get("grid.import_limit", system.grid.import_kw)
        export_kw = steps.get("grid.export_limit", system.grid.export_kw)
        assert within(steps["grid.kw"], -export_kw * is_up, import_kw * is_up)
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
        sources = steps[
            [f"{each.name}.kw" for each in (*site.generator, *site.battery, *site.charger)]
        ]
        assert within(-steps[f"{site.name}.dumped.kw"], 0, sources.clip(lower=0).sum(axis=1))


def test_exports_keep_their_limits_and_never_pass_their_schedules(run):
    system, steps = run[1].system, run[1].steps
    for site in system.microgrid:
        if site.exchange_kw:
            assert within(steps[f"{site.name}.export.flow"].abs(), 0, site.exchange_kw)
        if (asked_kw := steps.get(f"{site.name}.export.scheduled")) is not None:
            export_kw = steps[f"{site.name}.export.flow"]
            assert within(export_kw, asked_kw.clip(upper=0), asked_kw.clip(lower=0))


def test_contracts_curtail_what_is_called_and_no_more_than_is_reserved(run):
    steps = run[1].steps
    for load in filter(lambda load: load.contract, devices(run[1], "load")):
        contract, own = load.contract, steps.filter(regex=rf"^{load.name}\.")
        own.columns = [name.partition(".")[2] for name in own]
        most_kw = np.minimum(own.reserved, load.max_curtail_share * (own.curtailed - own.kw))
        assert within(own.curtailed, np.minimum(own.day_call + own.hour_call, most_kw), most_kw)
        hours = own.reserved[::12].to_numpy()
        assert within(hours[hours > 0], contract.min_kw, contract.max_kw)
        assert (hours > 0).sum() <= contract.max_hours
        assert all(
            contract.window[0] <= hour < (contract.window[1] or 24) for hour in hours.nonzero()[0]
        )


def test_batteries_keep_their_limits_and_their_energy(run):
    for battery in devices(run[1], "battery"):
        power_kw, stored_kwh = (
            run[1].steps[f"{battery.name}.{unit}"].to_numpy() for unit in ("kw", "kwh")
        )
        assert within(power_kw, -(battery.charge_kw or battery.power_kw), battery.power_kw)
        assert within(stored_kwh / battery.capacity_kwh, battery.min_soc, battery.max_soc)
        # Only a full or empty battery, or a last resort, may stop it faster than its ramp.
        ramp_kw, last_kw = 5 * (battery.ramp_kw_per_min or math.inf), previous(power_kw, 0)
        assert within(power_kw, np.minimum(last_kw - ramp_kw, 0), np.maximum(last_kw + ramp_kw, 0))
        is_ramped = (stored_kwh > battery.min_kwh + TOLERANCE) & (last_kw > 0)
        is_cut = is_ramped & (last_kw - power_kw > ramp_kw + TOLERANCE)
        site = next(each for each in run[1].system.microgrid if battery in each.battery)
        for plant in site.renewable:  # a surplus spills them before it cuts the battery
            assert within(run[1].steps[f"{plant.name}.kw"][is_cut], 0, 0)
        gain_kw = np.where(
            power_kw > 0,
            -power_kw / battery.discharge_efficiency,
            -power_kw * battery.charge_efficiency,
        )
        usable_kwh, kept = stored_kwh - battery.min_kwh, (1 - battery.self_discharge) ** (1 / 288)
        before_kwh = previous(usable_kwh, battery.initial_kwh - battery.min_kwh)
        assert np.abs(usable_kwh - kept * (before_kwh + gain_kw * HOURS)).sum() < TOLERANCE


def test_each_heat_stores_energy_balance_closes_in_every_step(run):
    series = run[0].unwrapped.scenario.series
    for tank in devices(run[1], "heat"):
        power_kw, stored_kwh, unmet_kw = (
            run[1].steps[f"{tank.name}.{unit}"].to_numpy() for unit in ("kw", "kwh", "unmet")
        )
        demand_kw = np.repeat(series["heat"].hourly, 12)
        cop = np.repeat(series["cop"].hourly, 12).clip(0.001) if tank.cop == "cop" else tank.cop
        gain_kwh = (unmet_kw - cop * power_kw - demand_kw) * HOURS
        after_kwh = previous(stored_kwh, tank.initial_soc * tank.capacity_kwh) + gain_kwh
        assert within(stored_kwh - after_kwh * (1 - tank.self_discharge) ** (1 / 288), 0, 0)
        assert within(after_kwh, 0, tank.capacity_kwh * (unmet_kw == 0))
        assert within(power_kw, -tank.pump_kw, 0)
        assert within(unmet_kw, 0, demand_kw)


def test_each_car_gets_its_need_or_is_paid_for_what_it_lacks(run):
    steps, cars = run[1].steps, simulator_of(run[0].unwrapped).traces[0].sessions
    for charger, own in zip(devices(run[1], "charger"), cars.T, strict=True):
        power_kw, is_plugged, lack_kwh = steps[f"{charger.name}.kw"], *np.zeros((2, len(steps)))
        for first in np.flatnonzero(own["n_steps"]):
            need_kwh, n_steps = own[first].item()
            stay_kw = power_kw[first : first + n_steps]
            drawn_kw = np.where(stay_kw > 0, stay_kw / charger.round_trip_efficiency, stay_kw)
            left_kwh = need_kwh + drawn_kw.cumsum() * HOURS
            assert within(left_kwh, 0, need_kwh + charger.lend_kwh)
            is_low = (stay_kw < -TOLERANCE) & (stay_kw > 0.001 - charger.min_kw)
            assert within(left_kwh[is_low], 0, 0)
            later_kwh = (n_steps - len(stay_kw)) * charger.power_kw * HOURS
            is_plugged[stay_kw.index] += 1
            lack_kwh[stay_kw.index[-1]] = max(left_kwh[-1] - later_kwh, 0)
        assert (steps[f"{charger.name}.plugged"] == is_plugged).all()
        assert within(power_kw, -charger.power_kw * is_plugged, charger.discharge_kw * is_plugged)
        assert within(steps[f"{charger.name}.shortfall"] - lack_kwh, 0, 0)


def test_generators_keep_their_limits_ramps_and_times(run):
    for unit in devices(run[1], "generator"):
        power_kw, on = (run[1].steps[f"{unit.name}.{entry}"].to_numpy() for entry in ("kw", "on"))
        is_up = in_service(run[1].steps, unit.name)
        assert (on <= is_up).all()
        was_on, last_kw = (
            previous(on, unit.starts_on) * is_up,
            previous(power_kw, unit.starts_at_kw),
        )
        rise_kw, fall_kw = (
            5 * (ramp or math.inf) for ramp in (unit.ramp_up_kw_per_min, unit.ramp_down_kw_per_min)
        )
        assert within(power_kw, unit.min_kw * on, unit.max_kw * on)
        assert within((power_kw - last_kw)[(on & was_on) == 1], -fall_kw, rise_kw)
        assert within(power_kw[on > was_on], 0, max(unit.min_kw, rise_kw))
        assert within(last_kw[on < was_on], 0, max(unit.min_kw, fall_kw) + 1e-6 * unit.max_kw)
        changes = np.flatnonzero(on != was_on)
        assert not (changes % 12).any() or unit.start_minutes is not None
        rest_minutes = unit.min_down_minutes + (unit.start_minutes or 0)
        shortest = np.where(on[changes[:-1]], unit.min_up_minutes, rest_minutes)
        is_unbroken = np.diff(np.cumsum(1 - is_up)[changes]) == 0
        assert (5 * np.diff(changes) >= shortest)[is_unbroken].all()
        assert (on == is_up).all() or unit.committable


def test_shedding_and_dumping_come_last(run):
    system, steps = run[1].system, run[1].steps
    for site in system.microgrid:
        shedding = steps[steps[f"{site.name}.unserved.kw"] > TOLERANCE]
        dumping = steps[steps[f"{site.name}.dumped.kw"] < -TOLERANCE]
        assert within(
            shedding[[f"{battery.name}.kw" for battery in site.battery + site.charger + site.heat]],
            0,
            np.inf,
        )
        assert within(shedding[[f"{plant.name}.spilled" for plant in site.renewable]], 0, 0)
        assert within(dumping[[f"{plant.name}.kw" for plant in site.renewable]], 0, 0)
        if (export := f"{site.name}.export.flow") in steps:
            assert within(shedding[export], -np.inf, 0)
            assert within(dumping[export], 0, np.inf)
        shed_kw = steps[[f"{load.name}.shed" for load in site.load]].sum(axis=1)
        assert within(shed_kw - steps[f"{site.name}.unserved.kw"], 0, 0)
        for load, other in itertools.permutations(site.load, 2):
            if (load.unserved_cost or system.unserved_cost) > (
                other.unserved_cost or system.unserved_cost
            ):
                own = steps[steps[f"{load.name}.shed"] > TOLERANCE]
                assert within(own[f"{other.name}.shed"] + own[f"{other.name}.kw"], 0, 0)
        if system.grid and system.grid.at == site.name:
            assert within(shedding["grid.kw"], 0, np.inf)
            assert within(dumping["grid.kw"], -np.inf, 0)


def test_observations_stay_in_their_space(run):
    env = run[0]
    assert all(observation in env.observation_space for observation in env.observations)


def test_power_flows_obey_ohms_and_kirchhoffs_laws(run):
    system, steps = run[1].system, run[1].steps
    for site in filter(lambda site: site.feeder, system.microgrid):
        for _, step in steps[steps[f"{site.name}.diverged"] == 0][::7].iterrows():
            # Near a collapse, Newton's method can miss the high-voltage solution.
            columns = solve_ac(site.feeder, bus_loads_kva(step, site), "iterative_current")
            expect_same_flow(step, site.name, columns)
    if system.exchange and system.exchange.line:
        for _, step in steps[steps["exchange.diverged"] == 0][::7].iterrows():
            expect_same_flow(step, "exchange", solve_dc(system, step))


def test_ledger_and_accounts_equal_those_recomputed_from_the_steps(run):
    env, episode = run
    accounts = recomputed_accounts(episode)
    assert episode.ledger == pytest.approx(accounts.sum().to_dict(), abs=TOLERANCE, rel=1e-8)
    assert episode.steps.filter(regex=r"^cost\.").sum(axis=1).to_numpy() == pytest.approx(env.costs)
    assert episode.cost == pytest.approx(sum(env.costs))
    system, steps = episode.system, episode.steps
    price = (steps.get("grid.buy_price", 0) + steps.get("grid.sell_price", 0)) / 2
    if system.trade_price is not None:
        price = np.broadcast_to(system.trade_price, 24).repeat(12)
    for site in system.microgrid:
        bought_kw = import_kw(episode, site)
        if system.exchange and site.name == system.exchange.hub:
            bought_kw = bought_kw - steps.get("exchange.losses.kw", 0)
        if f"{site.name}.metered" in steps:
            linked_kw = import_kw(episode, site) + steps.get(f"{site.name}.export.flow", 0)
            bought_kw = bought_kw - linked_kw * in_service(steps, "grid")
        expected = accounts.loc[site.name].sum() + (price * bought_kw).sum() * HOURS
        assert episode.metrics[f"{site.name}.account"] == pytest.approx(expected, abs=1e-5)


def test_shaped_return_falls_in_a_straight_line_with_cost(run):
    env = Watch(twin_of(run[0]))
    points = [(run[1].cost, sum(run[0].rewards))]
    for policy in ("idle", "random"):
        points.append((microgym.rollout(env, policy, seed=1).cost, sum(env.rewards)))
    slopes = np.diff([reward for _, reward in points]) / np.diff([cost for cost, _ in points])
    assert slopes[0] < 0
    assert slopes[1] == pytest.approx(slopes[0])
