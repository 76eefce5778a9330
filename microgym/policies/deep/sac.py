"""Soft actor-critic (Haarnoja et al. 2018) on twins."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from microgym.envs.assembly.setup import Setup
from microgym.policies.deep.learner import Learner, set_rates
from microgym.policies.deep.networks import perceptron

_ACTOR_EVERY = 2  # steps of the critics
_TEMPERATURE_RATE = 1e-2
_LOG_TEMPERATURES = (-10.0, 2.0)
_LOG_STDS = (-6.0, 0.5)


class Sac(Learner):
    """Its memory holds whole groups of twins, and its critics learn only how their values differ.

    Each entry of the action has its own temperature, which holds its noise near a falling target.
    """

    def __init__(
        self, setup: Setup, price_actions: bool, is_team: bool, settings: Mapping[str, Any]
    ) -> None:
        super().__init__(setup, price_actions, is_team, settings)
        episodes = self.episodes
        n_seen, n_entries = len(episodes.observation_names), len(episodes.action_names)
        sizes = [n_seen + n_entries, *settings["critic_layers"], 1]
        self.critics = nn.ModuleList(
            perceptron(sizes, settings["critic_activation"], 0.1) for _ in range(2)
        )
        self.targets = copy.deepcopy(self.critics).requires_grad_(False)
        self.log_std = nn.Linear(settings["layers"][-1], n_entries)
        self.log_std.weight.data.zero_()
        self.log_std.bias.data = self.first_log_std.clone()
        self.log_temperature = nn.Parameter(
            torch.full((n_entries,), math.log(settings["entropy_weight"]))
        )
        self._actors = [*self.actor.parameters(), *self.log_std.parameters()]
        self._actor_optimiser = self.add_optimiser("actor", self._actors, [self.log_temperature])
        self._critic_optimiser = self.add_optimiser("critic", self.critics.parameters())
        n_batches = max(settings["memory_steps"] // (episodes.count * setup.days.n_steps), 1)
        shape = self.n_decisions, n_batches * episodes.count // episodes.n_twins, episodes.n_twins
        self._memory = [torch.zeros(*shape, *size) for size in ([n_seen], [n_entries], [])]
        self._has_one_batch = settings["steps"] <= episodes.count * setup.days.n_steps
        self._n_groups = 0  # ever stored

    def improve(self, rng: np.random.Generator, progress: float) -> None:
        """Play one batch into the memory, and replay samples from that."""
        settings = self.settings
        actor_rate = settings["learning_rate"] * (1 - progress)
        set_rates(self._actor_optimiser, actor_rate, _TEMPERATURE_RATE)
        set_rates(self._critic_optimiser, settings["critic_rate"] * (1 - 0.9 * progress))
        observations, actions, rewards = self.play(rng, lambda seen: self._sample(seen)[0])
        self.rescale(rewards)
        self._store(observations, actions, rewards)
        target_entropies = self.first_log_std - settings["log_std_fall"] * progress
        for number in range(
            math.ceil(settings["replays"] * rewards.numel() / settings["batch_size"])
        ):
            observations = self._update_critics()
            if number % _ACTOR_EVERY == 0:
                if progress or self._has_one_batch:  # at first the critics know nothing
                    self._update_actor(observations, target_entropies)
                with torch.no_grad():
                    pairs = zip(self.targets.parameters(), self.critics.parameters(), strict=True)
                    for target, own in pairs:
                        target.lerp_(own, settings["target_rate"])

    def _store(self, observations: Tensor, actions: Tensor, rewards: Tensor) -> None:
        returns = rewards.clone()
        for later in range(1, self.settings["return_steps"]):
            returns[:-later] += self.discount**later * rewards[later:]
        first, count = self._n_groups % self._memory[0].shape[1], rewards.shape[1]
        for stored, new in zip(self._memory, (observations, actions, returns), strict=True):
            stored[:, first : first + count] = new
        self._n_groups += count

    def _sample(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Actions, and an estimate of each entry's entropy, up to a constant."""
        hidden = self.actor.whitenings[0](observations)
        *body, head = self.actor.networks[0].children()
        for layer in body:
            hidden = layer(hidden)
        log_std = self.log_std(hidden).clamp(*_LOG_STDS)
        noisy = head(hidden) + log_std.exp() * torch.randn_like(log_std)
        actions = (self.actor.units * noisy).tanh()
        return actions, log_std + (1.0001 - actions * actions).log()

    def _values(self, critics: nn.ModuleList, observations: Tensor, actions: Tensor) -> Tensor:
        """(critics, groups, twins). Only their differences within a group mean anything."""
        actions = (
            self.settings["action_gain"] * self.acting(observations) * actions / self.actor.units
        )
        inputs = torch.cat([self.whitening(observations), actions], -1)
        return torch.stack([critic(inputs)[..., 0] for critic in critics])

    def _bonus(self, observations: Tensor, entropies: Tensor) -> Tensor:
        return (self.log_temperature.detach().exp() * entropies * self.acting(observations)).sum(-1)

    def _update_critics(self) -> Tensor:
        """One step on a sample, whose observations it returns."""
        settings, (seen, taken, returns) = self.settings, self._memory
        size = (max(settings["batch_size"] // self.episodes.n_twins, 1),)
        groups = torch.randint(min(self._n_groups, seen.shape[1]), size)
        now = torch.randint(self.n_decisions, size)
        later = now + settings["return_steps"]
        with torch.no_grad():
            following = seen[later.clamp(max=self.n_decisions - 1), groups]
            actions, entropies = self._sample(following)
            values = self._values(self.targets, following, actions)
            values = self.among_twins(values + self._bonus(following, entropies)).amin(0)
            kept = self.discount ** settings["return_steps"] * (later < self.n_decisions)
            wanted = self.among_twins(
                self.reward_scale * returns[now, groups] + kept[:, None] * values
            )
        observations = seen[now, groups]
        values = self.among_twins(self._values(self.critics, observations, taken[now, groups]))
        errors = nn.functional.huber_loss(
            values, wanted.expand_as(values), delta=settings["huber_size"]
        )
        self._critic_optimiser.zero_grad()
        errors.backward()  # type: ignore[no-untyped-call]
        self._critic_optimiser.step()
        return observations

    def _update_actor(self, observations: Tensor, target_entropies: Tensor) -> None:
        actions, entropies = self._sample(observations)
        # The mean of the critics, since the level of each is arbitrary, and so is their minimum.
        values = self._values(self.critics, observations, actions).mean(0)
        excess = ((entropies.detach() - target_entropies) * self.acting(observations)).mean((0, 1))
        loss = (
            self.log_temperature @ excess - (values + self._bonus(observations, entropies)).mean()
        )
        self._actor_optimiser.zero_grad()
        loss.backward(inputs=[*self._actors, self.log_temperature])  # type: ignore[no-untyped-call]
        self._actor_optimiser.step()
        self.log_temperature.data.clamp_(*_LOG_TEMPERATURES)
