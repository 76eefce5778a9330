"""What microgym/policies/sb3 assumes of Stable-Baselines3 beyond its documented behaviour.

If one of these fails after an upgrade, adapt that folder, or cap the library's version.
"""

import gymnasium
import pytest

sb3 = pytest.importorskip("stable_baselines3")


def test_a_vector_environment_keeps_seeds_and_options_until_its_reset():
    env = sb3.common.vec_env.DummyVecEnv([lambda: gymnasium.make("Pendulum-v1")] * 2)
    env.seed(5)
    env.set_options({"day": "2020-06-01"})
    assert (env._seeds, env._options) == ([5, 6], [{"day": "2020-06-01"}] * 2)
    env._reset_seeds()
    env._reset_options()
    assert (env._seeds, env._options, env._get_indices(1)) == ([None] * 2, [{}] * 2, [1])


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_a_zip_holds_what_rebuilds_its_network(algorithm, tmp_path):
    getattr(sb3, algorithm)("MlpPolicy", "Pendulum-v1").save(tmp_path / "model.zip")
    data, tensors, _ = sb3.common.save_util.load_from_zip_file(tmp_path / "model.zip")
    needed = {"policy_class", "policy_kwargs", "observation_space", "action_space"}
    assert needed | {"_last_obs", "_last_original_obs"} <= data.keys()
    assert "policy" in tensors
