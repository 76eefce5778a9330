"""Each level of Du's hierarchical MPC against a closed form or another solver."""

import numpy as np
import pytest
from helpers import battery, by_hour, first_view, generator, make, play, site
from scipy import optimize

import microgym
from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.papers.du2020.allocation import Allocation
from microgym.baselines.papers.du2020.levels import Coordination
from microgym.baselines.papers.du2020.parameters import DuParameters
from microgym.baselines.papers.du2020.policy import load_cut_kw
from microgym.baselines.papers.routes import Routes

ELASTIC = {"max_curtail_share": 0.7, "curtail_cost": 0.2, "curtail_cost_quadratic": 0.015}


def island(*surpluses_kw, limits_kw=(30, 30, 30), rigid=()):
    """Microgrids with a load of 50 kW and a steady plant, around an operator."""
    series, microgrids = {"load": by_hour(50)}, [{"name": "operator"}]
    for index, surplus_kw in enumerate(surpluses_kw):
        name, terms = f"m{index}", {} if index in rigid else ELASTIC
        series[name] = by_hour(50 + np.asarray(surplus_kw))
        microgrids.append(
            {
                "name": name,
                "exchange_kw": limits_kw[index],
                "load": [{"name": f"{name}_load", "series": "load", **terms}],
                "renewable": [{"name": f"{name}_plant", "series": name}],
            }
        )
    top = {"exchange": {"hub": "operator"}, "trade_price": 0.6}
    return site(grid=None, top=top) | {"series": series, "microgrid": microgrids}


def scheduled(scenario, **parameters):
    view = first_view(make(scenario))
    levels = Coordination(view, DuParameters(**parameters))
    levels.schedule(view)
    return levels


@pytest.mark.parametrize("weighs_deviation", [False, True])
@pytest.mark.parametrize(("cut", "tracking"), [(0.6, 0.4), (0, 1), (3, 0.5), (1, 0)])
def test_the_aggregators_cut_minimises_problem_3(cut, tracking, weighs_deviation):
    demand_kw, planned_kw, most_kw, cut_kw = np.random.default_rng(0).uniform(1, 60, (4, 30))
    parameters = DuParameters(
        cut_weight=cut, tracking_weight=tracking, weighs_deviation=weighs_deviation
    )
    tried_kw = np.linspace(0, most_kw, 20001)
    weighed_kw = tried_kw - cut_kw if weighs_deviation else tried_kw
    objective = cut * weighed_kw**2 + tracking * (demand_kw - tried_kw - planned_kw) ** 2
    expected_kw = tried_kw[objective.argmin(axis=0), np.arange(30)]
    found_kw = load_cut_kw(demand_kw, planned_kw, cut_kw, most_kw, parameters)
    assert found_kw == pytest.approx(expected_kw, abs=0.002)


@pytest.mark.parametrize(("weighs_deviation", "share"), [(False, 0.4), (True, 1)])
def test_the_aggregator_orders_its_share_of_the_planned_cut(weighs_deviation, share):
    env = make(site(sun=30, grid=None, hall=ELASTIC))
    policy = microgym.make_policy("hierarchical-mpc", weighs_deviation=weighs_deviation)
    steps = play(env, policy, 13)
    ordered_kw = steps["hall.curtailed"] - steps["hall.balancing"]
    assert ordered_kw.to_numpy() == pytest.approx(share * 20)


def test_rounds_with_prices_share_a_shortage_at_equal_marginal_discomfort():
    levels = scheduled(island(-30, 0, 6), trade_weight=0, price_rounds=30)
    # The three loads are alike, so each gives up a third of the 24 kW that are lacking.
    assert levels.sold_kw.mean(axis=1) == pytest.approx([-22, 8, 14], abs=1.5)
    assert levels.sold_kw.sum(axis=0) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("price", "sold_kw"), [(0.1, -50), (0.4, 50)])
def test_rounds_with_prices_pass_on_the_utilitys(price, sold_kw):
    scenario = site(price=price, top={"link": [{"between": ["farm", "site"], "limit_kw": 60}]})
    farm = {"name": "farm", "load": scenario["microgrid"][0].pop("load")}
    scenario["microgrid"].append(farm | {"generator": [generator()]})
    levels = scheduled(scenario, trade_weight=0, price_rounds=20)
    assert levels.sold_kw[1] == pytest.approx(sold_kw, abs=1)


def test_a_request_is_the_closed_form_of_problem_1():
    view = first_view(make(island(-30, 10)))
    buyer, seller = Coordination(view, DuParameters()).locals
    # 0.2 + 2 x 0.015 x (30 - bought) = 2 x 0.6 / 30 x bought, to within the tangents' spacing.
    assert buyer.ask(view) == pytest.approx(-1.1 / 0.07, abs=1)
    assert seller.ask(view) == pytest.approx(10)


def test_the_battery_weight_is_that_of_eq_11():
    pack = battery(power_kw=20, wear_cost_quadratic=0.002)
    levels = scheduled(site(sun=20, grid=None, hall=ELASTIC, battery=[pack]))
    (local,) = levels.locals
    # 0.2 + 2 x 0.015 x (30 - power) = 2 x 8 x 0.002 x power
    power_kw = local.dispatch.of(BatteryModel)[0].power_kw(local.solution)
    assert power_kw == pytest.approx(1.1 / 0.062, abs=1)
    assert levels.n_rounds == 0


