"""The PettingZoo environment."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from helpers import Script, generator, make, neighbours, site, slow
from random_systems import networked_scenario

import microgym
from microgym import InputError, Plan
from microgym.data import errors
from microgym.data.shipped import BUNDLED

checks = pytest.importorskip("pettingzoo.test")


def play(env, n_steps, seed=0):
    actions = np.random.default_rng(seed).uniform(-1, 1, (n_steps, len(env.action_names)))
    return [env.step(env.local_actions(action)) for action in actions], actions


@pytest.mark.parametrize("name", [*list(BUNDLED)[:3], *slow(*list(BUNDLED)[3:])])
def test_pettingzoos_tests_pass(name):
    env = microgym.parallel_env(name, account="own")
    checks.parallel_api_test(env, num_cycles=300)
    checks.parallel_seed_test(lambda: copy.deepcopy(env), num_cycles=300)
    assert env.state() in env.state_space


@pytest.mark.parametrize("name", BUNDLED)
def test_it_gives_the_numbers_of_the_single_environment(name):
    env, single = microgym.parallel_env(name), make(name)
    seen, infos = env.reset(seed=4)
    state, info = single.reset(seed=4)
    assert list(infos.values()) == [info] * len(env.agents)
    assert sorted(sum(env.agent_action_names.values(), [])) == sorted(env.action_names)  # noqa: RUF017
    for action in np.random.default_rng(0).uniform(-1, 1, (288, len(env.action_names))):
        by_name = dict(zip(env.observation_names, state, strict=True))
        for agent, names in env.agent_observation_names.items():
            assert seen[agent].tolist() == [by_name[name] for name in names]
        by_name = dict(zip(env.action_names, action, strict=True))
        seen, rewards, ended, _, infos = env.step(
            {agent: [by_name[n] for n in names] for agent, names in env.agent_action_names.items()}
        )
        state, reward, is_over, _, info = single.step(action)
        assert set(rewards.values()) == {reward}
        assert set(ended.values()) == {is_over}
        assert {each["cost"] for each in infos.values()} == {info["cost"]}
    assert env.agents == []
    assert env.state().tolist() == state.tolist()


def test_an_agent_sees_and_moves_only_its_own_microgrid():
    env = microgym.parallel_env(neighbours(50))
    assert env.agent_action_names == {
        "site": ["cheap.power"],
        "member": ["dear.power", "member.export"],
    }
    owners = {name.partition(".")[0] for name in env.agent_observation_names["member"]}
    assert owners == {"time", "member", "dear"}


@pytest.mark.parametrize("name", ["community", "islanded", "dc-cluster"])
def test_under_price_actions_zero_is_the_merit_order_and_each_entry_has_one_owner(name):
    env = microgym.parallel_env(name, price_actions=True, reward="relative", account="own")
    checks.parallel_api_test(env, num_cycles=300)
    assert sorted(sum(env.agent_action_names.values(), [])) == sorted(env.action_names)  # noqa: RUF017
    for agent, names in env.agent_observation_names.items():
        assert [each for each in names if each.endswith(".price")] == [f"{agent}.price"]
    first = env.reset(seed=4)[0]
    steps = [env.step(env.local_actions(np.zeros(len(env.action_names)))) for _ in range(288)]
    assert np.abs([list(step[1].values()) for step in steps]).max() < 1e-9
    cost = sum(step[4][env.possible_agents[0]]["cost"] for step in steps)
    assert cost == pytest.approx(microgym.rollout(make(name), "merit-order", seed=4).cost)
    np.testing.assert_equal(env.reset(seed=4)[0], first)
    np.testing.assert_equal(play(env, 3)[0][-1][0], env.local_observations(env.state()))


@pytest.mark.parametrize(("limit_kw", "own_price"), [(10, 0.3), (80, 0.1)])
def test_an_agent_sees_the_price_on_its_side_of_its_link(limit_kw, own_price):
    scenario = neighbours(limit_kw)
    scenario["microgrid"][0]["generator"][0]["max_kw"] = 200
    env = microgym.parallel_env(scenario, price_actions=True, uncertainty="none")
    env.reset(seed=0)
    seen = env.step(env.local_actions(np.zeros(len(env.action_names))))[0]
    usual = 0.2  # the generators' mean cost
    prices = [usual * (1 + np.sinh(seen[agent][-1]) / 2) for agent in ("site", "member")]
    assert prices == pytest.approx([0.1, own_price], abs=1e-3)


def test_an_agents_margin_is_for_its_own_load():
    scenario = neighbours(80)
    scenario["microgrid"][0]["generator"][0]["max_kw"] = 200
    env = microgym.parallel_env(scenario, price_actions=True, uncertainty="none")
    assert env.agent_action_names["member"] == ["dear.output", "member.margin"]
    for site_margin, own_margin in ((1, 0), (0, -1)):
        env.reset(seed=0)
        env.step({"site": [0, site_margin], "member": [0, own_margin]})
        assert env.view().devices.export_kw[0] == pytest.approx(-60 - 3 * own_margin, abs=1e-3)


def test_a_team_under_price_actions_is_scored_and_batched_alike():
    env = microgym.parallel_env("dc-cluster", price_actions=True)

    def team(state):
        local = env.local_observations(state)
        sizes = {agent: env.action_space(agent).shape for agent in local}
        return env.joint_action({e: np.full(sizes[e], local[e][-1] / 4) for e in local})

    batch = gymnasium.make_vec("microgym/DCCluster-v0", 1)
    batch, costs = microgym.VectorPriceActions(batch, local=True), np.zeros(2)
    states, _ = batch.reset(seed=1)
    env.reset(seed=1)
    while env.agents:
        states, *_, info = batch.step([team(states[0])])
        infos = env.step(env.local_actions(team(env.state())))[4]
        costs += info["cost"][0], infos[env.possible_agents[0]]["cost"]
    agent = microgym.Agent(team, lambda each: microgym.PriceActions(each, local=True))
    assert costs == pytest.approx(microgym.rollout(make("dc-cluster"), agent, seed=1).cost)


def test_own_accounts_by_hand():
    scenario = neighbours(50) | {"trade_price": 0.2}
    env = microgym.parallel_env(scenario, account="own", reward="cost", uncertainty="none")
    env.reset(seed=0)
    action = env.encode({"cheap.power": 90, "dear.power": 30, "member.export": -30})
    _, rewards, _, _, infos = env.step(env.local_actions(action))
    expected = {"site": (0.1 * 90 - 0.2 * 30) / 12, "member": (0.3 * 30 + 0.2 * 30) / 12}
    assert {agent: -reward for agent, reward in rewards.items()} == pytest.approx(expected)
    assert {agent: info["account"] for agent, info in infos.items()} == pytest.approx(expected)


@pytest.mark.parametrize("reward", ["shaped", "relative"])
@pytest.mark.parametrize("name", ["community", "islanded", "dc-cluster"])
def test_own_rewards_add_up_to_the_teams_and_rank_as_the_accounts_do(name, reward):
    env = microgym.parallel_env(name, account="own", reward=reward)
    single = make(name, reward=reward)
    totals = []
    for seed in range(3):
        env.reset(seed=0)
        single.reset(seed=0)
        steps, actions = play(env, 288, seed)
        rewards = np.array([list(step[1].values()) for step in steps])
        accounts = np.array([[info["account"] for info in step[4].values()] for step in steps])
        assert rewards.sum(axis=1) == pytest.approx([single.step(each)[1] for each in actions])
        totals.append((rewards.sum(axis=0), accounts.sum(axis=0)))
    rewards, accounts = np.diff(totals, axis=0).swapaxes(0, 1)
    slopes = rewards / accounts
    assert slopes[0, 0] < 0
    assert slopes == pytest.approx(np.full_like(slopes, slopes[0, 0]))


@pytest.mark.parametrize("seed", range(4))
def test_every_entry_of_a_random_network_has_its_owner(tmp_path, seed):
    env = microgym.parallel_env(networked_scenario(seed, tmp_path))
    devices = {
        each.name: {each.name, *(device.name for device in each.devices)}
        for each in env.scenario.microgrid
    }
    for agent in env.possible_agents:
        names = env.agent_action_names[agent] + env.agent_observation_names[agent]
        assert {n.partition(".")[0] for n in names} <= devices[agent] | {"time", "grid", "exchange"}


def test_a_microgrid_with_nothing_to_control_is_no_agent():
    scenario = site(generator=[generator()])
    scenario["microgrid"].append({"name": "shed", "load": [{"name": "lamp", "series": "load"}]})
    scenario["link"] = [{"between": ["site", "shed"], "limit_kw": 100}]
    assert microgym.parallel_env(scenario).possible_agents == ["site"]


def test_it_takes_days_and_plans(community):
    env, plan = microgym.parallel_env("community"), Plan(nomination_kw=np.full(24, 50.0))
    env.reset(seed=2, options={"day": "2020-06-01"})
    env.submit(plan)
    assert env.view().nomination_kw[0] == 50
    infos = [env.step(env.local_actions(env.encode({})))[4] for _ in range(288)]
    expected = microgym.rollout(community, Script(plan=plan), "2020-06-01", 2).cost
    assert sum(info[env.possible_agents[0]]["cost"] for info in infos) == pytest.approx(expected)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike_and_apart(clone):
    env = microgym.parallel_env("dc-cluster", account="own")
    env.reset(seed=0)
    play(env, 50)
    twin = clone(env)
    assert [step[1] for step in play(env, 9)[0]] == [step[1] for step in play(twin, 9)[0]]


def test_misuse_raises_and_changes_nothing():
    env = microgym.parallel_env(neighbours(50))
    good = env.local_actions(env.encode({}))
    for call in (env.state, lambda: env.step(good)):
        with pytest.raises(ResetNeeded):
            call()
    env.reset(seed=0)
    for actions, message in (
        ({"site": good["site"]}, "no action for member"),
        (good | {"membr": good["member"]}, "did you mean 'member'"),
        (good | {"member": [0]}, r"the action of member .* shape \(2,\)"),
        (good | {"member": [0, np.nan]}, "NaN or infinite at member.export"),
        (env.encode({}), "by name"),
    ):
        with pytest.raises(InputError, match=message):
            env.step(actions)
    assert env.view().step == 0
    with pytest.raises(InputError, match="unknown account"):
        microgym.parallel_env("community", account="mine")


def test_without_pettingzoo_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"microgym\[marl\]"):
        microgym.parallel_env("community")
