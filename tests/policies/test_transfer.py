"""Tables with the same columns on every site, and the environments that draw sites."""

import runpy

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, make

import microgym
from microgym.data.sites.names import FAMILIES


def zero_agent(**keys):
    return microgym.Agent(lambda _: np.zeros((40, 2)), wrap=microgym.DeviceTable, **keys)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_entry_stands_in_its_devices_row(family):
    priced = microgym.PriceActions(make(f"{family}/4", episode_days=1))
    env = microgym.DeviceTable(make(f"{family}/4", episode_days=1))
    flat, table = priced.reset(seed=0)[0], env.reset(seed=0)[0]
    action, names = np.random.default_rng(0).uniform(-1, 1, (40, 2)), env.device_names
    entries = [action[0, 0]]
    for owner, entry in (name.split(".") for name in priced.action_names[1:]):
        entries.append(action[names.index(owner), int(entry in ("running", "cap"))])
    for _ in range(30):
        (flat, reward, *_), (table, own_reward, *_) = priced.step(entries), env.step(action)
        assert own_reward == reward
    assert table in env.observation_space
    assert not table["devices"][table["mask"] == 0].any()
    for name, value in zip(priced.observation_names, flat, strict=True):
        owner, entry = name.split(".")
        if owner in names[1:]:
            assert table["devices"][names.index(owner), env.columns.index(entry)] == value


@pytest.mark.filterwarnings("ignore:.*unconventional shape")
def test_it_passes_gymnasiums_checks_and_draws_sites():
    env = gymnasium.make("microgym/Sites-v0", sites="home/0-2").unwrapped
    check_env(env, skip_render_check=True)
    assert {env.reset(seed=seed)[1]["site"] for seed in range(12)} == set(env.sites)


def test_a_batch_runs_the_merit_order_at_zero_and_starts_again_on_new_sites():
    envs = gymnasium.make_vec("microgym/Sites-v0", 4, n_sites=2, sites="home/0-3")
    first, ends = envs.reset(seed=0)[1], []
    for _ in range(289):
        observations, rewards, ended, _, info = envs.step(np.zeros((4, 40, 2)))
        assert np.abs(rewards).max() < 1e-6  # they are relative to the merit order's
        ends.append(ended.all())
    assert np.flatnonzero(ends).tolist() == [287]
    assert observations in envs.observation_space
    assert len(set(first["site"])) == len(set(info["site"])) == 2
    assert list(first["day"]) != list(info["day"])


def test_test_sites_are_not_trained_on_and_training_sites_are_not_tested_on():
    with pytest.raises(microgym.InputError, match="home/1000 is kept for tests"):
        gymnasium.make("microgym/Sites-v0", sites="suite")
    policies = {"mine": zero_agent(trained_on="home/0-1"), "merit-order": "merit-order"}
    with pytest.raises(microgym.InputError, match="was trained on home/1"):
        microgym.evaluate("home/1", policies, n_days=1)
    with pytest.warns(UserWarning, match="home/1: mine is left out, since this agent was trained"):
        scores = microgym.evaluate("home/1-2", policies, n_days=1)
    costs = scores.query("scenario == 'home/2'").set_index("policy")["cost"]
    assert costs["mine"] == pytest.approx(costs["merit-order"])


def test_too_many_devices_are_refused_with_the_cure():
    with pytest.raises(microgym.InputError, match=r"give max_devices=\d+ or more"):
        microgym.DeviceTable(make("depot/0"), max_devices=4)


def test_the_example_trains_weights_that_fit_another_family():
    example = runpy.run_path(str(ROOT / "examples" / "transfer.py"))
    example["train"].__globals__.update(TRAINING_SITES="home/0-1", N_EPISODES=4)
    weights = example["train"](1)
    agent = microgym.Agent(lambda seen: example["act"](weights, seen), wrap=microgym.DeviceTable)
    env = make("village/0")
    assert microgym.rollout(env, agent).cost != microgym.rollout(env, zero_agent()).cost
