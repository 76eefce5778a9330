"""`fitted-value` against exact answers: dynamic programming, closed forms and the bound."""

import numpy as np
import pytest
from helpers import battery, fit, generator, make, site, write_series

import microgym
from microgym.policies.fitted.step.hooks import valued_devices
from microgym.policies.training.fitted import Fitting

PRICES = np.array([0.05, 0.1, 0.2, 0.4])
CHAIN = np.array(
    [[0.8, 0.15, 0.05, 0], [0.1, 0.75, 0.1, 0.05], [0.05, 0.15, 0.7, 0.1], [0, 0.1, 0.2, 0.7]]
)
LEVELS, START, WEAR = np.arange(9), 4, 0.02  # a step at full power moves 1 kWh


def best_moves():
    """(steps, price, level) by backward induction."""
    value = np.tile(np.where(LEVELS > START, 0.1, 0.2) * (LEVELS - START), (4, 1))
    moves, after = [], (LEVELS[:, None] + [-1, 0, 1]).clip(0, 8)
    change = after - LEVELS[:, None]
    for _ in range(288):
        gains = value[:, after] - PRICES[:, None, None] * change - WEAR * np.abs(change)
        moves.insert(0, change[LEVELS, gains.argmax(axis=2)])
        value = CHAIN @ gains.max(axis=2)
    return moves


def test_it_comes_within_one_percent_of_dynamic_programming(tmp_path):
    """The site has no load, so its whole cost is what the battery earns."""
    rng, states = np.random.default_rng(0), [1]
    for draw in rng.random(288 * 200 - 1):
        states.append(min(np.searchsorted(CHAIN[states[-1]].cumsum(), draw), 3))
    write_series(tmp_path / "price.csv", price=PRICES[states], ahead=[0.15] * len(states))
    ends = {"deficit_cost": 0.2, "surplus_value": 0.1, "initial_soc": 0.5, "wear_cost": WEAR}
    scenario = site(0, battery=[battery(capacity_kwh=8, power_kw=12, **ends)])
    scenario["series"]["price"] = {
        "file": str(tmp_path / "price.csv"),
        "column": "price",
        "forecast_column": "ahead",
        "unit": "EUR/kWh",
    }
    weights, env = fit(scenario, n_batches=50, n_envs=32), make(scenario, split="test")
    moves, costs, least = best_moves(), [], []
    for day in env.unwrapped.dates:
        episode, level, cost = microgym.rollout(env, weights, day), START, 0.0
        for step, price in enumerate(episode.steps["grid.buy_price"]):
            move = moves[step][np.abs(PRICES - price).argmin(), level]
            level, cost = level + move, cost + price * move + WEAR * abs(move)
        costs.append(episode.cost)
        least.append(cost - (0.1 if level > START else 0.2) * (level - START))
    assert np.mean(least) < -5
    assert np.mean(costs) == pytest.approx(np.mean(least), rel=0.01)


def test_trade_over_a_dc_line_stops_at_its_losses_or_at_the_voltage_limit():
    scenario = site(0, top={"exchange": {"hub": "site", "voltage_v": 400}})
    scenario["exchange"]["line"] = [{"between": ["site", "farm"], "r_ohm": 0.16}]
    scenario["microgrid"].append(
        {"name": "farm", "exchange_kw": 500, "generator": [generator(max_kw=500, fuel_cost=0.09)]}
    )
    # A current i earns 0.1 i at the hub, burns 0.09 i (1 + 0.001 i), and lifts the farm by 0.001 i.
    for limits, current in (({}, 500 / 9), ({"max_voltage_pu": 1.03, "voltage_cost": 1}, 30)):
        scenario["exchange"] |= limits
        least = 24 * current * (0.09 * (1 + 0.001 * current) - 0.1)
        cost = microgym.rollout(make(scenario), fit(scenario, learning_rate=0)).cost
        assert cost == pytest.approx(least, rel=2e-3)


@pytest.mark.parametrize(
    "charges",
    [
        {"voltage_drop_cost": 0.1},
        {"min_voltage_pu": 0.97, "voltage_cost": 1},
        {"overload_cost": 0.5},
    ],
    ids=lambda charges: next(iter(charges)),
)
def test_with_nothing_to_store_one_step_on_a_feeder_meets_the_bound(charges):
    rating = {"limit_kva": 40} if "overload_cost" in charges else {}
    lines = [
        {"between": ends, "r_ohm": 0.1, "x_ohm": 0.05} | rating for ends in ([1, 2], [2, 3], [1, 4])
    ]
    units = [
        generator(f"at{bus}", bus=bus, fuel_cost=0.11, fuel_cost_quadratic=4e-4, must_run=True)
        for bus in (2, 3, 4)
    ]
    spread = [{"bus": bus, "kw": kw, "power_factor": 0.95} for bus, kw in ((2, 1), (3, 2), (4, 2))]
    feeder = {"root": 1, "voltage_v": 400, "line": lines} | charges
    scenario = site(
        np.linspace(40, 160, 24), hall={"spread": spread}, feeder=feeder, generator=units
    )
    env = make(scenario)
    cost = microgym.rollout(env, fit(scenario, learning_rate=0)).cost
    assert cost == pytest.approx(microgym.lower_bound(env), rel=1e-3)
    assert cost < 0.99 * microgym.rollout(env, "idle").cost


