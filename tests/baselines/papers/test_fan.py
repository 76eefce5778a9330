"""Fan's stages against brute force, enumeration, the deterministic plan and worked cases."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import Script, battery, first_view, generator, make, play, site

import microgym
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.papers.fan2018 import stages as fan_stages
from microgym.baselines.papers.fan2018.parameters import FanParameters
from microgym.baselines.papers.fan2018.policy import real_time_rule
from microgym.baselines.papers.fan2018.stages import DayAhead, draw_scenarios
from microgym.baselines.papers.reduction import select_forward
from microgym.baselines.solver.program import Program

NO_RESERVE = FanParameters(reserve_share=0)
FEW = {"n_sampled": 20, "n_kept": 2}


@pytest.mark.parametrize("seed", range(4))
def test_each_forward_step_keeps_what_brute_force_would(seed):
    points = np.random.default_rng(seed).normal(100, 1, (90, 3))
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    kept, chance = select_forward(points, 6)
    for count, chosen in enumerate(kept):
        left = [distance[:, [*kept[:count], new]].min(axis=1).sum() for new in range(90)]
        assert left[chosen] == pytest.approx(min(left), rel=1e-6)
    assert chance == pytest.approx(np.bincount(distance[:, kept].argmin(axis=1)) / 90)


def test_equal_scenarios_are_kept_once():
    kept, chance = select_forward(np.repeat([[1.0, 2], [5, 2]], [30, 10], axis=0), 10)
    assert (kept.tolist(), chance.tolist()) == ([0, 30], [0.75, 0.25])
    assert select_forward(np.ones((5, 2)), 3)[1].tolist() == [1.0]


def with_loads(view, *loads_kw):
    return [replace(view.forecast, load_kw=np.repeat([each], 12, axis=1)) for each in loads_kw]


@pytest.mark.parametrize(("chance", "reserve_share"), [(0.1, 0), (0.6, 0), (0.1, 0.3)])
def test_the_commitment_is_the_best_of_all_in_four_hours(chance, reserve_share, monkeypatch):
    monkeypatch.setattr(fan_stages, "_DAY_GAP", 1e-7)
    sizes_kw, prices, no_load = np.array([60, 50]), [0.1, 0.3], np.array([2, 25])
    units = [
        generator(
            f"unit{at}",
            max_kw=int(kw),
            fuel_cost=prices[at],
            no_load_cost=int(no_load[at]),
            start_cost=3,
            min_up_minutes=60 + 60 * at,
        )
        for at, kw in enumerate(sizes_kw)
    ]
    loads_kw, chances = (
        np.array([[40, 55, 58, 30], [45, 62, 80, 35]]),
        np.array([1 - chance, chance]),
    )
    view = first_view(make(site(grid=None, generator=units)))
    scenarios = with_loads(view, *np.pad(loads_kw, ((0, 0), (0, 20))))
    day = DayAhead.solve(view, FanParameters(reserve_share=reserve_share), scenarios, chances)

    def cost(on):
        starts = np.diff(on, prepend=0) > 0
        if (starts[1, :-1] & (on[1, 1:] == 0)).any():
            return np.inf
        first_kw = np.minimum(loads_kw, sizes_kw[0] * on[0])
        second_kw = np.minimum(loads_kw - first_kw, sizes_kw[1] * on[1])
        lack_kw = np.maximum(reserve_share * loads_kw - (sizes_kw @ on - first_kw - second_kw), 0)
        running = 0.1 * first_kw + 0.3 * second_kw + 5 * (loads_kw - first_kw - second_kw)
        return chances @ (running + 0.5 * lack_kw).sum(1) + (no_load @ on).sum() + 3 * starts.sum()

    choices = (
        np.reshape([*bits[:4], 0, *bits[4:]], (2, 5))
        for bits in itertools.product([0, 1], repeat=9)
    )
    loads_kw = np.pad(loads_kw, ((0, 0), (0, 1)))
    best = min((each for each in choices if not each[1, -1] or each[1, -2]), key=cost)
    assert day.cost == pytest.approx(cost(best), rel=1e-6)
    assert day.cost == pytest.approx(cost(day.on[:, :5].astype(int)), rel=1e-6)


def test_one_scenario_or_equal_ones_give_the_deterministic_plan(monkeypatch):
    monkeypatch.setattr(fan_stages, "_DAY_GAP", 1e-6)
    contract = {"max_kw": 20, "max_hours": 3, "capacity_cost": 0.01, "day_notice_cost": 0.2}
    contract |= {"hour_notice_cost": 0.5, "no_notice_cost": 0.6}
    scenario = site(
        load=80 + 30 * np.sin(np.arange(24) / 4),
        price=0.25 + 0.15 * np.sin(np.arange(24) / 3),
        hall={"max_curtail_share": 0.5, "contract": contract},
        grid={"deviation_factor": 1.5, "export_kw": 30},
        battery=[battery(capacity_kwh=90, power_kw=30, charge_efficiency=0.9, deficit_cost=0.3)],
        generator=[generator(min_kw=20, no_load_cost=3, start_cost=2, fuel_cost_quadratic=4e-4)],
    )
    view = first_view(make(scenario))
    dispatch = Dispatch(view, Horizon([1] * 24), view.day_ahead, 1e-6, plans=True)
    dispatch.update(view, view.forecast)
    expected = Program(dispatch.cost, dispatch.constraints).solve(1e-6, 1000)
    for chance in ([1.0], [0.2, 0.8]):
        day = DayAhead.solve(view, NO_RESERVE, [view.forecast] * len(chance), np.array(chance))
        assert day.cost == pytest.approx(expected.cost, rel=1e-5)
        assert day.plan.nomination_kw == pytest.approx(
            dispatch.day_plan(expected).nomination_kw, abs=1e-3
        )
        assert np.sum(day.plan.day_call_kw["hall"]) == pytest.approx(60)


def test_the_tie_line_is_planned_for_the_likelier_scenario_and_pays_for_the_other():
    view = first_view(make(site(price=0.1)))
    day = DayAhead.solve(
        view, NO_RESERVE, with_loads(view, [50.0] * 24, [70.0] * 24), np.array([0.7, 0.3])
    )
    assert day.plan.nomination_kw == pytest.approx([50] * 24)
    assert day.cost == pytest.approx(24 * (0.1 * 56 + 0.3 * 0.15 * 20))


def two_batteries(load_kw):
    contract = {"max_kw": 8, "capacity_cost": 0, "day_notice_cost": 1, "hour_notice_cost": 1}
    return site(
        load=load_kw,
        hall={"max_curtail_share": 0.5, "contract": contract | {"no_notice_cost": 0.25}},
        battery=[
            battery("large", power_kw=40),
            # With 2 kWh left it can give 2 × 0.75 × 12 = 18 kW, and with 2 kWh free take 30 kW.
            battery(
                "small",
                capacity_kwh=4,
                power_kw=50,
                discharge_efficiency=0.75,
                charge_efficiency=0.8,
            ),
        ],
        generator=[generator("cheap", max_kw=30), generator("dear", max_kw=30, fuel_cost=0.3)],
    )


@pytest.mark.parametrize(
    ("imbalance_kw", "switches", "moves_kw"),
    [
        # Up, the capacities are 40 - 10 = 30 and 18 - 8 = 10; down, 10 + 40 = 50 and 8 + 30 = 38.
        (20, {}, [15, 5, 0, 0, 0, 0]),
        (-44, {}, [-25, -19, 0, 0, 0, 0]),
        (55, {}, [30, 10, 10, 5, 0, 0]),
        (75, {}, [30, 10, 10, 8, 10, 7]),
        (-118, {}, [-50, -38, -10, 0, -20, 0]),
        (55, {"flexible_demand": False}, [30, 10, 10, 0, 5, 0]),
        (15, {"flexible_storage": False}, [0, 0, 10, 5, 0, 0]),
    ],
)
def test_equations_42_to_46_and_the_order_after_them(imbalance_kw, switches, moves_kw):
    env = make(two_batteries(158 + imbalance_kw))
    setpoints = {
        "large.power": 10,
        "small.power": 8,
        "cheap.power": 20,
        "dear.power": 20,
        "hall.curtail": 0,
    }
    rule = real_time_rule(first_view(env), setpoints, [False, False], FanParameters(**switches))
    plan = microgym.Plan(
        [100] * 24, rule, reserved_kw={"hall": [8] * 24}, day_call_kw={"hall": [0] * 24}
    )
    step = play(env, Script(setpoints, plan), 1).iloc[0]
    names = ("large", "small", "cheap", "hall", "dear", "grid")
    assert [step[f"{name}.balancing"] for name in names] == pytest.approx(moves_kw, abs=1e-3)


def test_fpar_and_aapr_count_ramps_and_balancing():
    env = make(site(50, generator=[generator(ramp_up_kw_per_min=2)]))
    plan = microgym.Plan([20] * 24)
    metrics = microgym.rollout(env, Script({"diesel.power": 30}, plan)).metrics
    for source in ("generator", "grid"):
        assert metrics[f"{source}_fpar"] == 2
        assert metrics[f"{source}_aapr_kw"] == pytest.approx(20 + 10, abs=1e-3)


def weak_feeder(**limits):
    line = [{"between": [1, 2], "r_ohm": 0.2, "x_ohm": 0.05}]
    feeder = {"root": 1, "voltage_v": 400, "line": line, **limits}
    return site(
        80, feeder=feeder, hall={"bus": 2}, generator=[generator(bus=2, min_kw=5, no_load_cost=1)]
    )


def test_the_decomposition_keeps_a_voltage_that_the_plain_plan_breaks():
    plain, secure = (
        microgym.rollout(
            make(weak_feeder(**limits)), microgym.make_policy("three-stage", reserve_share=0, **FEW)
        )
        for limits in ({}, {"min_voltage_pu": 0.95, "voltage_cost": 1})
    )
    assert plain.metrics["min_voltage_pu"] < 0.9
    assert secure.metrics["min_voltage_pu"] == pytest.approx(0.95, abs=2e-4)
    for episode in (plain, secure):
        # The day-ahead plan alone had the losses and the limit right: no later stage corrects it.
        assert episode.steps["grid.kw"].to_numpy() == pytest.approx(
            episode.steps["grid.nomination"], abs=0.2
        )
        assert episode.metrics["unsettled_plans"] == 0


def test_the_losses_that_are_fed_back_settle_on_the_simulators():
    env = make(weak_feeder())
    view = first_view(env)
    day = DayAhead.solve(view, NO_RESERVE, [view.forecast], np.ones(1))
    assert day.losses_kwh[0] == 0
    assert day.losses_kwh[-1] == pytest.approx(
        microgym.rollout(env, "idle").metrics["losses_kwh"], rel=1e-6
    )


def test_scenarios_follow_the_stated_errors():
    view = first_view(make("demand-response", uncertainty="paper"), "2020-06-03")
    scenarios, chance = draw_scenarios(view, FanParameters(n_sampled=600, n_kept=100))
    errors = np.array([each.load_kw / view.forecast.load_kw - 1 for each in scenarios])
    errors = errors.reshape(100, 24, 12).mean(axis=2)
    assert chance.sum() == pytest.approx(1)
    assert 0.012 < np.sqrt(chance @ (errors**2).mean(axis=1)) < 0.02


@pytest.mark.parametrize(("flexible", "called_kw"), [(True, 15), (False, 0)])
def test_an_hours_notice_is_used_only_if_demand_is_flexible(flexible, called_kw):
    contract = {"max_kw": 20, "min_kw": 20, "capacity_cost": 0.001, "day_notice_cost": 0.5}
    contract |= {"hour_notice_cost": 0.05, "no_notice_cost": 0.6}
    scenario = site(price=0.1, hall={"max_curtail_share": 0.5, "contract": contract})
    policy = microgym.make_policy(
        "three-stage", reserve_share=0.1, penalty_factor=0, flexible_demand=flexible, **FEW
    )
    steps = play(make(scenario, split="all", episode_days=2), policy, 300)
    assert steps["hall.reserved"].to_numpy() == pytest.approx(20)
    assert steps["hall.hour_call"].to_numpy() == pytest.approx(called_kw, abs=1e-3)
    assert steps["hall.curtailed"].to_numpy() == pytest.approx(called_kw, abs=1e-3)


def test_a_battery_that_is_saved_for_the_peak_does_not_replace_dear_fuel_before_it():
    pack = battery(capacity_kwh=200, initial_soc=1.0)
    scenario = site(
        [70] * 6 + [140] * 2 + [40] * 16,
        grid={"import_kw": 40},
        battery=[pack],
        generator=[generator(max_kw=30, fuel_cost=0.3)],
    )
    steps = play(make(scenario), microgym.make_policy("three-stage", reserve_share=0, **FEW), 96)
    assert steps["site.unserved.kw"].max() < 1e-3


def test_the_lag_of_a_ramp_counts_as_an_adjustment_and_the_unit_still_stops():
    unit = generator(
        max_kw=90, min_kw=5, no_load_cost=1, ramp_up_kw_per_min=2, ramp_down_kw_per_min=2
    )
    scenario = site(price=[0.1, 0.6, 0.6, 0.6, *[0.1] * 20], generator=[unit])
    steps = play(make(scenario), microgym.make_policy("three-stage", reserve_share=0, **FEW), 72)
    # The quarter's order is its mean, which a unit at its ramp passes in the second step.
    lag_kw = steps["diesel.ordered"] - steps["diesel.kw"]
    assert lag_kw[12:14].tolist() == pytest.approx([10, 0], abs=1e-3)
    assert steps["diesel.on"][[12, 36, 60]].tolist() == [1, 1, 0]


def test_quarter_hours_let_the_battery_cover_a_start_that_hours_do_not_see():
    unit = generator(min_kw=5, no_load_cost=5, fuel_cost=0.1, ramp_up_kw_per_min=2)
    pack = battery(power_kw=50, wear_cost=0.01, deficit_cost=0.4, surplus_value=0.2)
    scenario = site(100, price=[0.3] * 24, generator=[unit], battery=[pack])
    view = first_view(make(scenario | {"grid": scenario["grid"] | {"deviation_factor": 1.5}}))
    parameters = FanParameters(reserve_share=0, slots_per_hour=4, **FEW)
    day = DayAhead.solve(view, parameters, *draw_scenarios(view, parameters))
    # The unit gives 20, 50, 80 and 100 kW in its first quarters, and the tie line is level.
    assert day.on.shape == (1, 24)
    assert np.diff(day.battery_kw[0, :4]) == pytest.approx([-30, -30, -20], abs=0.01)
    steps = play(make(scenario), microgym.make_policy("three-stage", **dict(parameters)), 12)
    assert np.abs(steps["grid.kw"] - steps["grid.nomination"])[1:].max() < 1e-3
