"""Training by deep RL, and the weights that it leaves."""

import json
import shutil
from dataclasses import replace

import gymnasium
import numpy as np
import pandas as pd
import pytest
import stable_baselines3 as sb3
import torch
from helpers import EXAMPLE, SAMPLES, battery, edit, generator, make, site, write_series
from safetensors.numpy import load_file, save_file

import microgym
from microgym import InputError
from microgym.policies.training.folder import Checkpoint
from microgym.policies.training.run import Training
from microgym.policies.training.settings import settings_for
from microgym.policies.weights import Weights


@pytest.mark.slow  # the README's sample is the quick form
def test_plain_ppo_trains_with_no_wrapper_and_is_evaluated():
    model = sb3.PPO("MlpPolicy", gymnasium.make("microgym/Community-v0"), seed=0).learn(2048)
    table = microgym.evaluate(["community"], {"mine": model}, n_days=1, split="validation")
    assert table["above_bound"][0] > 0


SMALL = {"n_envs": 8, "n_twins": 4, "batch_size": 192, "rounds": 2}
TARIFF = site(price=[0.1] * 12 + [0.3] * 12, generator=[generator()])
# The default plan nominates the load alone, so all that the battery trades pays the fee.
ARBITRAGE = site(
    price=[0.1] * 12 + [0.3] * 12,
    battery=[battery(capacity_kwh=120, power_kw=10, initial_soc=0)],
    grid={"deviation_fee": 0.05},
)


def training(algorithm="ppo", scenario=TARIFF, price_actions=True, **changes):
    loaded = microgym.load_scenario(scenario)
    return Training(loaded, algorithm, 1, price_actions, **SMALL | changes)


def curve_of(folder):
    return pd.read_csv(folder / "curve.csv")["validation_cost"]


@pytest.mark.parametrize(
    ("algorithm", "changes"),
    [("ppo", {}), ("sac", {"hold_steps": 6, "keeps_holding": True, "learning_rate": 3e-3})],
)
def test_a_short_run_improves_on_its_untrained_self(tmp_path, algorithm, changes):
    training(algorithm, price_actions=False, steps=40_000, **changes).run(tmp_path)
    curve, env = curve_of(tmp_path), make(TARIFF)
    # Half output all day, as the untrained network gives, saves nothing; the best saves 120.
    assert curve[0] == pytest.approx(microgym.rollout(env, "idle").cost, abs=5)
    assert microgym.rollout(env, tmp_path).cost == pytest.approx(curve.min(), abs=1e-2)
    assert curve[0] - curve.min() > 90


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_so_it_does_under_price_actions_which_overlook_a_feeders_overload(tmp_path, algorithm):
    line = {"between": [1, 2], "r_ohm": 0.001, "limit_kva": 20}
    feeder = {"root": 1, "voltage_v": 400, "overload_cost": 0.5, "line": [line]}
    scenario = site(hall={"bus": 2}, feeder=feeder, generator=[generator(fuel_cost=0.11, bus=2)])
    scenario["grid"]["sell"] = 0
    training(algorithm, scenario, steps=20_000, learning_rate=3e-3).run(tmp_path)
    assert curve_of(tmp_path).iloc[-1] < 0.5 * curve_of(tmp_path)[0]


def test_untrained_weights_are_never_kept(tmp_path):
    scenario = site(generator=[generator(fuel_cost=0.1001)])  # the merit order is already optimal
    record = training(scenario=scenario, steps=4000, learning_rate=0.3).run(tmp_path).record
    assert curve_of(tmp_path).min() == pytest.approx(curve_of(tmp_path)[0])
    assert record["chosen_at_steps"] > 0


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "mappo"])
def test_saved_weights_give_the_actors_own_actions(tmp_path, algorithm):
    keys = {"scenario": "islanded", "rounds": 1, "unit_of": {"worth": 0.5}}
    run = training(algorithm, steps=4000, learning_rate=3e-3, **keys)
    weights = run.run(tmp_path)
    seen = torch.randn(9, len(weights.record["observation_names"]))
    (fresh := training(algorithm, **keys).learner).restore(
        Checkpoint.load(tmp_path).groups["model"]
    )
    means = run.learner.actor(seen).detach()
    assert torch.equal(fresh.actor(seen), means)
    expected = means.tanh() if algorithm == "sac" else means.clamp(-1, 1)
    assert expected.std(0).max() > 1e-2
    assert Weights.load(tmp_path)(seen.numpy()) == pytest.approx(expected.numpy(), abs=1e-4)


