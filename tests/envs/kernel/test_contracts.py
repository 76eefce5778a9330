"""Interruptible load under contract: its limits, its notices and its payments."""

import itertools

import numpy as np
import pytest
from helpers import Script, generator, make, site, steps_of

import microgym
from microgym import InputError, Plan

TERMS = {"min_kw": 10, "max_kw": 30, "window": [6, 20], "max_hours": 3, "capacity_cost": 0.01}
TERMS |= {"day_notice_cost": 0.2, "hour_notice_cost": 0.3, "no_notice_cost": 0.4}


def contracted(load=50, terms=(), **keywords):
    return site(load, hall={"max_curtail_share": 1, "contract": TERMS | dict(terms)}, **keywords)


def in_hours(kw_by_hour):
    return {"hall": [kw_by_hour.get(hour, 0) for hour in range(24)]}


def test_each_notice_has_its_price_and_the_reservation_is_the_limit():
    plan = Plan(
        reserved_kw=in_hours({7: 30, 8: 20}),
        day_call_kw=in_hours({7: 5, 9: 30}),
        hour_call_kw={"hall": [0, 10]},
        hour=7,
    )
    steps = steps_of(contracted(), lambda step: {"hall.curtail": step in (95, 96, 110)}, plan)
    assert steps["hall.curtailed"][83:98].tolist() == [0, *[5] * 6, *[15] * 5, 30, 20, 0]
    assert not steps["hall.curtailed"][98:].any()
    rates = 12 * steps["cost.demand_response"][[83, 84, 90, 95, 96, 97, 110]]
    assert rates.tolist() == pytest.approx([0, 1.3, 4.3, 10.3, 8.2, 0.2, 0])


def test_a_call_takes_no_more_load_than_there_is_and_is_paid_as_delivered():
    plan = Plan(reserved_kw=in_hours({7: 30}), day_call_kw=in_hours({7: 30}))
    step = steps_of(contracted(load=12), plan=plan).iloc[84]
    assert (step["hall.curtailed"], step["hall.kw"]) == (12, 0)
    assert 12 * step["cost.demand_response"] == pytest.approx(0.3 + 0.2 * 12)


def test_balancing_takes_the_reserve_before_load_is_lost():
    plan = Plan(reserved_kw=in_hours({7: 15}), day_call_kw=in_hours({}))
    steps = steps_of(contracted(grid={"import_kw": 30}), plan=plan)
    assert steps["site.unserved.kw"][[83, 84]].tolist() == pytest.approx([20, 5])


PRICES = [0.9] * 6 + [0.1, 0.5, 0.1, 0.7, 0.205, 0.6, 0.4] + [0.1] * 7 + [0.9] * 4


def test_the_default_plan_calls_the_best_hours_of_the_window():
    steps = steps_of(contracted(price=PRICES))
    assert steps["hall.day_call"][::12].tolist() == in_hours({7: 30, 9: 30, 11: 30})["hall"]
    assert steps["grid.nomination"].equals(steps["grid.kw"])


def test_the_default_plan_counts_the_fuel_that_a_call_saves():
    prices = [0.22] * 17 + [0.4] * 2 + [0.22] * 5
    scenario = contracted(price=prices, generator=[generator(fuel_cost=0.3)], grid={"sell": 0})
    assert np.flatnonzero(steps_of(scenario)["hall.day_call"][::12]).tolist() == [6, 17, 18]


def test_the_default_plan_holds_the_least_reserve_against_a_deviation_fee():
    steps = steps_of(contracted(price=[0.1] * 10 + [0.2] * 14, grid={"deviation_factor": 1.5}))
    assert steps["hall.reserved"][::12].tolist() == in_hours({10: 10, 11: 10, 12: 10})["hall"]
    assert not steps["hall.day_call"].any()


