"""The parts of stochastic MPC, against closed forms."""

from statistics import NormalDist

import cvxpy as cp
import numpy as np
import pytest
from helpers import battery, first_view, generator, make, play, site, write_series

import microgym
from microgym.baselines.mpc.branching import Branching
from microgym.baselines.mpc.cheapest_first import ranks_by_cost
from microgym.baselines.mpc.stratified import StratifiedScenarios
from microgym.baselines.solver.form import Form, Input
from microgym.baselines.solver.program import Program
from microgym.baselines.solver.scenario_copies import ScenarioCopies

NORMAL = NormalDist()


def noisy(scenario):
    scenario["series"]["load"]["error"] = {"law": "gaussian", "share": 0.2}
    return make(scenario, uncertainty="paper")


def test_strata_are_the_means_of_equal_bins():
    view = first_view(noisy(site(100)))
    futures_kw = np.array([each.load_kw[0] for each in StratifiedScenarios(view, 4).around(view)])
    edges = [0, *(NORMAL.pdf(NORMAL.inv_cdf(at / 4)) for at in (1, 2, 3)), 0]
    found_kw = np.sort(futures_kw[:, 3::3], axis=0).mean(axis=1)
    assert found_kw == pytest.approx(100 - 20 * 4 * np.diff(edges), abs=0.5)
    assert futures_kw[:, 0].tolist() == [100] * 4


def test_rare_price_spikes_do_not_become_a_dear_scenario(tmp_path):
    """One step in fifty costs 10. The mean of the dearest seventh would be 1.5."""
    rng = np.random.default_rng(0)
    prices = np.where(rng.random(288 * 60) < 0.02, 10, rng.uniform(0.09, 0.11, 288 * 60))
    write_series(tmp_path / "price.csv", price=prices, ahead=[0.1] * len(prices))
    scenario = site()
    scenario["series"]["price"] = {"file": str(tmp_path / "price.csv"), "unit": "EUR/kWh"}
    scenario["series"]["price"] |= {"column": "price", "forecast_column": "ahead"}
    view = first_view(make(scenario))
    assert view.sample(100).buy_price.max() > 5
    assert max(e.buy_price[1:].mean() for e in StratifiedScenarios(view, 7).around(view)) < 0.15


def test_a_trunk_is_decided_once_at_the_first_scenarios_cost():
    bought, need, price = cp.Variable(2), Input(1), Input(2)
    form = Form(price @ bought, [bought >= 0, cp.sum(bought) >= need[0]], cp.HIGHS)
    replicas = ScenarioCopies(form, [], np.full(4, 0.25), [(bought, np.array([True, False]))])
    for index in replicas.scenarios():
        need.set(10 * index + 10)
        price.set([99 if index else 3, 5])
    # A newsvendor buys ahead until the chance of needing more falls below 3 / 5.
    solution = Program.of(replicas).solve_linear()
    assert solution.cost == pytest.approx(3 * 20 + 5 * (10 + 20) / 4)
    assert replicas.part(solution, 3)[bought] == pytest.approx([20, 20])


def test_it_nominates_so_that_a_generator_can_follow_errors_both_ways():
    unit = generator(max_kw=40, fuel_cost=0.11)
    env = noisy(site(100, grid={"deviation_fee": 1}, generator=[unit]))
    nominated_kw = {
        name: microgym.make_policy(name).plan(first_view(env)).nomination_kw[1:].mean()
        for name in ("mpc", "stochastic-mpc")
    }
    # The fee dwarfs the generator's extra cost, so its range belongs around the mean load.
    assert nominated_kw == pytest.approx({"mpc": 100, "stochastic-mpc": 80}, abs=8)


def test_stored_energy_is_worth_the_price_that_it_will_displace():
    pack = battery(capacity_kwh=100, discharge_efficiency=0.8, charge_kw=1e-3, wear_cost=0.05)
    view = first_view(make(site(price=[0.1] * 12 + [0.3] * 12, battery=[pack])))
    (branching := Branching(view, 3, True, 1.0)).solve(view)
    assert branching.marginal_values(0) == pytest.approx([0.8 * (0.3 - 0.05)], rel=2e-4)


def test_balancing_takes_the_cheapest_kw_and_gives_up_the_dearest():
    view = first_view(
        make(site(grid={"sell": 0.02}, battery=[battery(wear_cost=0.01)], generator=[generator()]))
    )
    setpoints = {"grid.power": -view.nomination_kw[0], "pack.power": 0.0, "diesel.power": 50.0}
    ranks = ranks_by_cost(view, setpoints, np.array([0.05]), 1.0)
    del ranks["hall"]
    assert sorted(ranks, key=lambda name: ranks[name][0]) == ["pack", "grid", "diesel"]
    assert sorted(ranks, key=lambda name: ranks[name][1]) == ["diesel", "pack", "grid"]


def test_rounding_does_not_decide_among_devices_of_equal_cost():
    view = first_view(make(site(battery=[battery(name, wear_cost=0.01) for name in "abc"])))
    setpoints = dict.fromkeys(("grid.power", "a.power", "b.power", "c.power"), 0.0)
    for noise in np.random.default_rng(0).normal(0, 1e-13, (10, 3)):
        ranks = ranks_by_cost(view, setpoints, 0.05 + noise, 1.0)
        assert [ranks[name][0] for name in ("hall", *"abc", "grid")] == [0, 1, 2, 3, 4]


def test_an_episode_does_not_depend_on_the_one_before(community):
    policy = microgym.make_policy("stochastic-mpc", n_futures=2)
    first = play(community, policy, 14, "2020-06-03")
    play(community, policy, 3, "2020-01-30")
    assert play(community, policy, 14, "2020-06-03").equals(first)
