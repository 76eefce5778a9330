"""Train PPO with Stable-Baselines3."""

import time
from collections.abc import Callable
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from microgym.data.scenario_file import ScenarioLike
from microgym.policies.faces import require_extra, sb3_env
from microgym.policies.weights import Weights

if TYPE_CHECKING:
    from stable_baselines3 import PPO

_N_ENVS, _STEPS_PER_ENV = 64, 64
_STEPS_PER_UPDATE = _N_ENVS * _STEPS_PER_ENV
# Chosen on the validation days of the community scenario.
_SETTINGS: dict[str, Any] = {
    "batch_size": 512,
    "n_epochs": 5,
    "gamma": 0.95,
    "gae_lambda": 0.5,
}
_LEARNING_RATE = 3e-3  # at the start; it falls to zero
_LOG_STD = -1.0


def train_ppo(
    scenario: ScenarioLike, steps: int, seed: int, on_progress: Callable[[int], None] | None = None
) -> tuple["PPO", Weights]:
    """Train on the scenario's training days, for `steps` rounded up to whole updates."""
    require_extra("training", "rl", "stable_baselines3")
    import torch
    from stable_baselines3 import PPO

    def report(local: dict[str, Any], _: dict[str, Any]) -> bool:
        if on_progress:
            on_progress(local["self"].num_timesteps)
        return True

    env = sb3_env(scenario, _N_ENVS)
    started_s, threads = time.process_time(), torch.get_num_threads()
    # One thread is the fastest for so small a network, and its results do not depend on the cores.
    torch.set_num_threads(1)
    try:
        model = PPO(
            "MlpPolicy",
            env,
            n_steps=_STEPS_PER_ENV,
            learning_rate=lambda remaining: _LEARNING_RATE * max(remaining, 0.0),
            policy_kwargs={"log_std_init": _LOG_STD},
            seed=seed,
            device="cpu",
            **_SETTINGS,
        )
        # SB3 seeds environment i with seed + i, so that nearby seeds would share their episodes.
        env.seed(seed * _N_ENVS)
        model.learn(-(-steps // _STEPS_PER_UPDATE) * _STEPS_PER_UPDATE, callback=report)
    finally:
        torch.set_num_threads(threads)
    linear = [
        layer
        for layer in model.policy.mlp_extractor.policy_net
        if isinstance(layer, torch.nn.Linear)
    ]
    layers: list[Any] = [*linear, model.policy.action_net]
    record = {
        "algorithm": "ppo",
        "scenario": env.get_attr("scenario")[0].name,
        "observation_names": env.get_attr("observation_names")[0],
        "action_names": env.get_attr("action_names")[0],
        "steps": model.num_timesteps,
        "seed": seed,
        "cpu_seconds": round(time.process_time() - started_s, 1),
        "microgym": version("microgym"),
    }
    tensors = [
        (layer.weight.numpy(force=True).copy(), layer.bias.numpy(force=True).copy())
        for layer in layers
    ]
    return model, Weights(tensors, record)