@pytest.mark.parametrize("policy", ["oracle", "mpc"])
def test_the_optimisers_find_the_best_of_all_reservations(policy):
    env = make(contracted(price=PRICES, terms={"window": [6, 13], "day_notice_cost": 0.35}))

    def cost(hours):
        class Calls(Script):
            def plan(self, view):
                reserved_kw = None if view.step else in_hours(dict.fromkeys(hours, 30))
                day_call_kw = None if view.step else in_hours({})
                calls_kw = None if view.step % 12 else {"hall": 30}
                return Plan(None, None, None, reserved_kw, day_call_kw, calls_kw)

        return microgym.rollout(env, Calls()).cost

    least = min(map(cost, itertools.combinations(range(6, 13), 3)))
    assert microgym.lower_bound(env) == pytest.approx(least, abs=1e-3)
    assert microgym.rollout(env, policy).cost == pytest.approx(least, abs=1e-3)


def test_the_hour_limit_holds_for_each_day_of_an_episode():
    env = make(contracted(price=PRICES), split="all", episode_days=2)
    for policy in ("oracle", "mpc", "idle"):
        hours = microgym.rollout(env, policy).steps["hall.curtailed"].to_numpy()[::12]
        assert np.flatnonzero(hours > 29).tolist() == [7, 9, 11, 31, 33, 35]


def test_a_window_may_span_midnight():
    steps = steps_of(contracted(price=PRICES, terms={"window": [23, 2], "max_hours": 24}))
    assert np.flatnonzero(steps["hall.reserved"][::12]).tolist() == [0, 1, 23]


def test_calls_close_when_their_day_or_hour_starts():
    env = make(contracted(price=0.1)).unwrapped
    env.reset(seed=0)
    env.submit(Plan(reserved_kw=in_hours({6: 20})))
    for _ in range(61):
        env.step(env.encode({}))
    for closed in (Plan(day_call_kw=in_hours({})), Plan(hour_call_kw={"hall": 5}, hour=5)):
        with pytest.raises(InputError, match="is closed; submit it before"):
            env.submit(closed)
    env.submit(Plan(hour_call_kw={"hall": 15}))
    for _ in range(11):
        observation = env.step(env.encode({}))[0]
    assert env.view().calls.hour_call_kw.tolist() == [[15] * 12]
    seen = dict(zip(env.observation_names, observation, strict=True))
    assert (seen["hall.reserved"], seen["hall.called"]) == pytest.approx((20 / 30, 15 / 30))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"reserved_kw": in_hours({7: 5})},
            "is 5 in hour 7; the contract takes 0, or from 10 to 30",
        ),
        ({"reserved_kw": in_hours({7: 31})}, "is 31 in hour 7"),
        ({"reserved_kw": in_hours({20: 10})}, "reserves hour 20; .* from 6:00 until 20:00"),
        ({"reserved_kw": in_hours(dict.fromkeys(range(6, 10), 10))}, "4 hours; .* allows 3"),
        ({"reserved_kw": {"hal": [0] * 24}}, "did you mean 'hall'"),
        ({"reserved_kw": [0] * 24}, "must map the names"),
        ({"day_call_kw": {"hall": 5}}, "24 finite numbers"),
        ({"day_call_kw": in_hours({7: -5})}, "cannot be -5"),
        ({"hour_call_kw": {"hall": [1] * 5}}, "or 2, 3, 4, 6 or 12 of them"),
        ({"hour_call_kw": {"hall": np.nan}}, "must be a finite number"),
        ({"hour_call_kw": {"hall": 1}, "hour": 24}, "has no hour 24"),
    ],
)
def test_a_plan_that_breaks_the_contract_is_refused_whole(fields, message):
    env = make(contracted()).unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.submit(Plan([0] * 24, **fields))
    assert env.view().nomination_kw.tolist() == [50] * 24


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"min_kw": 40}, "contract: min_kw: 40 must be at most max_kw"),
        ({"window": [7, 7]}, "window: holds no hour"),
        ({"window": ["16:00", 22]}, "Write whole hours"),
        ({"window": [7]}, "window: must hold two values"),
        ({"capacity_cost": [0.1] * 23}, "capacity_cost: must be a number from 0 up, or a list"),
        ({"max_hour": 3}, "did you mean 'max_hours'"),
    ],
)
def test_a_faulty_contract_is_named(terms, message):
    with pytest.raises(InputError, match=message):
        microgym.load_scenario(contracted(terms=terms))
