"""Xu's plans against closed forms, the paper's table, the printed problem and each other."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import (
    battery,
    bounded,
    by_hour,
    first_view,
    generator,
    make,
    neighbours,
    play,
    site,
    slow,
)

import microgym
from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.papers.xu2021.admm import Admm
from microgym.baselines.papers.xu2021.cluster import Cluster
from microgym.baselines.papers.xu2021.droop import droop_gains
from microgym.baselines.papers.xu2021.parameters import AdmmParameters, RobustParameters
from microgym.baselines.papers.xu2021.problems import Operator
from microgym.baselines.papers.xu2021.schedule import Schedule
from microgym.data.scenario_file import load_scenario
from microgym.envs.base import simulator_of
from microgym.reproduce.xu.chosen_errors import StressedEnv

DAY = "2020-06-03"
PRINTED = {"coverage": 1, "ramped_setpoints": False, "replan_hours": 24}

# Xu et al. 2021, Table II, hours 1 to 18, in V/kW.
TABLE_II = np.array(
    [
        [100, 100, 53, 86, 75, 100, 1e4, 1e4, 1e4, 65, 41, 35, 35, 37, 32, 39, 50, 82],
        [191, 180, 87, 136, 127, 64, 119, 125, 118, 94, 101, 84, 76, 63, 68, 93, 118, 129],
        [1e4, 1e4, 200, 200, 200, 110, *[200] * 12],
    ]
).T / 1000  # fmt: skip


def planned(env, kind=RobustParameters, day=None, **settings):
    view, parameters = first_view(env, day), kind(**settings)
    cluster = Cluster(view, parameters)
    cost = cluster.schedule(view)
    return cost, cluster, [Schedule(each, parameters) for each in cluster.locals]


@pytest.fixture(scope="module")
def cluster_env():
    return make("dc-cluster", uncertainty="paper")


@pytest.mark.parametrize("hour", range(1, 19))
def test_table_ii(hour):
    printed = TABLE_II[hour - 1]
    factors = (1 / printed) / (1 / printed).sum()
    # The printed digits put the battery's factor at 0.098 in hour 15, where the table keeps it.
    gains = droop_gains(factors, np.array([100, 50, 50]), 10, 0.098 if hour == 15 else 0.1)
    assert gains == pytest.approx(printed, abs=5e-4)


def test_the_cutoff_spares_the_largest_factors_and_small_units_stay_out():
    assert droop_gains(np.full(20, 0.05), np.full(20, 50), 10, 0.1) == pytest.approx(0.2)
    assert droop_gains(np.array([0.95, 0.05]), np.ones(2), 10, 0.1) == pytest.approx([10, 500])
    gains = droop_gains(np.array([0.95, 0.05, 0]), np.ones(3), 10, 0)
    assert 1 / gains / (1 / gains).sum() == pytest.approx([0.95, 0.05, 0])


def two_generators(max_kw=200):
    units = [
        generator("first", max_kw=max_kw, fuel_cost_quadratic=0.001),
        generator("second", max_kw=200, fuel_cost_quadratic=0.003),
    ]
    return bounded(site(150, 50, grid=None, generator=units), load=0.1, sun=0.2)


def test_factors_and_expected_cost_meet_their_closed_form_and_drive_the_simulator():
    env = StressedEnv(two_generators())
    cost, _, (schedule,) = planned(env, coverage=1)
    assert schedule.factors[:, 5] == pytest.approx([0.75, 0.25], abs=1e-4)
    variance = (15**2 + 10**2) / 3
    assert cost == pytest.approx(24 * (0.2 * 100 + 0.00075 * (100**2 + variance)), rel=1e-6)
    env.errors, policy = 1.0, microgym.make_policy("robust-central", coverage=1, replan_hours=24)
    steps = play(env, policy, 3)
    assert steps[["first.kw", "second.kw"]].iloc[-1].tolist() == pytest.approx(
        [0.75 * 125, 0.25 * 125], abs=0.01
    )
    # The second's gain is 10 V over 200 kW, the steepest allowed, and it gives a quarter of 25 kW.
    assert policy.metrics()["site.droop_v"] == pytest.approx(10 / 200 * 25 / 4, rel=1e-3)


@pytest.mark.parametrize("shared_ramps", [False, True])
def test_the_plan_is_the_optimum_of_the_printed_problem(shared_ramps):
    load_kw = 120 + 60 * np.sin(np.arange(24) / 3)
    price = np.where(np.arange(24) % 8 < 4, 0.03, 0.07)
    unit = generator(max_kw=150, min_kw=10, must_run=True, initial_kw=60, fuel_cost=0.04)
    unit |= {"fuel_cost_quadratic": 1e-4, "ramp_up_kw_per_min": 0.5, "ramp_down_kw_per_min": 0.5}
    pack = battery(capacity_kwh=60, power_kw=12, deficit_cost=0.06)
    limits = {"import_kw": 110, "export_kw": 0}
    scenario = site(load_kw, price=price, grid=limits, generator=[unit], battery=[pack])
    settings = PRINTED | {"coverage": None, "shared_ramps": shared_ramps}
    cost, cluster, _ = planned(make(scenario), **settings)
    (load_kw,), (bound_kw,) = cluster.locals[0].loads.mean_kw, cluster.locals[0].loads.bound_kw
    assert bound_kw == pytest.approx(0.1 * load_kw, rel=1e-6)

    grid, dg, ess = cp.Variable((3, 24))
    beta = cp.Variable((3, 24), nonneg=True)
    grid_band, dg_band, ess_band = (cp.multiply(each, bound_kw) for each in beta)
    energy = 30 - cp.cumsum(ess)
    constraints = [grid + dg + ess == load_kw, cp.sum(beta, axis=0) == 1]
    constraints += [grid_band <= grid, grid <= 110 - grid_band]
    constraints += [10 + dg_band <= dg, dg <= 150 - dg_band]
    constraints += [cp.abs(cp.diff(dg)) <= 30, cp.abs(dg[0] - 60) <= 6.5 * 2.5, dg_band <= 30]
    if shared_ramps:
        constraints += [cp.abs(cp.diff(dg)) + dg_band[1:] + dg_band[:-1] <= 30]
        constraints += [cp.abs(dg[0] - 60) + dg_band[0] <= 30]
    constraints += [cp.abs(ess) + ess_band <= 12, ess_band <= energy, energy <= 60 - ess_band]
    fuel = 0.04 * cp.sum(dg) + 1e-4 * (cp.sum_squares(dg) + cp.sum_squares(dg_band) / 3)
    expected = cp.Minimize(price @ grid + fuel + 0.06 * cp.pos(30 - energy[-1]))
    assert cost == pytest.approx(
        cp.Problem(expected, constraints).solve(
            cp.OSQP, eps_abs=1e-8, eps_rel=1e-8, max_iter=10**6
        ),
        rel=1e-5,
    )


@pytest.mark.parametrize(
    ("scenario", "day"),
    [
        ("dc-cluster", DAY),
        ("islanded", DAY),
        pytest.param("dc-cluster-30", DAY, marks=pytest.mark.slow),
    ],
)
def test_admm_meets_the_central_cost_with_tight_cones(scenario, day):
    env = make(scenario)
    central, *_ = planned(env, day=day)
    cost, cluster, _ = planned(env, AdmmParameters, day)
    assert central * (1 - 1e-5) < cost < central * 1.001
    history = cluster.solver.history
    assert len(history) <= 40
    assert max(history[-1].primal_residual, history[-1].dual_residual) <= 1e-3
    if network := cluster.operator.network:
        assert np.abs(network.invented_kw(cluster.operator.solution)).max() < 1e-3


@pytest.mark.parametrize("penalty", [0.1, *slow(1e-6)])
def test_the_penalty_adapts_from_a_poor_start(cluster_env, penalty):
    central, *_ = planned(cluster_env, day=DAY)
    cost, cluster, _ = planned(cluster_env, AdmmParameters, DAY, penalty=penalty)
    assert cost == pytest.approx(central, rel=1e-3)
    assert len(cluster.solver.history) < 60


def test_running_out_of_iterations_is_counted_and_the_history_is_kept(cluster_env):
    policy = microgym.make_policy("robust-admm", max_iterations=2)
    play(cluster_env, policy, 13, DAY)
    assert (policy.metrics()["unconverged_plans"], policy.metrics()["fallbacks"]) == (2, 0)
    assert policy.history.step.unique().tolist() == [0, 12]
    assert (policy.history.primal_residual > 1e-3).any()


def test_planned_voltages_are_the_simulators(cluster_env):
    policy = microgym.make_policy("robust-admm", coverage=1, replan_hours=24)
    steps = play(cluster_env, policy, 120, DAY)
    operator = policy.cluster.operator
    is_kept = np.isclose(steps["mg2.export.flow"], steps["mg2.export.scheduled"])
    is_kept &= np.isclose(steps["mg3.export.flow"], steps["mg3.export.scheduled"])
    assert is_kept.mean() > 0.9
    for bus, hourly_pu in operator.network.voltage_pu(operator.solution).items():
        assert steps[f"exchange.{bus}.pu"][is_kept].to_numpy() == pytest.approx(
            hourly_pu.repeat(12)[:120][is_kept], abs=1e-5
        )
    assert np.ptp(steps["exchange.mg2.pu"]) > 0.03


def test_the_bounds_are_a_share_of_the_forecast_unless_a_coverage_is_given():
    env = make(two_generators(), uncertainty="paper")
    for settings, bound_kw in (({}, 20), ({"error_share": 0.25}, 50), ({"coverage": 1}, 25)):
        (schedule,) = planned(env, **settings)[2]
        assert schedule.band_kw.sum(axis=0) == pytest.approx(bound_kw, rel=1e-4)


def test_by_a9_a_slow_units_share_of_the_error_fits_its_ramp():
    unit = generator(must_run=True, initial_kw=50, ramp_down_kw_per_min=0.05)
    _, cluster, (schedule,) = planned(
        make(site(grid=None, generator=[unit])), **PRINTED | {"coverage": None}
    )
    assert schedule.band_kw == pytest.approx(3, abs=1e-4)
    assert cluster.slack_kw() == pytest.approx(5 - 3, abs=1e-4)


def test_a_set_that_is_too_wide_is_priced_and_counted_and_sheds_nothing():
    scenario = bounded(site([95] * 3 + [50] * 21, grid=None, generator=[generator()]), load=0.2)
    env = StressedEnv(scenario)
    cost, cluster, _ = planned(env, **PRINTED)
    assert cluster.slack_kw() == pytest.approx([14] * 3 + [0] * 21, abs=1e-4)
    assert cost == pytest.approx(0.2 * (3 * 95 + 21 * 50) + 0.5 * 3 * 14, rel=1e-6)
    metrics = microgym.rollout(env, microgym.make_policy("robust-admm", **PRINTED)).metrics
    assert (metrics["slack_hours"], metrics["unserved_kwh"]) == (3, 0)


@pytest.mark.parametrize("settings", [PRINTED, *slow({"coverage": 1, "step_bands": True})])
def test_planned_cost_never_falls_as_the_bound_grows(cluster_env, settings):
    view = first_view(cluster_env, DAY)
    cluster, costs = Cluster(view, RobustParameters(**settings)), []
    for scale in (0, 0.5, 1, 2, 4, 8):
        env = make("dc-cluster", uncertainty="paper", error_scale=scale)
        costs.append(cluster.schedule(first_view(env, DAY)))
    assert (np.diff(costs) > 0).all()


def test_a_microgrid_leaves_and_joins_with_no_change_to_the_others_problems(cluster_env):
    scenario = load_scenario("dc-cluster").model_dump()
    scenario["microgrid"] = scenario["microgrid"][:2]
    scenario["exchange"]["line"] = scenario["exchange"]["line"][:1]
    del scenario["series"]["load3"], scenario["series"]["sun3"]
    pair_env, parameters = make(scenario, uncertainty="paper"), AdmmParameters(coverage=1)
    pair_cost, pair, _ = planned(pair_env, day=DAY, coverage=1)
    whole_cost, whole, _ = planned(cluster_env, day=DAY, coverage=1)
    for alone, among in zip(pair.locals, whole.locals, strict=False):
        assert (alone.form.matrix != among.form.matrix).nnz == 0
        for part in ("limit", "cost"):
            first, second = (getattr(e.form, part) @ e.form.inputs() for e in (alone, among))
            assert first == pytest.approx(second, abs=1e-9)
    # The very same problems serve in the other cluster. Only the network's is new.
    for env, problems, cost in (
        (pair_env, whole.locals[:2], pair_cost),
        (cluster_env, [*pair.locals, whole.locals[2]], whole_cost),
    ):
        sizes_kw = {each.area.name: each.size_kw for each in problems}
        operator = Operator(first_view(env, DAY), sizes_kw, parameters)
        assert Admm(problems, operator, parameters).agree() == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize("name", ["robust-admm", "robust-central"])
def test_a_unit_is_committed_for_its_neighbour_and_stops_on_time(name):
    unit = generator(min_kw=10, no_load_cost=2, start_cost=1, fuel_cost=0.1)
    unit |= {"ramp_up_kw_per_min": 8, "ramp_down_kw_per_min": 8}
    scenario = site(60, price=[0.05, 0.5, 0.5, *[0.05] * 21], top={"exchange": {"hub": "site"}})
    scenario["grid"]["export_kw"] = 0
    scenario["microgrid"].append({"name": "plant", "exchange_kw": 40, "generator": [unit]})
    steps = play(make(scenario), microgym.make_policy(name), 48)
    assert steps["diesel.on"][::12].tolist() == [0, 1, 1, 0]
    assert steps["plant.export.flow"][12:36].to_numpy() == pytest.approx(40, abs=0.1)


def test_no_battery_is_planned_to_burn_power_that_is_paid_for():
    pack = battery(capacity_kwh=50, charge_efficiency=0.8, discharge_efficiency=0.8)
    scenario = site(price=-0.1, battery=[pack])
    scenario["series"]["price"] = by_hour([-0.1] * 3 + [0.1] * 21)
    _, cluster, _ = planned(make(scenario), replan_hours=24)
    model = cluster.locals[0].dispatch.of(BatteryModel)[0]
    assert model.burnt_kw(cluster.locals[0].solution).max() < 1e-3
    assert not cluster.slack_kw().any()


@pytest.mark.parametrize("name", ["robust-admm", "robust-central"])
def test_no_large_unit_is_started_for_a_small_export(name):
    scenario = site(30, price=0.3, grid={"export_kw": 0}, top={"exchange": {"hub": "site"}})
    unit = generator(min_kw=80, fuel_cost=0.15)
    scenario["microgrid"].append({"name": "plant", "exchange_kw": 100, "generator": [unit]})
    assert not play(make(scenario), microgym.make_policy(name), 2)["diesel.on"].any()


@pytest.mark.parametrize("limit_kw", [100, 1e6])
def test_admm_keeps_a_full_units_margin_whatever_the_size_of_the_connection(limit_kw):
    env = make(neighbours(limit_kw), uncertainty="paper")
    cost, cluster, _ = planned(env, AdmmParameters, **PRINTED)
    # The cheap unit keeps 5% of its own 60 kW free, and the dear one gives the rest.
    assert cost == pytest.approx(24 * (0.1 * 97 + 0.3 * 23), rel=1e-3)
    assert not cluster.slack_kw().any()


@pytest.mark.parametrize("name", ["robust-admm", "robust-central"])
def test_a_shortage_that_trade_moves_to_a_cheaper_load_is_counted(name):
    scenario = neighbours(100)
    scenario["microgrid"][0]["load"][0]["unserved_cost"] = 1
    del scenario["microgrid"][1]["generator"]
    policy = microgym.make_policy(name, replan_hours=24)
    play(make(scenario), policy, 13)
    assert policy.metrics()["slack_hours"] == 2


def test_a_long_outage_is_planned_for_until_it_ends():
    units = [
        generator("failed", fuel_cost=0.1, outage_rate=0.1, repair_minutes=60),
        generator("backup", min_kw=10, no_load_cost=3),
    ]
    env = make(site(60, grid=None, generator=units)).unwrapped
    outage = simulator_of(env).setup.uncertainty._origin[0].outages[0]
    outage["rate"], outage["repair"] = 1.0, 0.0
    steps = play(env, microgym.make_policy("robust-central", replan_hours=24), 48)
    assert not steps["failed.available"].any()
    assert steps["site.unserved.kw"][12:].max() < 1e-6