def test_twins_meet_the_same_day_and_groups_do_not():
    episodes = training(scenario="community").learner.episodes
    episodes.reset(np.random.default_rng(0))
    observations, rewards = episodes.step(np.zeros((8, len(episodes.action_names))), 24)
    assert len(set(rewards[:4])) == len(set(rewards[4:])) == 1
    assert len(np.unique(observations, axis=0)) == 2


@pytest.mark.parametrize("price_actions", [True, False])
def test_the_returns_of_twins_differ_as_their_costs_do(price_actions):
    episodes = training(scenario="reserve", price_actions=price_actions).learner.episodes
    episodes.reset(rng := np.random.default_rng(0))
    returns, costs = np.zeros((2, 8))
    for _ in range(288):
        returns += episodes.step(rng.uniform(-1, 1, (8, len(episodes.action_names))), 1)[1]
        costs += episodes.simulator.outcomes[0]
    slopes = np.diff(returns.reshape(2, 4)) / np.diff(costs.reshape(2, 4))
    assert slopes[0, 0] < 0
    assert slopes == pytest.approx(np.full_like(slopes, slopes[0, 0]))


@pytest.mark.parametrize("price_actions", [True, False])
def test_imitation_corrects_its_pupil_towards_the_teacher(tmp_path, monkeypatch, price_actions):
    class Running(microgym.Policy):
        def act(self, view):
            return view.encode({"diesel.power": 100})

    monkeypatch.setattr("microgym.policies.deep.imitation.make_policy", lambda _: Running())
    scenario = site(generator=[generator(fuel_cost=0.11)])
    keys = {"expert": "running", "relabellings": 8, "days_each": 1, "fit_steps": 60, "steps": 1}
    training("imitation", scenario, price_actions, **keys).run(tmp_path)
    # The diesel's 100 kW are each a cent dearer than the grid.
    assert curve_of(tmp_path)[0] == pytest.approx(120 if price_actions else 132, abs=0.1)
    assert curve_of(tmp_path)[8] == pytest.approx(144, abs=1)


def test_the_upper_level_learns_to_nominate_what_the_lower_will_trade(tmp_path):
    run = training("hierarchical-ppo", ARBITRAGE, steps=400_000, n_envs=16, batch_size=768)
    weights, env = run.run(tmp_path), make(ARBITRAGE)
    both, lower = (microgym.rollout(env, e) for e in (tmp_path, replace(weights, upper=[])))
    assert both.cost == pytest.approx(curve_of(tmp_path)[1:].min(), abs=1e-2)
    assert both.ledger["deviation"] < 0.6 * lower.ledger["deviation"]
    assert both.cost < curve_of(tmp_path)[0] - 3
    assert (both.metrics["plans"], lower.metrics["plans"]) == (1, 0)
    with pytest.raises(InputError, match="nothing to plan"):
        training("hierarchical-ppo")