def test_it_learns_to_ramp_ahead_of_a_dear_tariff_and_to_nominate_what_it_trades():
    unit = generator(
        fuel_cost=0.15, ramp_up_kw_per_min=0.5, ramp_down_kw_per_min=0.5, must_run=True
    )
    price = [0.1] * 8 + [0.4] * 8 + [0.1] * 8
    scenario = site(120, price=price, generator=[unit], grid={"deviation_fee": 0.05})
    env = make(scenario)
    bound, myopic = microgym.lower_bound(env), fit(scenario, learning_rate=0, plan_rate=0)
    gaps = [
        microgym.rollout(env, weights).cost - bound
        for weights in (myopic, fit(scenario, n_batches=150, n_envs=8))
    ]
    assert gaps[1] < 0.15 * gaps[0]


def test_it_learns_a_start_that_pays_only_beyond_the_hours_that_it_weighs():
    """Each dear hour saves 4, so only the whole run of twelve pays for a start that costs 30."""
    unit = generator(min_kw=10, fuel_cost=0.16, no_load_cost=0, start_cost=30)
    scenario = site(100, price=[0.1] * 6 + [0.2] * 12 + [0.1] * 6, generator=[unit])
    env = make(scenario)
    assert not microgym.rollout(env, fit(scenario, choice_rate=0)).steps["diesel.on"].any()
    cost = microgym.rollout(env, fit(scenario, n_batches=100, n_envs=8)).cost
    assert cost < microgym.lower_bound(env) + 6


@pytest.mark.parametrize(("spike", "starts"), [(1.3, False), (1.5, True)])
def test_a_unit_starts_in_a_spike_that_repays_its_hour_at_once(tmp_path, spike, starts):
    """The start and the hour cost 10, which 100 kW repay in one step from a price of 1.4."""
    prices = np.full(288 * 8, 0.1)
    prices[120::288] = spike
    write_series(tmp_path / "price.csv", price=prices)
    unit = generator(min_kw=10, no_load_cost=2, start_cost=6)
    scenario = site(100, generator=[unit])
    scenario["series"]["price"] = {"file": str(tmp_path / "price.csv"), "unit": "EUR/kWh"}
    scenario["series"]["price"] |= {"column": "price", "known": True}
    steps = microgym.rollout(make(scenario), fit(scenario, choice_rate=0)).steps
    assert steps["diesel.on"].sum() == 12 * starts


@pytest.mark.parametrize(("buy", "sell"), [(0.3, 0.08), (0.12, 0.0)])
def test_it_leans_as_a_newsvendor_does(tmp_path, buy, sell):
    """The grid takes the errors, so the best output is a quantile of the load, at any error law."""
    load_kw = 50 + np.random.default_rng(0).normal(0, 3, 288 * 8)
    write_series(tmp_path / "load.csv", load=load_kw, ahead=np.full(len(load_kw), 50))
    unit = generator(fuel_cost=0.1, must_run=True, initial_kw=50)
    scenario = site(price=buy, grid={"sell": sell}, generator=[unit])
    columns = {"column": "load", "forecast_column": "ahead", "unit": "kW"}
    scenario["series"]["load"] = {"file": str(tmp_path / "load.csv"), **columns}
    episode = microgym.rollout(make(scenario), fit(scenario, learning_rate=0))
    met_kw = (episode.steps["diesel.kw"] + episode.steps["grid.kw"]).to_numpy()

    def cost(output_kw):
        short_kw = met_kw - output_kw
        return 24 * np.mean(0.1 * output_kw + np.where(short_kw > 0, buy, sell) * short_kw)

    best = cost(np.quantile(met_kw, (buy - 0.1) / (buy - sell)))
    assert episode.cost - best < 0.3 * (cost(50) - best)


def test_stored_energy_is_worth_no_more_than_a_start_would_cost():
    """The battery lasts the day. From a lower level, it would not under the logged commitment."""
    unit = generator(min_kw=50, no_load_cost=10, start_cost=5)
    pack = battery(deficit_cost=0.1, surplus_value=0.1, initial_soc=0.9)
    scenario = microgym.load_scenario(site(20, grid=None, battery=[pack], generator=[unit]))
    settings = {"n_envs": 2, "scattered_share": 0, "nudge": 0, "trace_decay": 1}
    fitter = Fitting(scenario, 0, **settings).fitter
    fitter.improve(np.random.default_rng(0), 0, 1)
    row = [each.name for each in valued_devices(fitter._setup)].index("pack")
    before_the_hour = fitter._own.dispatcher.logs[0].targets[11:-1:12, row]
    assert before_the_hour.max() == pytest.approx(0.2 + 15 / 50)
