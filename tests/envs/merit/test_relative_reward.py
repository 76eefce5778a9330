"""The relative reward, against separate episodes of `merit-order` and closed forms."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from helpers import battery, make, site, slow

import microgym
from microgym.data.shipped import BUNDLED, MAIN_SCENARIOS

NAMES = [*MAIN_SCENARIOS, *slow(*sorted(BUNDLED.keys() - set(MAIN_SCENARIOS)))]


def rewards_and_cost(env, act, **start):
    env.reset(**start)
    steps = [env.step(act()) for _ in range(288)]
    return np.array([step[1] for step in steps]), sum(step[4]["cost"] for step in steps)


@pytest.mark.parametrize("name", NAMES)
def test_the_price_action_zero_gets_nothing_in_any_step(name):
    env = microgym.PriceActions(make(name, reward="relative", stress="errors"))
    for options in ({"initial_soc": "random"}, None):
        zero = np.zeros(env.action_space.shape)
        rewards, _ = rewards_and_cost(env, zero.copy, seed=3, options=options)
        assert not rewards.any()


@pytest.mark.parametrize("name", NAMES)
def test_a_return_is_the_saving_over_merit_order(name):
    env, ratios = make(name, reward="relative"), []
    env.action_space.seed(0)
    for seed in range(3):
        rewards, cost = rewards_and_cost(env, env.action_space.sample, seed=seed)
        ratios.append(rewards.sum() / (microgym.rollout(env, "merit-order").cost - cost))
    assert ratios[0] > 0
    assert ratios == pytest.approx([ratios[0]] * 3)


def test_a_plan_does_not_reach_the_reference():
    class Nothing(microgym.Policy):
        def plan(self, view):
            return microgym.Plan(np.zeros(24))

    env = microgym.PriceActions(make("reserve", reward="relative"))
    zero, planned = np.zeros(env.action_space.shape), microgym.DayPlans(env.env, Nothing())
    rewards, cost = rewards_and_cost(microgym.PriceActions(planned), zero.copy, seed=0)
    noisy, noisy_cost = rewards_and_cost(env, env.action_space.sample, seed=0)
    reference = microgym.rollout(env, "merit-order").cost
    assert abs(reference - cost) > 1
    assert rewards.sum() / (reference - cost) == pytest.approx(
        noisy.sum() / (reference - noisy_cost)
    )


def test_energy_is_credited_as_it_is_stored():
    """Every kWh is bought and settled at 0.1, so charging gains nothing and should lose nothing."""
    keys = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0.01}
    scenario = site(battery=[battery(initial_soc=0.5, deficit_cost=0.1, surplus_value=0.1, **keys)])
    env = make(scenario, reward="relative")
    env.reset(seed=0)
    _, reward, _, _, info = env.step(env.unwrapped.encode({"pack.power": -100}))
    rest = [env.step(env.unwrapped.encode({}))[1] for _ in range(287)]
    per_euro = (reward + sum(rest)) / (-0.01 * 100 / 12)  # only the wear is lost
    assert info["cost"] == pytest.approx((0.1 * 150 + 0.01 * 100) / 12)
    # The merit order tabulates values at prices that are about a tenth apart.
    assert reward / per_euro == pytest.approx(-0.01 * 100 / 12, abs=0.1 * 0.1 * 100 / 12)


def test_a_copy_goes_on_alike():
    env = make("reserve", reward="relative")
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(40)]
    for action in actions[:20]:
        env.step(action)
    copies = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    first, *others = ([each.step(action)[1] for action in actions[20:]] for each in copies)
    assert others == [first, first]


def test_stable_baselines_gets_the_same():
    pytest.importorskip("stable_baselines3")
    ours = microgym.sb3_env("islanded", 2, price_actions=True, reward="relative")
    theirs = gymnasium.make_vec(
        "microgym/Islanded-v0", 2, reward="relative", autoreset_mode="SameStep"
    )
    theirs = microgym.VectorPriceActions(theirs)
    ours.seed(5), ours.reset(), theirs.reset(seed=5)
    for actions in np.random.default_rng(0).uniform(-1, 1, (300, *theirs.action_space.shape)):
        assert ours.step(actions)[1] == pytest.approx(theirs.step(actions)[1], rel=1e-6)