@pytest.mark.parametrize("algorithm", ["ppo", "imitation", "hierarchical-ppo"])
def test_an_interrupted_run_resumes_to_the_same_end(tmp_path, algorithm):
    stage = "imitating" if algorithm == "imitation" else "training"
    scenario = ARBITRAGE if algorithm == "hierarchical-ppo" else TARIFF

    def interrupt(task, done, total):
        if task == stage and done > 0.7 * total:
            raise KeyboardInterrupt

    # Imitation fits its teacher first, since none is shipped for this site.
    keys = {"days_each": 1, "fit_steps": 20, "teacher_steps": 1}
    keys |= {"scenario": scenario, "steps": 4000 if scenario is TARIFF else 8000}
    training(algorithm, **keys).run(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        training(algorithm, **keys).run(tmp_path / "cut", show=interrupt)
    with pytest.warns(microgym.DataWarning, match="finish it with --resume"):
        microgym.rollout(make(scenario), tmp_path / "cut")
    training(algorithm, **keys).run(tmp_path / "cut", resume=True)
    whole, cut = (Checkpoint.load(tmp_path / name).groups["model"] for name in ("whole", "cut"))
    assert all(np.array_equal(whole[name], cut[name]) for name in whole)


def test_a_run_is_neither_lost_to_an_unfinished_one_nor_resumed_on_other_data(tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    write_series(tmp_path / "load.csv", minutes=60, kW=[50] * 24 * 6)
    scenario = site(generator=[generator()])
    scenario["series"]["load"] = {"file": tmp_path / "load.csv", "column": "kW"}
    training(scenario=scenario, steps=1).run(tmp_path)
    finished = (tmp_path / "policy.safetensors").read_bytes()
    with pytest.raises(KeyboardInterrupt):
        training(scenario=scenario, steps=2).run(tmp_path, show=interrupt)
    assert (tmp_path / "policy.safetensors").read_bytes() == finished
    write_series(tmp_path / "load.csv", minutes=60, kW=[60] * 24 * 6)
    with pytest.raises(InputError, match="its data has changed"):
        training(scenario=scenario, steps=2).run(tmp_path, resume=True)


@pytest.mark.filterwarnings("default:.*training sees the validation and test days")
def test_a_run_of_format_1_resumes_only_as_it_began(command, tmp_path):
    shutil.copytree(SAMPLES / "training-2", tmp_path / "run")
    scenario, before = EXAMPLE / "workshop.toml", len(Checkpoint.load(tmp_path / "run").curve)
    for words, cure in (((), "--resume"), (("--resume", "--seed", 5), "another seed")):
        code, text = command("train", scenario, "--out", "run", *words)
        assert (code, cure in text) == (1, True)
    assert command("train", scenario, "--out", "run", "--resume")[0] == 0
    assert len(pd.read_csv(tmp_path / "run" / "curve.csv")) == before + 1
    assert "nothing to resume" in command("train", scenario, "--out", "none", "--resume")[1]


@pytest.mark.filterwarnings("default:.*training sees the validation and test days")
@pytest.mark.parametrize("sample", ["training-2", "training-2-sac", "training-2-imitation"])
def test_a_checkpoint_of_format_1_keeps_its_networks_and_settings(command, tmp_path, sample):
    folder, scenario = tmp_path / "run", EXAMPLE / "workshop.toml"
    shutil.copytree(SAMPLES / sample, folder)
    saved, old = Checkpoint.load(folder), load_file(folder / "checkpoint.safetensors")
    algorithm, settings = saved.run["algorithm"], Weights.load(folder).record["settings"]
    run = Training(microgym.load_scenario(scenario), algorithm, 0, stored=saved.run["settings"])
    run.learner.restore(saved.groups["model"])
    kept = {own.tobytes() for own in run.learner.tensors().values()}
    assert {old[name].tobytes() for name in old if name.startswith("model:policy/")} <= kept
    cost = microgym.rollout(
        make(scenario, split="validation"), Weights(run.learner.actor.layers(), saved.run), seed=0
    ).cost
    assert cost == pytest.approx(saved.curve[-1]["validation_cost"], abs=1e-2)
    assert command("train", scenario, "--algo", algorithm, "--out", "run", "--resume")[0] == 0
    record = Weights.load(folder).record
    assert (settings.items() <= record["settings"].items(), "unfinished" in record) == (True, False)
    assert settings["gamma"] != settings_for(run._scenario, algorithm, True)["gamma"]


def test_the_command_takes_the_names_of_the_shipped_rows(command, tmp_path):
    for name in ("sac-setpoints", "mappo-setpoints", "mappo"):
        code, text = command("train", "islanded", "--algo", name, "--steps", 1, "--out", name)
        assert code == 0, text
        assert Weights.load(tmp_path / name).has_price_actions == (name == "mappo")
    # A release's `mappo` acted on set-points, and its runs resume under that name.
    assert (
        command("train", "islanded", "--algo", "mappo", "--out", "mappo-setpoints", "--resume")[0]
        == 0
    )
    assert not Weights.load(tmp_path / "mappo-setpoints").has_price_actions
    code, text = command("train", "islanded", "--algo", "fitted-value-setpoints")
    assert (code, "its own set-points" in text) == (1, True)


@pytest.mark.filterwarnings("ignore:.*training stopped at")  # the sample is of a run to resume
def test_weights_of_format_2_still_run():
    expected = json.loads((SAMPLES / "training-2.json").read_text())["cost"]
    episode = microgym.rollout(make(EXAMPLE / "workshop.toml"), SAMPLES / "training-2")
    assert episode.cost == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("key", ["environment_version", "price_actions"])
@pytest.mark.filterwarnings("ignore:.*training stopped at")  # the sample is of a run to resume
def test_weights_of_another_version_are_refused(tmp_path, key):
    weights = Weights.load(SAMPLES / "training-2")
    Weights(weights.layers, weights.record | {key: 7}).save(tmp_path)
    with pytest.raises(InputError, match="version 7"):
        microgym.rollout(make(EXAMPLE / "workshop.toml"), tmp_path)


def test_a_training_folder_of_format_1_still_runs():
    weights = Weights.load(SAMPLES / "training-1")
    expected = json.loads((SAMPLES / "training-1.json").read_text())
    assert weights(np.float32(expected["observation"])) == pytest.approx(
        expected["action"], abs=1e-5
    )
    episode = microgym.rollout(make(EXAMPLE / "workshop.toml"), SAMPLES / "training-1")
    assert episode.cost == pytest.approx(expected["cost"], abs=1e-2)


def test_weights_for_another_system_are_refused(community, workshop):
    with pytest.raises(InputError, match="trained on 'workshop', not 'community'"):
        microgym.rollout(community, SAMPLES / "training-1")
    edit(workshop, 'name = "diesel"', 'name = "gas"')
    with pytest.raises(InputError, match="have changed"):
        microgym.rollout(make(workshop), SAMPLES / "training-1")


def test_other_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="not a policy saved by microgym"):
        Weights.load(tmp_path)
    file = tmp_path / "policy.safetensors"
    file.write_bytes((SAMPLES / "training-1" / file.name).read_bytes()[:-10])
    with pytest.raises(InputError, match="not a policy saved by microgym"):
        Weights.load(tmp_path)
    save_file({}, file, {"microgym": '{"format": 99}'})
    with pytest.raises(InputError, match="upgrade microgym"):
        Weights.load(tmp_path)


def test_a_model_trained_behind_wrappers_needs_them():
    wrapped = gymnasium.wrappers.FrameStackObservation(make(site()), 2)
    model = sb3.PPO("MlpPolicy", wrapped, seed=0)
    assert microgym.rollout(wrapped, model).cost == pytest.approx(120)
    with pytest.raises(InputError, match="trained behind wrappers"):
        microgym.evaluate(site(), {"mine": model}, 1)


@pytest.mark.filterwarnings("default:.*training sees the validation and test days")
@pytest.mark.filterwarnings("ignore:.*training stopped at")  # the sample is of a run to resume
def test_a_checkpoint_of_format_2_resumes_and_its_weights_hold_their_actions(command, tmp_path):
    folder, scenario = tmp_path / "run", EXAMPLE / "workshop.toml"
    shutil.copytree(SAMPLES / "training-3-sac", folder)
    cost = microgym.rollout(make(scenario, split="validation"), folder, seed=0).cost
    assert cost == pytest.approx(curve_of(folder)[1], abs=1e-2)
    assert Weights.load(folder).hold_steps == 6
    assert command("train", scenario, "--algo", "sac", "--out", "run", "--resume")[0] == 0
    assert (len(curve_of(folder)), Weights.load(folder).record["settings"]["gamma"]) == (3, 0.9)


def test_weights_of_format_4_still_plan_and_act():
    expected = json.loads((SAMPLES / "training-4.json").read_text())["cost"]
    episode = microgym.rollout(make(ARBITRAGE), SAMPLES / "training-4")
    assert episode.cost == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("price_actions", [True, False])
def test_each_of_mappos_actors_sees_only_its_own_microgrid(tmp_path, price_actions):
    team = training("mappo", "dc-cluster", price_actions, steps=1).run(tmp_path)
    env = microgym.parallel_env("dc-cluster", price_actions=price_actions)
    rng = np.random.default_rng(0)
    state, noise = rng.normal(size=(2, len(env.observation_names))).astype(np.float32)
    for agent in env.possible_agents:
        is_seen = np.isin(env.observation_names, env.agent_observation_names[agent])
        before, unseen, seen = (
            env.local_actions(team(state + noise * where))[agent]
            for where in (0, ~is_seen, is_seen)
        )
        assert before.tolist() == unseen.tolist() != seen.tolist()
