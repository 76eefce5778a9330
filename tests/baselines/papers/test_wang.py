"""Each level of Wang's method against brute force, another solver or the simulator."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from helpers import Script, battery, by_hour, first_view, generator, make, play, site, write_series
from scipy.spatial.distance import cdist

import microgym
from microgym.baselines.papers.reduction import reduce_backward
from microgym.baselines.papers.wang2018 import day_ahead
from microgym.baselines.papers.wang2018.scenario_costs import ScenarioCosts, Scenarios, mean_and_sd


def planned(view, scenarios, risk_weight, by_scenario=False):
    lower = day_ahead.lower_level(view)
    plan = day_ahead.upper_level(view, lower, scenarios, risk_weight, by_scenario)
    return plan, *mean_and_sd(plan.costs(ScenarioCosts(view, scenarios)), scenarios.chance)


def market(prices, chance):
    return Scenarios(0 * prices, prices, prices, chance)


def with_member(**keys):
    """The site is a community bus with a turbine, and a farm with a generator hangs on it."""
    scenario = site(generator=[generator("turbine", fuel_cost=0.05)], **keys)
    load = scenario["microgrid"][0].pop("load")
    farm = {"name": "farm", "load": load, "generator": [generator(no_load_cost=1)]}
    scenario["microgrid"].append(farm)
    return scenario | {"link": [{"between": ["farm", "site"], "limit_kw": 40}]}


@pytest.mark.parametrize("seed", range(5))
def test_backward_reduction_drops_what_brute_force_would(seed):
    points = np.random.default_rng(seed).normal(size=(9, 3))
    distance, kept = cdist(points, points), tuple(range(9))
    for n_kept in range(8, 0, -1):
        subsets = itertools.combinations(kept, n_kept)
        least = min(distance[:, subset].min(axis=1).sum() for subset in subsets)
        found, chance = reduce_backward(points, n_kept)
        assert set(found) < set(kept)
        assert distance[:, found].min(axis=1).sum() == pytest.approx(least)
        assert chance * 9 == pytest.approx(np.bincount(distance[:, found].argmin(axis=1)))
        kept = tuple(found)


def test_reduction_merges_equal_scenarios_first_and_gives_each_kept_one_a_chance():
    points = np.array([[0.0], [5], [0], [0], [5], [9]])
    kept, chance = reduce_backward(points, 3)
    assert dict(zip(points[kept, 0], chance * 6, strict=True)) == {0: 3, 5: 2, 9: 1}
    assert reduce_backward(points, 5)[1].min() > 0


def test_a_scenario_costs_what_the_simulator_charges():
    rng = np.random.default_rng(0)
    load_kw, price, nomination_kw = rng.uniform([0, -0.1, -20], [190, 0.4, 60], (24, 3)).T
    grid = {"import_kw": 60, "export_kw": 20, "import_fee": 0.05, "deviation_factor": 0.5}
    must_run = [generator(min_kw=100, fuel_cost=0, must_run=True)]
    env = make(site(load=load_kw, price=price, grid=grid, generator=must_run))
    episode = microgym.rollout(env, Script(plan=microgym.Plan(nomination_kw)))
    assert min(episode.metrics["unserved_kwh"], episode.metrics["dumped_kwh"]) > 0
    scenario = Scenarios(load_kw[None] - 70, price[None] + 0.05, price[None], np.ones(1))
    costs = ScenarioCosts(first_view(env), scenario).costs(np.full(24, 70 - 100), nomination_kw)
    assert costs == pytest.approx([episode.cost])


@pytest.mark.parametrize("risk_weight", [0.5, 1.5, 3.6])
def test_the_plan_is_the_best_of_a_cone_solver_over_all_commitments(risk_weight):
    rng, hours = np.random.default_rng(1), 4
    prices, chance = np.zeros((8, 24)), rng.dirichlet(np.ones(8))
    prices[:, :hours] = rng.normal([0.35, 0.3, 0.22, 0.45], 0.1, (8, hours))
    view = first_view(make(site(load=20, generator=[generator(min_kw=30, no_load_cost=1)])))
    _, mean, sd = planned(view, market(prices, chance), risk_weight)

    def least(on):
        power_kw = cp.Variable(hours)
        costs = prices[:, :hours] @ (20 - power_kw) + 0.2 * cp.sum(power_kw) + on.sum()
        spread = cp.norm(cp.multiply(np.sqrt(chance), costs - chance @ costs))
        goal = cp.Minimize(chance @ costs + risk_weight * spread)
        return cp.Problem(goal, [power_kw >= 30 * on, power_kw <= 100 * on]).solve(cp.CLARABEL)

    expected = min(least(np.array(on)) for on in itertools.product([0, 1], repeat=hours))
    assert mean + risk_weight * sd == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("risk_weight", [0, 3.6])
def test_a_dispatch_for_each_scenario_commits_where_the_option_pays(risk_weight):
    rng, hours = np.random.default_rng(1), 6
    prices, chance = np.zeros((8, 24)), rng.dirichlet(np.ones(8))
    prices[:, :hours] = rng.normal(np.linspace(0.1, 0.3, hours), 0.1, (8, hours))
    view = first_view(make(site(load=20, generator=[generator(min_kw=30, no_load_cost=1)])))
    plan, _, _ = planned(view, market(prices, chance), risk_weight, by_scenario=True)
    pays = chance @ np.maximum(100 * (prices - 0.2), 30 * (prices - 0.2)) > 1
    assert 0 < pays.sum() < hours
    assert plan.schedules["site"].on["diesel"].tolist() == pays.tolist()


def test_with_a_dispatch_for_each_scenario_the_nomination_is_a_median():
    errors_kw, chance = np.zeros((3, 24)), np.array([0.02, 0.38, 0.6])
    errors_kw[:, 0] = [-300, 0, 40]
    prices, view = np.full((3, 24), 0.1), first_view(make(site(grid={"deviation_fee": 0.02})))
    plan, mean, sd = planned(view, Scenarios(errors_kw, prices, prices, chance), 0, True)
    assert plan.nomination_kw == pytest.approx([90, *[50] * 23])
    costs = 0.1 * (24 * 50 + errors_kw[:, 0]) + 0.02 * np.array([340, 40, 0])
    assert (mean, sd) == pytest.approx(mean_and_sd(costs, chance), rel=0.02)


@pytest.mark.parametrize("risk_weight", [0, 1, 6])
def test_with_a_fee_and_two_prices_the_plan_is_within_2_percent_of_the_best(risk_weight):
    errors_kw, chance = np.zeros((5, 24)), np.array([0.1, 0.3, 0.3, 0.2, 0.1])
    errors_kw[:, 0] = error_kw = np.array([-30, -10, 0, 15, 45])
    buy, sell = np.full((5, 24), 0.3), np.full((5, 24), 0.05)
    view = first_view(make(site(generator=[generator()], grid={"deviation_fee": 0.02})))
    plan, mean, sd = planned(view, Scenarios(errors_kw, buy, sell, chance), risk_weight)
    power_kw = np.linspace(0, 100, 10001)[:, None]
    import_kw = 50 + error_kw - power_kw
    costs = 0.2 * power_kw + np.maximum(0.3 * import_kw, 0.05 * import_kw) + 0.02 * np.abs(error_kw)
    means = costs @ chance
    objective = means + risk_weight * np.sqrt((costs - means[:, None]) ** 2 @ chance)
    found_kw = plan.schedules["site"].power_kw["diesel"][0]
    found = mean + risk_weight * sd - 23 * 10  # the other hours are certain
    assert found == pytest.approx(np.interp(found_kw, power_kw[:, 0], objective))
    assert found < 1.02 * objective.min()
    assert plan.nomination_kw == pytest.approx([50 - found_kw, *[0] * 23], abs=1e-6)


def test_no_load_is_shed_as_a_hedge():
    prices = np.repeat([[0.1], [0.5]], 24, axis=1)
    _, mean, sd = planned(first_view(make(site())), market(prices, np.full(2, 0.5)), 1000)
    assert (mean, sd) == pytest.approx((1200 * 0.3, 1200 * 0.2))


@pytest.mark.parametrize("by_scenario", [False, True])
def test_trades_beyond_the_grids_limit_are_nominated_at_that_limit(by_scenario):
    scenario = with_member(price=0.01, load=40, grid={"deviation_fee": 0.02, "import_kw": 25})
    view = first_view(make(scenario))
    plan, _, _ = planned(view, day_ahead.draw_scenarios(view, 1), 3.6, by_scenario)
    assert plan.nomination_kw == pytest.approx(25)
    assert plan.schedules["site"].power_kw["turbine"] == pytest.approx(15)


def test_a_risk_weight_of_zero_gives_the_plan_that_is_best_at_mean_prices():
    rng = np.random.default_rng(2)
    prices, chance = rng.uniform(0.02, 0.45, (6, 24)), rng.dirichlet(np.ones(6))
    pack = battery(capacity_kwh=200, charge_efficiency=0.9, wear_cost=0.01, deficit_cost=0.3)
    unit = generator(min_kw=30, start_cost=2, min_up_minutes=120)
    env = make(site(price=chance @ prices, battery=[pack], generator=[unit]))
    plan, mean, _ = planned(first_view(env), market(prices, chance), 0)
    assert mean == pytest.approx(microgym.lower_bound(env), abs=0.05)
    assert 0 < plan.schedules["site"].on["diesel"].sum() < 24


def test_the_sd_falls_with_the_risk_weight_in_scenarios_that_the_plan_has_not_seen(community):
    view = first_view(community, community.unwrapped.dates[20])
    kept = day_ahead.draw_scenarios(view, 200).reduced(10)
    plans, means, sds = zip(*(planned(view, kept, each) for each in (0, 1, 9)), strict=True)
    assert np.diff(sds).max() < 0.1
    assert np.diff(means).min() > -0.1
    fresh = ScenarioCosts(view, day_ahead.draw_scenarios(view, 500))
    assert plans[-1].costs(fresh).std() < 0.7 * plans[0].costs(fresh).std()


def test_scenarios_keep_the_stated_errors_and_their_correlation_in_time():
    scenario = site(price=0.2)
    scenario["series"]["load"]["error"] = {"law": "gaussian", "share": 0.1, "correlation": 0.8}
    drawn = Scenarios.draw(first_view(make(scenario, uncertainty="paper")), 1100, "site")
    assert drawn.error_kw.shape == (1100, 24)
    assert drawn.error_kw.std() == pytest.approx(5, rel=0.1)
    assert np.corrcoef(drawn.error_kw.T)[10, 11] == pytest.approx(0.86, abs=0.04)
    assert drawn.buy_price == pytest.approx(0.2)


@pytest.mark.parametrize(("no_load_cost", "runs"), [(4.9, True), (5.1, False)])
def test_a_sampled_lower_level_commits_where_the_option_pays(no_load_cost, runs):
    """At 0.2 a kWh, 100 kW earn 20 in one scenario of four, and nothing at the mean price."""
    scenario = site(generator=[generator(no_load_cost=no_load_cost)], grid={"at": "hub"})
    scenario["microgrid"].append({"name": "hub"})
    scenario["link"] = [{"between": ["site", "hub"], "limit_kw": 200}]
    view, prices = first_view(make(scenario)), np.repeat([[0.4], [0.1]], 24, axis=1)
    found = day_ahead.lower_level(view, market(prices, np.array([0.25, 0.75])))["site"]
    assert found.on["diesel"].tolist() == [runs] * 24
    assert found.sold_kw == pytest.approx([-50] * 24)


def test_the_lower_level_answers_to_the_contract_price_and_case_1_to_the_market():
    view = first_view(make(with_member(price=0.1, load=30, top={"trade_price": 0.3})))
    farm = day_ahead.lower_level(view)["farm"]
    assert farm.sold_kw == pytest.approx(40)
    assert farm.own_cost == pytest.approx(24 * (70 * 0.2 + 1))
    alone = day_ahead.uncoordinated(view, day_ahead.price_takers(view, False))
    assert alone.import_kw == pytest.approx(30)


def test_case_1_leaves_the_communitys_devices_idle_unless_asked():
    env = make(with_member(price=0.1, load=30))
    for runs_community in (False, True):
        steps = play(env, microgym.make_policy("uncoordinated", runs_community=runs_community), 3)
        assert steps["turbine.kw"].to_numpy() == pytest.approx(100 * runs_community)


def test_case_1_nominates_the_communitys_sun():
    env = make(with_member(sun=30, load=10, grid={"deviation_fee": 0.05}))
    steps = play(env, microgym.make_policy("uncoordinated"), 3)
    assert steps["grid.nomination"].to_numpy() == pytest.approx(10 - 30)


def test_days_follow_each_other_without_a_seam():
    unit = generator(min_kw=50, must_run=True, ramp_down_kw_per_min=0.5, initial_kw=100)
    scenario = site(price=0.3, generator=[unit], battery=[battery(deficit_cost=0.2)])
    episode = microgym.rollout(make(scenario, split="all", episode_days=2), "mean-variance")
    assert episode.metrics["fallbacks"] == 0
    assert episode.steps["diesel.kw"].to_numpy() == pytest.approx(100)
    assert episode.cost == pytest.approx(48 * (20 - 15) - 500 * (0.3 - 0.2))
    assert episode.metrics["planned_cost"] == pytest.approx(episode.cost)


def test_case_1_has_no_trade_on_an_island():
    steps = play(make("islanded"), microgym.make_policy("uncoordinated"), 13)
    assert not steps.filter(like="export").to_numpy().any()


@pytest.fixture
def surprise(tmp_path):
    """From 02:00 the price and the load are far above their forecasts."""

    def build(**grid):
        is_late, flat = np.arange(288) >= 24, np.ones(288)
        columns = {"load": 50 + 40 * is_late, "price": 0.1 + 0.8 * is_late}
        columns |= {"load ahead": 50 * flat, "price ahead": 0.1 * flat}
        write_series(tmp_path / "data.csv", **columns)
        scenario = site(generator=[generator(no_load_cost=1)], grid=grid)
        for name, unit in (("load", "kW"), ("price", "EUR/kWh")):
            scenario["series"][name] = {"file": str(tmp_path / "data.csv"), "unit": unit}
            scenario["series"][name] |= {"column": name, "forecast_column": f"{name} ahead"}
        return make(scenario)

    return build


@pytest.mark.parametrize("name", ["mean-variance", "uncoordinated"])
def test_real_time_keeps_the_commitment_unless_load_would_be_lost(surprise, name):
    neutral = {"risk_weight": 0} if name == "mean-variance" else {}
    policy = microgym.make_policy(name, **neutral)
    free = microgym.make_policy(name, holds_commitment=False, **neutral)
    assert not play(surprise(), policy, 48)["diesel.on"].any()
    assert play(surprise(), free, 48)["diesel.on"].any()
    steps = play(surprise(import_kw=70), policy, 48)
    assert steps["diesel.on"][36:].all()
    assert not steps["site.unserved.kw"][36:].any()


@pytest.mark.parametrize("name", ["mean-variance", "uncoordinated"])
def test_with_exact_forecasts_there_is_no_imbalance_cost(name):
    scenario = with_member(price=[0.1] * 12 + [0.3] * 12)
    scenario["series"]["load"] = by_hour([30] * 6 + [60] * 18)
    episode = microgym.rollout(make(scenario), name)
    assert episode.metrics["imbalance_cost"] == pytest.approx(0, abs=1e-3)
    if name == "mean-variance":
        assert episode.metrics["planned_cost"] == pytest.approx(episode.cost, abs=1e-3)
        assert episode.metrics["planned_sd"] == pytest.approx(0, abs=1e-9)