def test_the_allocation_is_the_nearest_that_balances():
    limits_kw, rng = np.array([30, 10, 20]), np.random.default_rng(0)
    routes = Routes(first_view(make(island(0, 0, 0, limits_kw=limits_kw.tolist()))).layout)
    operator = Allocation(routes, ["m0", "m1", "m2"], 1 / limits_kw, 24)
    requests_kw, wide_kw = rng.uniform(-40, 40, (3, 24)), np.full((3, 24), 99)
    operator.open(requests_kw, np.zeros(24), np.zeros(24))
    sales_kw = operator.solve(-wide_kw, wide_kw, wide_kw)
    for request_kw, sold_kw in zip(requests_kw.T, sales_kw.T, strict=True):
        # At the optimum, all are moved by the same share of their limit until they meet it.
        def shifted(share, request_kw=request_kw):
            return np.clip(request_kw + share * limits_kw, -limits_kw, limits_kw)

        share = optimize.brentq(lambda share: shifted(share).sum(), -99, 99)
        assert sold_kw == pytest.approx(shifted(share), abs=1e-3)


def test_rounds_are_damped_and_stop_at_the_tolerance():
    scenario = island(-10, 10, rigid=[0])
    assert scheduled(scenario, damping=0.5, max_rounds=2).sold_kw[1] == pytest.approx(7.5)
    levels = scheduled(scenario, damping=0.5, tolerance_kw=1)
    # Round p moves each of 24 hours by 10 / 2^p.
    assert levels.n_rounds == np.ceil(np.log2(10 * np.sqrt(24)))


def test_no_microgrid_is_made_to_sell_its_critical_load():
    sold_kw = scheduled(island(0, -30, 0, rigid=[0])).sold_kw
    assert sold_kw[0] == pytest.approx(0, abs=0.05)
    assert sold_kw[2] == pytest.approx(1.1 / 0.07 / 2, abs=0.5)


@pytest.mark.parametrize("own_kw", [0, 50])
def test_a_neighbours_generator_serves_critical_load(own_kw):
    scenario = island(-20, -own_kw, rigid=[0, 1])
    scenario["microgrid"][2]["generator"] = [generator()]
    assert scheduled(scenario).sold_kw[0] == pytest.approx(-20, abs=0.02)


def test_a_lone_microgrid_does_not_count_on_an_operator_with_nothing_to_sell():
    scenario = island(-10, rigid=[0])
    scenario["microgrid"][1]["generator"] = [generator(min_kw=1, no_load_cost=1)]
    steps = play(make(scenario), microgym.make_policy("hierarchical-mpc"), 3)
    assert steps["diesel.kw"].to_numpy() == pytest.approx(10)


def test_the_operator_rests_while_all_can_cover_themselves():
    levels = scheduled(island(5, 0, 20))
    assert levels.n_rounds == 0
    assert not levels.sold_kw.any()


def test_trades_sum_to_zero_and_each_level_keeps_its_own_clock():
    episode = microgym.rollout(make("islanded"), "hierarchical-mpc", "2020-06-03")
    steps = episode.steps
    trades_kw = steps.filter(like="export.scheduled").to_numpy()
    assert np.abs(trades_kw).max() > 10
    assert trades_kw.sum(axis=1) == pytest.approx(0, abs=1e-4)
    assert (trades_kw == trades_kw[::12].repeat(12, axis=0)).all()
    ordered_kw = steps["mg2_load.curtailed"] - steps["mg2_load.balancing"]
    shares = (ordered_kw / (steps["mg2_load.curtailed"] - steps["mg2_load.kw"])).to_numpy()
    assert shares == pytest.approx(shares[::3].repeat(3))
    assert shares != pytest.approx(shares[::12].repeat(12))
    assert episode.metrics["unsettled_hours"] == 0 < episode.metrics["mean_rounds"]


def test_the_operator_keeps_a_dc_line_at_its_voltage_limit():
    scenario = island(-30, 30, rigid=[0])
    lines = [{"between": ["operator", name], "r_ohm": 0.5} for name in ("m0", "m1")]
    scenario["exchange"] |= {"line": lines, "voltage_v": 400, "voltage_cost": 1}
    scenario["exchange"] |= {"min_voltage_pu": 0.95, "max_voltage_pu": 1.05}
    # 20 V over 0.5 ohm, at 380 V.
    assert scheduled(scenario).sold_kw[0] == pytest.approx(-40 * 0.38, abs=0.05)


def test_a_slow_unit_ramps_down_within_the_hour_to_its_planned_stop():
    unit = generator(min_kw=10, no_load_cost=9, ramp_down_kw_per_min=4, initial_kw=100)
    env = make(site(price=[0.5] * 2 + [0.1] * 22, generator=[unit]))
    assert play(env, microgym.make_policy("hierarchical-mpc"), 40)["diesel.on"].sum() == 24


@pytest.mark.parametrize("factors", ["1/1/1/3", [1, 1, 1, 3]])
def test_the_operator_meets_a_request_more_fully_at_a_higher_price(factors):
    """Two ask for the 10 kW that one has. What each is refused is inverse to its price."""
    scenario = island(10, -30, -30)
    equal_kw = scheduled(scenario).sold_kw[:, 0]
    assert equal_kw[1] == pytest.approx(equal_kw[2], abs=0.01)
    operator = scheduled(scenario, price_factors=factors)._operator
    request_kw, wide_kw = np.outer([10, -10, -10], np.ones(24)), np.full((3, 24), 30.0)
    operator.open(request_kw, np.zeros(24), np.zeros(24))
    sold_kw = operator.solve(-wide_kw, np.minimum(wide_kw, 10), wide_kw)
    assert sold_kw[:, 0] == pytest.approx([10, -2.5, -7.5], abs=0.01)
    with pytest.raises(microgym.InputError, match="one number for each of operator, m0, m1, m2"):
        scheduled(scenario, price_factors="1/3")
