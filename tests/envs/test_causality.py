"""No policy can see the future, and no episode can see another."""

import copy
import gc
import pickle
import types

import gymnasium
import numpy as np
import pytest
from helpers import (
    battery,
    fit,
    generator,
    lightened,
    make,
    play,
    site,
    stated_errors,
    write_series,
)
from random_systems import Wild

import microgym
from microgym.data.shipped import BUNDLED
from microgym.envs.base import simulator_of

CHANGE_AT = 88
CONTROLLERS = ["rule", "mpc", "hierarchical-mpc", "robust-admm", "mean-variance", "uncoordinated"]
CONTROLLERS += [lightened("three-stage"), "bilayer-reserve"]


def scenario_with_future(folder, n_days, day, changed_from):
    """Forecasts stay as they are. From step `changed_from` of `day`, the actuals are others."""
    rng, steps = np.random.default_rng(0), np.arange(288 * n_days)
    wave = np.sin(2 * np.pi * steps / 288)
    forecasts = {"load": 60 + 20 * wave, "sun": np.maximum(-70 * np.roll(wave, -72), 0)}
    actuals = {name: kw * rng.uniform(0.7, 1.3, len(steps)) for name, kw in forecasts.items()}
    actuals["price"] = 0.2 + 0.1 * wave + 0.05 * rng.normal(size=len(steps))
    for name, values in actuals.items():
        # A step's price is known before the policy acts, and its load and sun are not.
        values[288 * day + changed_from + (name == "price") : 288 * (day + 1)] *= 3
    folder.mkdir()
    write_series(
        folder / "data.csv", **actuals, **{f"{name} ahead": kw for name, kw in forecasts.items()}
    )
    scenario = site(
        sun=0,
        battery=[battery(capacity_kwh=200)],
        generator=[generator(min_kw=10)],
        grid={"deviation_fee": 0.02},
    )
    for name in actuals:
        scenario["series"][name] = {
            "file": str(folder / "data.csv"),
            "column": name,
            "unit": "EUR/kWh",
        }
        if name in forecasts:
            scenario["series"][name] |= {"unit": "kW", "forecast_column": f"{name} ahead"}
    return scenario


def spied(name):
    policy = microgym.make_policy(name)

    class Spy(microgym.Policy):
        reset, plan = policy.reset, policy.plan

        def act(self, view):
            action = policy.act(view)
            outlook = (*view.interval(), view.sample(1)) if view.step % 10 == 0 else ()
            series = [
                values.ravel()
                for each in (view.forecast, view.day_ahead, view.past, *outlook)
                for values in vars(each).values()
            ]
            self.seen.append(
                np.concatenate([view.observation, action, view.nomination_kw, *series]).tolist()
            )
            return action

    spy = Spy()
    spy.seen = []
    return spy


@pytest.mark.parametrize(
    ("controller", "n_days", "day", "episode_days"),
    [
        # One day, days that the splits share, and held-out days. All controllers read one view.
        pytest.param(name, *days, marks=[pytest.mark.slow] * is_slow)
        for name in CONTROLLERS
        for days, is_slow in (((1, 0, 1), True), ((3, 0, 2), name != "rule"), ((12, 4, 2), False))
    ],
)
def test_future_actuals_change_nothing_earlier(tmp_path, controller, n_days, day, episode_days):
    seen = []
    for changed_from in (288, CHANGE_AT):
        scenario = scenario_with_future(tmp_path / str(changed_from), n_days, day, changed_from)
        spy = spied(controller)
        env = make(scenario, split="all", episode_days=episode_days)
        play(env, spy, CHANGE_AT + 2, f"2024-01-{day + 1:02}")
        seen.append(spy.seen)
    assert seen[0][: CHANGE_AT + 1] == seen[1][: CHANGE_AT + 1]
    assert seen[0][CHANGE_AT + 1] != seen[1][CHANGE_AT + 1]


@pytest.mark.filterwarnings("ignore:.*far outside the sites")
def test_fitted_values_see_no_held_out_day_and_act_on_no_future_actual(tmp_path):
    plain, changed = (
        scenario_with_future(tmp_path / str(first), 12, 4, first) for first in (288, CHANGE_AT)
    )
    assert "2024-01-05" not in make(plain).unwrapped.dates
    np.testing.assert_equal(fit(changed, None, 4).tensors, fit(plain, tmp_path, 4).tensors)
    for policy in (tmp_path, f"value-mpc,weights={tmp_path}", "generalist"):
        actions = []
        for scenario in (plain, changed):
            actions.append(own := [])
            env = Recording(make(scenario, split="all"), own)
            microgym.rollout(env, policy, "2024-01-05")
        assert actions[0][: CHANGE_AT + 1] == actions[1][: CHANGE_AT + 1]
        assert actions[0][CHANGE_AT + 1] != actions[1][CHANGE_AT + 1]


