"""Lei's layers against Monte Carlo, another solver, closed forms and the simulator."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import battery, first_view, generator, make, play, site, slow
from random_systems import Wild, random_scenario
from scipy import signal

import microgym
from microgym.baselines.model.reserves import DOWN, UP
from microgym.baselines.papers.lei2019.parameters import BilayerParameters
from microgym.baselines.papers.lei2019.problems import approximate, fill, track
from microgym.baselines.papers.lei2019.reserve import loss_price
from microgym.baselines.papers.lei2019.reserve_need import Risk
from microgym.baselines.papers.lei2019.schedule import Schedule, lasting_hours, ramped_kw
from microgym.baselines.papers.ranges import battery_range_kw, generator_range_kw
from microgym.data.uncertainty import sampler as uncertainty
from microgym.envs.base import simulator_of


@pytest.mark.parametrize("way", [UP, DOWN])
def test_the_bounds_of_the_reserve_match_a_monte_carlo_trial(way):
    power_kw, room_kw = np.array([[30.0], [10], [5]]), np.array([[5.0], [10], [25]])
    risk = Risk.of(way, np.array([8.0]), np.array([0.02, 0.01, 0]), power_kw, room_kw)
    (reserve_kw,) = risk.covering_kw(np.array([0.4]))
    rng, n_trials = np.random.default_rng(0), 1_000_000
    is_out = rng.random((n_trials, 3)) < [0.02, 0.01, 0]
    gap_kw = rng.normal(0, 8, n_trials) + way * is_out @ power_kw[:, 0]
    held_kw = ~is_out @ room_kw[:, 0]
    assert np.maximum(gap_kw - reserve_kw * held_kw / 40, 0).mean() == pytest.approx(0.4, rel=0.03)
    assert risk.available_kw(room_kw) == pytest.approx([held_kw.mean()], rel=1e-3)
    eq_18_kw = np.mean(np.maximum(gap_kw, 0) + 40 - held_kw) - 0.4
    assert risk.needed_kw(np.array([0.4]), room_kw) == pytest.approx([eq_18_kw], rel=0.01)


def system(error=0.05, outage_rate=0.0, **grid):
    scenario = site(
        200,
        grid={"import_kw": 200, **grid},
        price=0.3,
        battery=[battery(power_kw=60, deficit_cost=0.4, wear_cost=0.05, regulation_cost=0.01)],
        generator=[generator(initial_kw=100, outage_rate=outage_rate, regulation_cost=0.02)],
    )
    scenario["series"]["load"]["error"] = {"law": "gaussian", "share": error, "white_share": 0.5}
    scenario["series"]["load"]["error"]["correlation"] = 0.5
    return make(scenario, uncertainty="paper")


def test_errors_last_as_long_as_their_autocorrelation_sums_to():
    noise = np.random.default_rng(0).normal(size=(4000, 1, 600))
    errors_kw = signal.lfilter([1], [1, -0.95], noise)[..., -288:]
    lags = np.abs(np.subtract.outer(range(288), range(288)))
    assert lasting_hours(errors_kw) == pytest.approx([(0.95**lags).sum() / 288 / 12], rel=0.06)
    assert lasting_hours(0 * errors_kw) == lasting_hours(noise) == 1


def test_a_generator_follows_lines_between_the_hours_and_ramps_from_a_start_and_to_a_stop():
    ramps = {"ramp_up_kw_per_min": 2, "ramp_down_kw_per_min": 1}
    (unit,) = first_view(make(site(generator=[generator(min_kw=5, **ramps)]))).layout.generators
    hourly_kw = np.array([0, 90, 90, 66, 66, 66, *[0] * 18], float)
    power_kw = ramped_kw(unit, hourly_kw > 0, hourly_kw, None)
    assert np.diff(power_kw[30:42]) == pytest.approx(-2)
    assert power_kw[[11, 12, 13, 70, 71, 72]] == pytest.approx([0, 10, 20, 10, 5, 0])


def test_a_loss_is_priced_as_if_the_loads_shared_it_by_size():
    scenario = site(30, hall={"unserved_cost": 4})
    scenario["microgrid"][0]["load"] += [
        {"name": name, "series": "load", "unserved_cost": 10} for name in ("mill", "shop")
    ]
    assert loss_price(first_view(make(scenario))) == pytest.approx(8)


def test_the_tie_line_plans_no_step_that_the_units_cannot_follow():
    unit = generator(must_run=True, ramp_up_kw_per_min=3, ramp_down_kw_per_min=3, initial_kw=50)
    scenario = site(100, price=np.repeat([0.1, 0.4] * 2, 6), generator=[unit])
    steps_kw = np.diff(Schedule(first_view(make(scenario)), BilayerParameters()).grid_kw)
    assert np.abs(steps_kw).max() == pytest.approx(15)


@pytest.mark.slow
def test_a_sized_reserve_steadies_the_tie_line_of_the_papers_system():
    keys = microgym.load_scenario("reserve").model_dump()
    for unit in keys["microgrid"][0]["generator"]:
        unit["outage_rate"] = 0
    env = make(keys, split="validation", uncertainty="paper")
    sized, fixed = (
        np.array([microgym.rollout(env, name, e).metrics["fopp"] for e in env.unwrapped.dates[::4]])
        for name in ("bilayer-reserve", "fixed-reserve")
    )
    assert sized.mean() < 0.85 * fixed.mean()


def test_the_need_is_sized_on_the_day_ahead_error():
    lower_kw = Schedule(first_view(system(0.1)), BilayerParameters(lost_share=0.01)).lower_kw
    assert lower_kw[0].mean() == pytest.approx(20 / np.sqrt(2 * np.pi) - 2, rel=0.05)


def test_reserve_grows_with_the_error_and_with_the_outage_rate():
    def needs_kw(*changes):
        return Schedule(first_view(system(*changes)), BilayerParameters()).lower_kw.mean(
            axis=(1, 2)
        )

    small, middle, large = (needs_kw(error) for error in (0.01, 0.03, 0.06))
    assert (small < middle).all()
    assert (middle < large).all()
    assert middle[0] < needs_kw(0.03, 0.003)[0] < needs_kw(0.03, 0.01)[0]

    def allocated_kwh(*changes):
        policy = microgym.make_policy("bilayer-reserve")
        assert play(system(*changes), policy, 12).filter(like="available").all(axis=None)
        return policy.metrics()["up_reserve_kwh"]

    assert allocated_kwh(0.01) < allocated_kwh(0.03)


@pytest.mark.parametrize("seed", range(6))
def test_tracking_matches_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    planned_kw, range_kw = rng.normal(0, 20, 5), np.sort(rng.normal(0, 30, (2, 5)), axis=0)
    prices, total_kw = rng.choice([0, 0.02, 0.8], (2, 5)), rng.uniform(*range_kw.sum(axis=1))
    move = cp.Variable(5)
    cost = 0.05 * cp.sum_squares(move) + prices[0] @ cp.pos(move) + prices[1] @ cp.neg(move)
    power = planned_kw + move
    cp.Problem(
        cp.Minimize(cost), [power >= range_kw[0], power <= range_kw[1], cp.sum(power) == total_kw]
    ).solve(cp.CLARABEL)
    assert track(planned_kw, range_kw, prices, 0.05, total_kw) == pytest.approx(
        power.value, abs=1e-3
    )
    assert track(planned_kw, range_kw, prices, 0.05, 1e6) == pytest.approx(range_kw[1])


def test_reserve_is_filled_cheapest_first_and_raised_to_the_threshold_or_the_least_cost():
    shares_kw = fill(np.array([4.0, 16]), np.array([10.0, 6, 2]), np.array([0.2, 0.1, 0.1]))
    assert shares_kw == pytest.approx(np.array([[0, 3, 1], [8, 6, 2]]))
    left_kw = np.array([8.0, 4, 2, 1, 0.9])
    assert approximate(left_kw, 2, np.arange(5.0)) == 2
    assert approximate(left_kw, 2, np.arange(5.0) + 3 * left_kw) == 3
    assert approximate(left_kw, 0.5, np.arange(5.0)) == 4


def off_schedule(env, name, n_steps=144):
    """The steps, and how far the units together were from their schedule in each."""
    policy = microgym.make_policy(name)
    steps = play(env, policy, n_steps)
    scheduled_kw = policy.dispatcher._schedule.power_kw[:, :n_steps].sum(axis=0)
    return steps, (steps["pack.kw"] + steps["diesel.kw"] - scheduled_kw).to_numpy()


def test_units_move_as_far_as_their_reserve_and_the_tie_line_takes_the_rest():
    steps, moved_kw = off_schedule(system(0.1), "fixed-reserve")
    gap_kw = moved_kw + (steps["grid.kw"] - steps["grid.nomination"]).to_numpy()
    assert np.abs(gap_kw).max() > 30
    assert moved_kw == pytest.approx(gap_kw.clip(-14, 14), abs=0.01)
    assert not steps["site.unserved.kw"].any()


def test_load_is_lost_only_with_the_tie_line_full():
    steps, moved_kw = off_schedule(system(0.1, import_kw=100), "fixed-reserve,reserve_share=0.01")
    is_short = steps["site.unserved.kw"] > 1e-6
    assert is_short.any()
    assert steps["grid.kw"][is_short].to_numpy() == pytest.approx(100)
    assert moved_kw.max() > 10  # what is foreseen, and the line cannot carry, is met all the same


def test_the_method_steadies_the_tie_line_down_to_its_threshold():
    def deviation_kw(name):
        steps, _ = off_schedule(system(0.03, deviation_fee=0.1), name)
        return (steps["grid.kw"] - steps["grid.nomination"]).clip(lower=0).mean()

    loose, tight = (deviation_kw(f"bilayer-reserve,lost_share={s}") for s in (0.01, 0.0005))
    assert tight < 0.0005 * 200 * 2 < loose < 0.01 * 200
    shared = deviation_kw("bilayer-reserve,lost_share=0.0005,tie_shares=true,tracking_weight=9")
    assert shared > 2 * tight


def test_scheduled_spill_ends_before_a_unit_covers_a_shortage():
    unit = generator(must_run=True, min_kw=20, initial_kw=20)
    scenario = site(100, sun=200, grid={"export_kw": 50}, generator=[unit])
    scenario["series"]["load"]["error"] = {"law": "gaussian", "share": 0.1, "correlation": 0.3}
    policy = microgym.make_policy("fixed-reserve")
    steps = play(make(scenario, uncertainty="paper"), policy, 287)[36:]
    assert steps["hall.kw"].min() < -110
    assert (steps["diesel.ordered"] < policy.dispatcher._schedule.power_kw[0, 36:287] + 0.01).all()


def test_a_battery_can_be_told_to_regain_its_scheduled_charge():
    def drift_kwh(name):
        policy = microgym.make_policy(name)
        stored_kwh = play(system(0.1), policy, 96)["pack.kwh"].to_numpy()
        return np.abs(stored_kwh - policy.dispatcher._schedule.stored_kwh[0, 1:97]).mean()

    assert drift_kwh("bilayer-reserve,recovery_hours=0.25") < drift_kwh("bilayer-reserve") / 2


@pytest.mark.parametrize("name", ["bilayer-reserve", "three-stage,n_sampled=5"])
def test_a_unit_runs_off_the_schedule_while_another_is_out(name, monkeypatch):
    def fail_in_hour_1_until_4(origins, traces, draws, first, last):
        traces.stacked.in_service[:, 13:48, 0] = False

    monkeypatch.setattr(uncertainty, "draw_failures", fail_in_hour_1_until_4)
    backup = generator("backup", min_kw=10, no_load_cost=30, fuel_cost=0.01)
    backup |= {"ramp_up_kw_per_min": 12, "ramp_down_kw_per_min": 4}
    units = [generator("failed", fuel_cost=0.1, outage_rate=0.001), backup]
    steps = play(make(site(60, grid=None, generator=units)), microgym.make_policy(name), 84)
    assert steps["site.unserved.kw"][24:].max() < 1e-3
    assert steps["backup.on"][[0, 24, 36, 72]].tolist() == [0, 1, 1, 0]


def test_a_unit_that_runs_off_the_schedule_holds_reserve(monkeypatch):
    def fail_from_hour_1(origins, traces, draws, first, last):
        traces.stacked.in_service[:, 12:, 0] = False

    monkeypatch.setattr(uncertainty, "draw_failures", fail_from_hour_1)
    units = [generator("failed", outage_rate=0.001), generator("backup", no_load_cost=90)]
    scenario = site(60, grid=None, generator=units)
    scenario["series"]["load"]["error"] = {"law": "gaussian", "share": 0.05}
    steps = play(make(scenario, uncertainty="paper"), microgym.make_policy("bilayer-reserve"), 72)
    assert steps["backup.on"][[0, 30]].tolist() == [0, 1]
    assert steps["site.unserved.kw"][24:].mean() < 0.002 * 60


def test_with_exact_forecasts_the_tie_line_keeps_to_its_schedule():
    pack = battery(capacity_kwh=100, power_kw=40, deficit_cost=0.2)
    scenario = site(price=[0.1, 0.4] * 12, grid={"deviation_fee": 0.25}, battery=[pack])
    steps = play(make(scenario), microgym.make_policy("bilayer-reserve"), 48)
    assert np.abs(np.diff(steps["grid.nomination"])).max() > 20
    assert steps["grid.kw"].to_numpy() == pytest.approx(steps["grid.nomination"], abs=1e-3)


@pytest.mark.parametrize("seed", [4, *slow(0, 2, 7, 10)])
def test_the_ranges_are_the_simulators(seed, tmp_path):
    env, policy = make(random_scenario(seed, tmp_path)).unwrapped, Wild()
    env.reset(seed=0)
    policy.reset()
    for _ in range(200):
        view = env.view()
        action = policy.act(view)
        named, layout = dict(zip(view.action_names, action, strict=True)), view.layout
        expected = [battery_range_kw(view, at) for at in range(len(layout.batteries))]
        for at, unit in enumerate(layout.generators):
            expected.append(
                generator_range_kw(view, at, named.get(f"{unit.name}.on", 1) > 0, False)
            )
        env.step(action)
        ports = simulator_of(env).states[0].ports[1 : 1 + len(expected)]
        assert np.array(expected) == pytest.approx(np.stack([ports["low_kw"], ports["high_kw"]], 1))
