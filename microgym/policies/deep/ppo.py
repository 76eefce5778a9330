"""PPO (Schulman et al. 2017), and with several actors MAPPO (Yu et al. 2022), on twins."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from microgym.envs.assembly.setup import Setup
from microgym.policies.deep.learner import Learner, set_rates
from microgym.policies.deep.networks import perceptron

_CLIP = 0.2


def clipped_gains(ratios: Tensor, advantages: Tensor) -> Tensor:
    """PPO's objective, from how much likelier each action has become."""
    return torch.min(ratios * advantages, ratios.clamp(1 - _CLIP, 1 + _CLIP) * advantages)


class Ppo(Learner):
    """Its critic learns only how twins' values differ, and so spends nothing on the weather."""

    def __init__(
        self, setup: Setup, price_actions: bool, is_team: bool, settings: Mapping[str, Any]
    ) -> None:
        super().__init__(setup, price_actions, is_team, settings)
        sizes = [len(self.episodes.observation_names), *settings["critic_layers"], 1]
        self.critic = perceptron(sizes, settings["critic_activation"], 0.1)
        self.log_std = nn.Parameter(self.first_log_std.clone())
        groups = self.actor.parameters(), self.critic.parameters(), [self.log_std]
        self._optimiser = self.add_optimiser("adam", *groups)

    def improve(self, rng: np.random.Generator, progress: float) -> None:
        """Play one batch, and take several epochs of clipped steps on it."""
        settings = self.settings
        rates = (settings[key] for key in ("learning_rate", "critic_rate", "log_std_rate"))
        set_rates(self._optimiser, *(rate * (1 - progress) for rate in rates))
        observations, actions, rewards = self.play(rng, self._explore)
        self.rescale(rewards)
        with torch.no_grad():
            whitened, acting = self.whitening(observations), self.acting(observations).float()
            values = self._values(whitened)
            advantages = self._advantages(self.reward_scale * rewards, values)
            likelihoods = self._log_likelihoods(observations, actions, acting)
            normalised = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        columns = observations, actions, acting, likelihoods, normalised, whitened
        groups = [each.flatten(0, 1) for each in (*columns, values + advantages)]
        n_groups = max(settings["batch_size"] // self.episodes.n_twins, 1)
        for _ in range(settings["n_epochs"]):
            for rows in torch.randperm(len(groups[0])).split(n_groups):  # type: ignore[no-untyped-call]
                self._update(*(each.index_select(0, rows) for each in groups))

    def _explore(self, observations: Tensor) -> Tensor:
        means: Tensor = self.actor(observations)
        return means + self.log_std.exp() * self._noise_like(means)

    def _noise_like(self, means: Tensor) -> Tensor:
        noise = torch.randn_like(means)
        if self.settings["mirrors_noise"]:
            noise[1::2] = -noise[:-1:2]
        return noise

    def _values(self, whitened: Tensor) -> Tensor:
        return self.among_twins(self.critic(whitened)[..., 0])

    def _advantages(self, rewards: Tensor, values: Tensor) -> Tensor:
        """Generalised advantage estimates. Nothing follows the last decision."""
        errors = rewards - values
        errors[:-1] += self.discount * values[1:]
        sums = errors.numpy()
        kept = self.discount * self.settings["gae_lambda"] ** self.settings["hold_steps"]
        for at in range(len(sums) - 2, -1, -1):
            sums[at] += kept * sums[at + 1]
        return errors

    def _log_likelihoods(self, observations: Tensor, actions: Tensor, acting: Tensor) -> Tensor:
        """Of each agent's part of the actions, up to a constant."""
        scores: Tensor = (actions - self.actor(observations)) * (-self.log_std).exp()
        return ((-0.5 * scores * scores - self.log_std) * acting) @ self.actor.owns

    def _update(
        self,
        observations: Tensor,
        actions: Tensor,
        acting: Tensor,
        old_likelihoods: Tensor,
        advantages: Tensor,
        whitened: Tensor,
        returns: Tensor,
    ) -> None:
        ratios = (self._log_likelihoods(observations, actions, acting) - old_likelihoods).exp()
        gains = clipped_gains(ratios, advantages[..., None])
        errors = nn.functional.huber_loss(
            self._values(whitened), returns, delta=self.settings["huber_size"]
        )
        self._optimiser.zero_grad()
        (errors - gains.mean()).backward()  # type: ignore[no-untyped-call]
        for group in self._optimiser.param_groups[:2]:
            nn.utils.clip_grad_norm_(group["params"], 1.0, foreach=True)
        self._optimiser.step()