@pytest.mark.parametrize("lower", ["merit-order", pytest.param("mpc", marks=pytest.mark.slow)])
def test_the_upper_level_sees_no_actual_of_the_day_that_it_plans(tmp_path, lower):
    seen = []
    for first in (288, 0):
        scenario = scenario_with_future(tmp_path / str(first), 12, 4, first)
        env = microgym.PlanActions(make(scenario, split="all", episode_days=3), lower)
        seen.append([env.reset(seed=0, options={"day": "2024-01-04"})[0].tolist()])
        seen[-1] += [env.step(np.full(24, 0.1))[0].tolist() for _ in range(2)]
    assert seen[0][:2] == seen[1][:2]
    assert seen[0][2] != seen[1][2]


class Recording(gymnasium.Wrapper):
    def __init__(self, env, seen):
        super().__init__(env)
        self.seen = seen

    def step(self, action):
        state = simulator_of(self.unwrapped).states[0]
        self.seen.append([*action, *state.nomination_kw, state.rule["port"].tolist()])
        return self.env.step(action)


def test_later_outages_and_drawn_errors_change_nothing_earlier():
    seen = []
    for is_changed in (False, True):
        env, spy = make("reserve", uncertainty="paper").unwrapped, spied("rule")
        env.reset(seed=0)
        if is_changed:
            simulator_of(env).traces[0].in_service[20:] = False
            simulator_of(env).traces[0].actual[20:, 2:] *= 1.1
        for _ in range(22):
            env.step(spy.act(env.view()))
        seen.append(spy.seen)
    assert seen[0][:21] == seen[1][:21]
    assert seen[0][21] != seen[1][21]


def reachable(root):
    found, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in found and not isinstance(
            item, type | types.ModuleType | types.FunctionType
        ):
            found[id(item)] = item
            waiting += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return list(found.values())


def test_no_future_actual_seed_or_path_is_reachable_from_a_view(community):
    seed, day = 987654321, "2020-06-01"
    steps = microgym.rollout(community, "idle", day, seed).steps
    future = np.concatenate([steps["grid.buy_price"][11:], -steps["mg1_load.kw"][10:]])
    env = community.unwrapped
    env.reset(seed=seed, options={"day": day})
    for _ in range(10):
        env.step(env.encode({}))
    items = reachable(env.view())
    arrays = [item for item in items if isinstance(item, np.ndarray)]
    fields = [each[name] for each in arrays for name in each.dtype.names or [...]]
    numbers = np.concatenate([each.ravel() for each in fields])
    assert np.isin(steps["grid.buy_price"][:11], numbers).all()
    assert not np.isin(np.setdiff1d(future, -steps["mg1_load.kw"][:10]), numbers).any()
    assert not [item for item in items if isinstance(item, microgym.Scenario | type(env))]
    assert not [item for item in items if isinstance(item, int | str) and item in (seed, day)]


@pytest.mark.parametrize("policy", ["random", *CONTROLLERS])
def test_equal_seeds_give_equal_episodes_whatever_ran_before(community, policy):
    policy = microgym.make_policy(policy)
    first = play(community, policy, 14, "2020-06-01", seed=5)
    other = play(community, policy, 14, "2020-06-01", seed=6)
    community.reset(seed=9)
    community.step(community.action_space.sample())
    assert play(community, policy, 14, "2020-06-01", seed=5).equals(first)
    assert not other.equals(first)


@pytest.mark.parametrize("name", BUNDLED)
def test_no_episode_leaves_a_trace_in_the_next_or_in_a_copy(name):
    used, fresh = (make(name, uncertainty=stated_errors(name)) for _ in range(2))
    microgym.rollout(used, Wild(), seed=1)
    assert microgym.rollout(used, Wild(), seed=2).steps.equals(
        microgym.rollout(fresh, Wild(), seed=2).steps
    )
    actions = np.random.default_rng(0).uniform(-1, 1, (40, *used.action_space.shape))
    used.reset(seed=3)
    for action in actions[:20]:
        used.step(action)
    copies = (copy.deepcopy(used), pickle.loads(pickle.dumps(used)), used)
    rewards = [[each.step(action)[1] for action in actions[20:]] for each in copies]
    assert rewards[0] == rewards[1] == rewards[2]


def test_draws_depend_on_neither_the_split_nor_how_the_day_was_chosen(community):
    observation, info = community.reset(seed=11)
    assert (make("community").reset(seed=11, options=info)[0] == observation).all()


def test_the_bound_leaves_a_running_episode_alone(community):
    community.reset(seed=0)
    before = community.unwrapped.view()
    microgym.lower_bound(community, "2020-07-01", seed=4)
    assert (community.unwrapped.view().forecast.load_kw == before.forecast.load_kw).all()
