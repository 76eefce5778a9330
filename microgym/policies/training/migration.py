"""Checkpoints of format 1, which held Stable-Baselines3 models, as those of today's learners.

The networks and the settings carry over. Adam's moments start anew, and refill in a few steps.
"""

import re
from typing import Any

import numpy as np

# What those runs did, in the keys that came later.
_IMPLIED: dict[str, Any] = {
    "hold_steps": 1,
    "keeps_holding": False,
    "recombines_days": False,
    "relative_reward": False,
    "whitening_floor": 0,
    "mirrors_noise": False,
    "critic_activation": "tanh",
    "huber_size": 1e9,
    "start": {},
    "log_std_of": {},
    "fit_rate": 1e-3,
    "action_gain": 1,
    "target_rate": 0.01,
    "log_std_fall": 0,
}
# Old and new names. {last} is the place of a network's output layer.
_NAMES = {
    r"policy/log_std": "log_std",
    r"policy/(?:mlp_extractor.policy_net|actor.latent_pi)\.(.+)": r"actor.networks.0.\1",
    r"policy/(?:action_net|actor.mu)\.(.+)": r"actor.networks.0.{last}.\1",
    r"policy/mlp_extractor.value_net\.(.+)": r"critic.\1",
    r"policy/value_net\.(.+)": r"critic.{last}.\1",
    r"policy/actor.log_std\.(.+)": r"log_std.\1",
    r"policy/critic.qf(.+)": r"critics.\1",
    r"policy/critic_target.qf(.+)": r"targets.\1",
}


def from_format_1(run: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> None:
    """Change a deep RL checkpoint's description and tensors in place."""
    old = run["settings"]
    rates = dict.fromkeys(("critic_rate", "log_std_rate"), old["learning_rate"])
    sizes = {"critic_layers": old["layers"], "replays": old["batch_size"] / old["n_envs"]}
    run["settings"] = _IMPLIED | rates | sizes | old
    model = {"reward_scale": np.array(old["reward_scale"], np.float32)}
    for name, tensor in groups["model"].items():
        for pattern, new in _NAMES.items():
            if found := re.fullmatch(pattern, name):
                model[found.expand(new.format(last=2 * len(old["layers"])))] = tensor
    groups["model"] = model
