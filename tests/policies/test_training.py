"""Training with Stable-Baselines3, and the weights that it leaves."""

import json
import shutil

import gymnasium
import numpy as np
import pandas as pd
import pytest
import stable_baselines3 as sb3
from helpers import EXAMPLE, SAMPLES, edit, generator, make, site, write_series
from safetensors.numpy import save_file

import microgym
from microgym import InputError
from microgym.policies.training.folder import Checkpoint
from microgym.policies.training.imitation import fit, labelled_day
from microgym.policies.training.run import Training
from microgym.policies.weights import Weights


@pytest.mark.slow  # the README's sample is the quick form
def test_plain_ppo_trains_with_no_wrapper_and_is_evaluated():
    model = sb3.PPO("MlpPolicy", gymnasium.make("microgym/Community-v0"), seed=0).learn(2048)
    table = microgym.evaluate(["community"], {"mine": model}, n_days=1, split="validation")
    assert table["above_bound"][0] > 0


SMALL = {"n_envs": 8, "batch_size": 576, "rounds": 2}
TARIFF = site(price=[0.1] * 12 + [0.3] * 12, generator=[generator()])


def training(algorithm="ppo", scenario=TARIFF, price_actions=True, **changes):
    loaded = microgym.load_scenario(scenario)
    return Training(loaded, algorithm, 1, price_actions, **SMALL | changes)


def test_a_short_run_improves_on_its_untrained_self(tmp_path):
    training(price_actions=False, steps=60_000).run(tmp_path)
    curve, env = pd.read_csv(tmp_path / "curve.csv")["validation_cost"], make(TARIFF)
    # Half output all day, as the untrained network gives, saves nothing; the best saves 120.
    assert curve[0] == pytest.approx(microgym.rollout(env, "idle").cost, abs=5)
    assert microgym.rollout(env, tmp_path).cost == pytest.approx(curve.min(), abs=1e-2)
    assert curve[0] - curve.min() > 80


def test_so_it_does_under_price_actions_which_overlook_a_feeders_overload(tmp_path):
    line = {"between": [1, 2], "r_ohm": 0.001, "limit_kva": 20}
    feeder = {"root": 1, "voltage_v": 400, "overload_cost": 0.5, "line": [line]}
    scenario = site(hall={"bus": 2}, feeder=feeder, generator=[generator(fuel_cost=0.11, bus=2)])
    scenario["grid"]["sell"] = 0
    training(scenario=scenario, steps=30_000, n_twins=4, learning_rate=3e-3).run(tmp_path)
    curve = pd.read_csv(tmp_path / "curve.csv")["validation_cost"]
    assert curve.iloc[-1] < 0.5 * curve[0]


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_saved_weights_give_the_models_own_actions(tmp_path, algorithm):
    run = training(algorithm, steps=1, batch_size=64, learning_rate=3e-3, n_epochs=1)
    run.run(tmp_path)
    last = Checkpoint.load(tmp_path).groups["model"]
    Weights(run.learner.layers(), Weights.load(tmp_path).record).save(tmp_path)
    observations = np.random.default_rng(0).normal(
        size=(9, *run.learner.env.observation_space.shape)
    )
    expected, _ = run.learner.model.predict(observations, deterministic=True)
    assert np.abs(expected).max() > 1e-3
    assert Weights.load(tmp_path)(observations) == pytest.approx(expected, abs=1e-5)
    (fresh := training(algorithm).learner).restore(last)
    assert fresh.model.predict(observations, deterministic=True)[0].tolist() == expected.tolist()


def test_imitation_corrects_the_merit_order_towards_its_expert(tmp_path):
    class Running(microgym.Policy):
        def act(self, view):
            return view.encode({"diesel.power": 100})

    scenario = site(generator=[generator(fuel_cost=0.11)])
    run = training("imitation", scenario)
    pupil = Weights(run.learner.layers(), {"algorithm": "ppo", "price_actions": 1})
    pairs = list(labelled_day(make(scenario).unwrapped, Running(), pupil, False, 0))
    env = microgym.PriceActions(make(scenario))
    assert microgym.rollout(env, pupil.__call__).steps["diesel.kw"].max() == pytest.approx(
        0, abs=1e-3
    )
    fit(
        run.learner.actor,
        *map(np.float32, zip(*pairs, strict=True)),
        {"fit_steps": 200, "weight_decay": 0},
        0,
    )
    taught = Weights(run.learner.layers(), pupil.record)
    assert microgym.rollout(env, taught.__call__).steps["diesel.kw"].min() == pytest.approx(
        100, abs=1e-3
    )


@pytest.mark.parametrize(("algorithm", "stage"), [("ppo", "training"), ("imitation", "imitating")])
def test_an_interrupted_run_resumes_to_the_same_end(tmp_path, algorithm, stage):
    def interrupt(task, done, total):
        if task == stage and done > 0.7 * total:
            raise KeyboardInterrupt

    keys = {
        "steps": 4000,
        "expert": "rule",
        "days_each": 1,
        "relabellings": 2 * (algorithm != "ppo"),
    }
    training(algorithm, fit_steps=20, **keys).run(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        training(algorithm, fit_steps=20, **keys).run(tmp_path / "cut", show=interrupt)
    microgym.rollout(make(TARIFF), tmp_path / "cut")
    training(algorithm, fit_steps=20, **keys).run(tmp_path / "cut", resume=True)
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


def test_weights_of_format_2_still_run():
    expected = json.loads((SAMPLES / "training-2.json").read_text())["cost"]
    episode = microgym.rollout(make(EXAMPLE / "workshop.toml"), SAMPLES / "training-2")
    assert episode.cost == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("key", ["environment_version", "price_actions"])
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
