"""Training with Stable-Baselines3, and the weights that it leaves."""

import json

import gymnasium
import numpy as np
import pytest
from helpers import EXAMPLE, SAMPLES, edit, generator, make, site
from safetensors.numpy import save_file

import microgym
from microgym import InputError
from microgym.policies.ppo import train_ppo
from microgym.policies.weights import Weights

sb3 = pytest.importorskip("stable_baselines3")


@pytest.mark.slow  # the README's sample is the quick form
def test_plain_ppo_trains_with_no_wrapper_and_is_evaluated():
    model = sb3.PPO("MlpPolicy", gymnasium.make("microgym/Community-v0"), seed=0).learn(2048)
    table = microgym.evaluate(["community"], {"mine": model}, n_days=1, split="validation")
    assert table["above_bound"][0] > 0


def test_training_learns_repeats_and_saves_the_models_own_actions(tmp_path):
    scenario = site(price=[0.1] * 12 + [0.3] * 12, generator=[generator()])
    model, weights = train_ppo(scenario, 120_000, seed=1)
    weights.save(tmp_path)
    env = make(scenario)
    saved, live = (microgym.rollout(env, policy) for policy in (tmp_path, model))
    assert saved.steps["diesel.kw"].to_numpy() == pytest.approx(live.steps["diesel.kw"], abs=1e-3)
    # Half output all day, as the untrained network gives, saves nothing; the best saves 120.
    assert microgym.rollout(env, "idle").cost - saved.cost > 80
    first, second = (train_ppo(scenario, 1, seed=2)[1].layers[0][0] for _ in range(2))
    assert (first == second).all()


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
