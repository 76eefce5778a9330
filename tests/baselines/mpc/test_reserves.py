"""The reserves of MPC, against closed forms and on the kinds of site that need each."""

import numpy as np
import pytest
from helpers import battery, charger, first_view, generator, make, play, site, slow

import microgym
from microgym.baselines.mpc.reserves.outages import needs_kwh
from microgym.baselines.mpc.rolling import Rolling
from microgym.envs.view import net_load_errors


def gaussian(scenario, **shares):
    for name, share in shares.items():
        scenario["series"][name]["error"] = {"law": "gaussian", "share": share}
    return scenario


def costs(env, policies, n_days):
    days = env.unwrapped.dates[:: len(env.unwrapped.dates) // n_days][:n_days]
    return [sum(microgym.rollout(env, each, day, 0).cost for day in days) for each in policies]


def test_independent_errors_add_as_squares_and_those_of_one_series_in_full():
    scenario = gaussian(site(load=100, sun=40), load=0.03, sun=0.1)
    scenario["microgrid"][0]["load"].append({"name": "shed", "series": "load", "peak_kw": 50})
    env = make(scenario, uncertainty="paper")
    env.reset(seed=0)
    weights = np.array([[1.0, 0, 1], [1, 1, 0], [-1, 0, 0]])
    errors_kw = net_load_errors(env.unwrapped.view(), weights, np.array([0.02275]))[0, :, 200]
    assert errors_kw == pytest.approx(2 * np.array([np.hypot(3, 4), 4.5, 3]), rel=0.01)


@pytest.mark.parametrize(("rate", "kept_kwh"), [(0.005, 0), (0.01, 23), (0.02, 82), (0.1, 330)])
def test_energy_is_kept_for_an_outage_while_its_chance_pays(rate, kept_kwh):
    """Keeping a kWh costs 0.03 an hour, and may save 1.5 times 5.

    Outages start at about half of `rate` an hour. One needs the first 23 kWh for sure, and those up
    to 82, 165 and 330 kWh with the chances 0.6, 0.3 and 0.1.
    """
    pack = battery(capacity_kwh=400, power_kw=400, deficit_cost=0.1, surplus_value=0.1)
    grid = {"outage_rate": rate, "repair_minutes": 120}
    env = make(site(battery=[pack | {"holding_cost": 0.03}], grid=grid))
    steps = microgym.rollout(env, "mpc,solve_every=12", seed=0).steps
    assert steps["grid.available"][:12].all()
    assert steps["pack.kwh"][11] == pytest.approx(kept_kwh, abs=0.01)


def test_curtailment_and_a_ramping_unit_lessen_what_an_outage_needs():
    """Of 40 kW that cannot be cut, a unit that gains 5 kW a step leaves 35, 30, ... 5 kW."""
    unit, grid = generator(ramp_up_kw_per_min=1), {"outage_rate": 0.1, "repair_minutes": 600}
    hall = {"max_curtail_share": 0.2, "curtail_cost": 1}
    view = first_view(make(site(battery=[battery()], generator=[unit], grid=grid, hall=hall)))
    assert needs_kwh(view, 1, np.array([0, 100])) == pytest.approx(np.full((4, 2), 140 / 12))


@pytest.mark.parametrize(("day", "share"), [(0, 1 / 7), (3, 4 / 7), (6, 1)])
def test_a_higher_peak_costs_its_chance_of_staying_the_highest(day, share):
    env = make("commercial/0", split="validation").unwrapped
    env.reset(seed=0, options={"day": "2020-03-12"})
    for _ in range(288 * day):
        env.step(np.zeros(env.action_space.shape))
    (rolling := Rolling(view := env.view())).solve(view)
    price = view.system.grid.peak_cost * 7 / 31
    assert rolling.dispatch.grid.peaks[0].price.numbers == pytest.approx(share * price)


def test_with_exact_forecasts_no_reserve_is_held():
    env = make("village/0", uncertainty="none", split="validation")
    held, textbook = costs(env, ["mpc,solve_every=12", "mpc,solve_every=12,reserve=0"], 1)
    assert held == textbook


@pytest.mark.parametrize(
    ("reserve", "no_load_cost", "runs"), [(1, 18, True), (1, 21, False), (0, 1, False)]
)
@pytest.mark.parametrize("policy", ["mpc", "stochastic-mpc"])
def test_a_second_unit_runs_while_the_load_that_it_may_save_pays(
    policy, reserve, no_load_cost, runs
):
    """The three errors are 1.5 x 10 kW x (0.99, 1.88, 2.65), of which the first unit covers 5 kW.

    At 5 a kWh and the chances 0.24, 0.05 and 0.01, the rest costs 19.4 an hour.
    """
    units = [generator("first", max_kw=55), generator("second", no_load_cost=no_load_cost)]
    env = make(gaussian(site(grid=None, generator=units), load=0.2), uncertainty="paper")
    steps = play(env, microgym.make_policy(policy, reserve=reserve), 12)
    assert set(steps["second.on"]) == {runs}


def test_a_voltage_margin_beats_the_textbook_method_and_the_rule():
    policies = "mpc,solve_every=2", "mpc,solve_every=2,reserve=0", "rule"
    held, textbook, rule = costs(make("feeder/0", split="validation"), policies, 1)
    assert held < min(textbook, rule)


@pytest.mark.filterwarnings("ignore:.*times apart")
@pytest.mark.parametrize("every", [6, *slow(1, 3)])
def test_the_peak_is_shaved_between_solves_and_beside_a_charger(every):
    keys = microgym.generate_site("commercial", 7).model_dump(exclude_defaults=True)
    keys["sessions"] = {"cars": {"arrival": "08:00", "departure": "17:00", "energy_kwh": 0.5}}
    keys["microgrid"][0]["charger"] = [charger(power_kw=0.1)]
    env = make(keys | {"balancing": "order"}, split="validation")
    idle_kw, mpc_kw, best_kw = (
        microgym.rollout(env, each, env.unwrapped.dates[0], 0).metrics["peak_kw"]
        for each in ("idle", f"mpc,solve_every={every}", "oracle")
    )
    assert idle_kw - mpc_kw > (idle_kw - best_kw) / 2


@pytest.mark.parametrize("policy", ["mpc,solve_every=12", "oracle"])
@pytest.mark.parametrize("x_ohm", [3, 15])
def test_a_plant_gives_what_the_voltage_limit_allows(policy, x_ohm):
    """On one line, v1 = v0 + 2 r P - (r^2 + x^2) P^2 / v1, with P at the plant's end."""
    line = {"between": [0, 1], "r_ohm": 6, "x_ohm": x_ohm}
    feeder = {"root": 0, "voltage_v": 11000, "max_voltage_pu": 1.05, "voltage_cost": 1}
    scenario = site(load=100, sun=4000, grid={"export_kw": 5000}, hall={"bus": 0})
    scenario["microgrid"][0] |= {"feeder": feeder | {"line": [line]}}
    scenario["microgrid"][0]["renewable"][0]["bus"] = 1
    r, x, v = 6e3 / 11000**2, x_ohm * 1e3 / 11000**2, 1.05**2
    most_kw = min(np.roots([(r**2 + x**2) / v, -2 * r, v - 1]))
    steps = microgym.rollout(make(scenario), policy).steps
    assert steps["roof.kw"].to_numpy() == pytest.approx(most_kw, rel=2e-3)


def test_equal_batteries_share_their_power():
    packs = [
        battery(f"pack{n}", capacity_kwh=100 * n, power_kw=50 * n, wear_cost=0.01) for n in (1, 2)
    ]
    scenario = site(price=[0.1] * 12 + [0.3] * 12, battery=packs, grid={"sell": 0.0})
    env = make(gaussian(scenario, load=0.1), uncertainty="paper")
    steps = microgym.rollout(env, "mpc", seed=0).steps
    assert steps["pack1.kw"].abs().max() > 10
    assert steps["pack2.kw"].to_numpy() == pytest.approx(2 * steps["pack1.kw"].to_numpy(), abs=0.01)


def test_a_short_horizon_misses_a_later_price():
    """The first rise does not pay for the wear, so it buys only just before the second."""
    pack = battery(capacity_kwh=100, initial_soc=0, wear_cost=0.04)
    env = make(site(price=[0.1] + [0.15] * 11 + [0.3] * 12, battery=[pack]))
    near, far = (
        microgym.rollout(env, f"mpc,solve_every=12,horizon_hours={n}").cost for n in (2, 24)
    )
    assert near - far == pytest.approx(100 * 0.05, abs=1e-2)


@pytest.mark.filterwarnings("ignore:.*balances = false")
@pytest.mark.parametrize("policy", ["mpc", pytest.param("stochastic-mpc", marks=pytest.mark.slow)])
def test_a_battery_that_does_not_balance_is_no_reserve_against_an_outage(policy):
    pack = battery(balances=False, deficit_cost=0.1, surplus_value=0.1, holding_cost=0.03)
    env = make(site(battery=[pack], grid={"outage_rate": 0.1, "repair_minutes": 120}))
    held, plain = (microgym.rollout(env, f"{policy},reserve={n}", seed=0).cost for n in (1, 0))
    assert held == pytest.approx(plain)


def test_a_member_at_the_grid_needs_no_reserve_of_its_own():
    scenario = gaussian(site(battery=[battery()]), load=0.1)
    scenario["microgrid"][0]["exchange_kw"] = 20
    scenario["microgrid"].append({"name": "hub", "load": [{"name": "shed", "series": "load"}]})
    env = make(scenario | {"exchange": {"hub": "hub"}}, uncertainty="paper")
    assert not microgym.rollout(env, "mpc,solve_every=12", seed=0).metrics["fallbacks"]
