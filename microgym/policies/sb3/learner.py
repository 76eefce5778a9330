"""A Stable-Baselines3 model that learns in rounds, and whose state is plain tensors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC

from microgym.data.clock import STEPS_PER_DAY
from microgym.data.system.schema import Scenario
from microgym.policies.sb3.twins import Twins
from microgym.policies.weights import Layers


class Learner:
    """PPO or SAC on one scenario's training days."""

    def __init__(
        self,
        scenario: Scenario,
        is_sac: bool,
        price_actions: bool,
        settings: Mapping[str, Any],
        seed: int,
        episode_days: int,
    ) -> None:
        self.env = Twins(scenario, price_actions, settings, episode_days)
        shared = {key: settings[key] for key in ("learning_rate", "batch_size", "gamma")}
        shared |= {"policy": "MlpPolicy", "env": self.env, "seed": seed, "device": "cpu"}
        network = {"net_arch": settings["layers"], "activation_fn": torch.nn.Tanh}
        self.model: PPO | SAC
        if is_sac:
            self.model = SAC(
                buffer_size=settings["memory_steps"],
                n_steps=settings["return_steps"],
                ent_coef=settings["entropy_weight"],
                learning_starts=0,
                policy_kwargs=network,
                **shared,
            )
            actor: Any = self.model.actor
            # Like PPO, it starts from the action zero.
            for tensor in (*actor.mu.parameters(), *actor.log_std.parameters()):
                torch.nn.init.zeros_(tensor)
            torch.nn.init.constant_(actor.log_std.bias, settings["log_std"])
            self.actor = torch.nn.Sequential(*actor.latent_pi, actor.mu)
        else:
            self.model = PPO(
                n_steps=STEPS_PER_DAY,
                n_epochs=settings["n_epochs"],
                gae_lambda=settings["gae_lambda"],
                policy_kwargs=network | {"log_std_init": settings["log_std"]},
                **shared,
            )
            policy = self.model.policy
            self.actor = torch.nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)

    def learn(
        self, n_steps: int, learning_rate: float, seed: int, on_step: Callable[[int], None]
    ) -> None:
        """Train from fresh episodes and a fresh random state, so that resuming changes nothing."""
        model, first = self.model, self.model.num_timesteps

        def report(*_: Any) -> bool:
            on_step(model.num_timesteps - first)
            return True

        model.set_env(self.env, force_reset=True)
        model.set_random_seed(seed)
        model.lr_schedule = lambda _: learning_rate
        model.learn(n_steps, report, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]

    def layers(self) -> Layers:
        """The weights of its deterministic actor."""
        linear = [layer for layer in self.actor if isinstance(layer, torch.nn.Linear)]
        return [(_array(layer.weight), _array(layer.bias)) for layer in linear]

    def tensors(self) -> dict[str, np.ndarray]:
        """The networks and their optimisers."""
        found: dict[str, np.ndarray] = {}
        for name, state in self.model.get_parameters().items():
            if "state" in state:
                for index, moments in state["state"].items():
                    found |= {f"{name}/{index}/{key}": _array(at) for key, at in moments.items()}
            else:
                found |= {f"{name}/{key}": _array(tensor) for key, tensor in state.items()}
        return found

    def restore(self, tensors: Mapping[str, np.ndarray]) -> None:
        """Load what `tensors` gave."""
        states: Any = self.model.get_parameters()
        for path, array in tensors.items():
            name, *index, key = path.split("/")
            owner = states[name]["state"].setdefault(int(index[0]), {}) if index else states[name]
            owner[key] = torch.tensor(array)
        self.model.set_parameters(states)


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.numpy(force=True).copy()
