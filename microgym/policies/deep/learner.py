"""What PPO and SAC share: an actor that plays batches of twins, and a state of plain tensors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from microgym.data.errors import InputError
from microgym.envs.agents import agents_of
from microgym.envs.assembly.setup import Setup
from microgym.policies.deep.episodes import Episodes
from microgym.policies.deep.networks import Actor, Whitening, as_array
from microgym.policies.weights import to_tensors

_REWARD_SIZE = 0.3  # the mean size that rewards are scaled to
_SCALE_RATE = 0.1  # how fast that scale follows the rewards, for each batch


class Learner(nn.Module, ABC):
    """It learns from tensors shaped (decisions, groups, twins, ...)."""

    reward_scale: Tensor

    def __init__(
        self, setup: Setup, price_actions: bool, is_team: bool, settings: Mapping[str, Any]
    ) -> None:
        """With `is_team`, each microgrid has an actor that sees only its own entries."""
        super().__init__()
        self.settings, self.episodes = settings, Episodes(setup, price_actions, settings, is_team)
        self.batch_steps: int = settings["n_envs"] * setup.days.n_steps  # of each `improve`
        self.n_decisions = setup.days.n_steps // settings["hold_steps"]
        self.discount = settings["gamma"] ** settings["hold_steps"]
        names, observed = self.episodes.action_names, self.episodes.observation_names
        everything = np.arange(len(observed))
        parts = [(everything, np.arange(len(names)))]
        if is_team:
            parts = [(part.seen, part.slots) for part in agents_of(setup, names, observed).values()]
            if sum(len(slots) for _, slots in parts) < len(names):
                raise InputError("not every action belongs to a microgrid; train ppo")
        start, units = self._by_entry("start", 0.0), self._by_entry("unit_of", 1.0)
        self.actor = Actor(parts, start, units, len(observed), settings["layers"])
        self.whitening = Whitening(everything, len(observed))  # for the critics
        self.first_log_std = self._by_entry("log_std_of", settings["log_std"])
        self._in_hour = observed.index("time.in_hour")
        hourly = {f"{unit.name}.running" for unit in setup.layout.generators if not unit.is_prompt}
        self._acts_always = torch.tensor([name not in hourly for name in names])
        self.register_buffer("reward_scale", torch.zeros(()))
        self._optimisers: dict[str, torch.optim.Optimizer] = {}

    def _by_entry(self, key: str, default: float) -> Tensor:
        """A setting whose keys are entries of the action, or the part of one after its dot."""
        given = self.settings.get(key, {})
        return torch.tensor(
            [
                float(given.get(name, given.get(name.rpartition(".")[2], default)))
                for name in self.episodes.action_names
            ]
        )

    def prepare(self, rng: np.random.Generator) -> None:
        """Fit the whitenings to what the untrained actor meets."""
        if floor := self.settings["whitening_floor"]:
            spread = self.first_log_std.exp()

            def act(seen: Tensor) -> Tensor:
                means: Tensor = self.actor(seen)
                return means + spread * torch.randn_like(means)

            batches = [self.play(rng, act)[0].flatten(0, 2).numpy() for _ in range(4)]
            for whitening in (self.whitening, *self.actor.whitenings):
                whitening.fit(np.concatenate(batches), floor)

    @torch.no_grad()
    def play(
        self, rng: np.random.Generator, act: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One batch of episodes: the observations, the actions, and the rewards among twins."""
        episodes, rows = self.episodes, []
        observations = episodes.reset(rng)
        for _ in range(self.n_decisions):
            actions = act(seen := torch.from_numpy(observations))
            observations, rewards = episodes.step(actions.numpy(), self.settings["hold_steps"])
            rows.append((seen, actions, torch.from_numpy(rewards)))
        seen, actions, earned = (
            torch.stack(column).unflatten(1, (-1, episodes.n_twins))  # type: ignore[no-untyped-call]
            for column in zip(*rows, strict=True)
        )
        return seen, actions, self.among_twins(earned).float()

    def among_twins(self, values: Tensor) -> Tensor:
        """Each less the mean of its group, which is the last axis."""
        return values - values.mean(-1, keepdim=True) if self.episodes.n_twins > 1 else values

    def acting(self, observations: Tensor) -> Tensor:
        """Which entries of the action have an effect now. Noise in the others teaches nothing."""
        return self._acts_always | (observations[..., self._in_hour, None] == 0)

    def rescale(self, rewards: Tensor) -> None:
        """Let `reward_scale` follow the size of the rewards, which shrinks as the actor learns."""
        if size := float(rewards.abs().mean()):
            last = float(self.reward_scale) or _REWARD_SIZE / size
            self.reward_scale.fill_(last * (_REWARD_SIZE / size / last) ** _SCALE_RATE)

    def add_optimiser(self, name: str, *groups: Any) -> torch.optim.Optimizer:
        """Adam on groups of parameters. Checkpoints keep its moments."""
        optimiser = torch.optim.Adam([{"params": list(each)} for each in groups], fused=True)
        self._optimisers[name] = optimiser
        return optimiser

    @abstractmethod
    def improve(self, rng: np.random.Generator, progress: float) -> None:
        """Play one batch and learn from it. `progress` is the share of the run that is done."""

    def policy_tensors(self) -> dict[str, np.ndarray]:
        """What its weights file holds."""
        return to_tensors(self.actor.layers())

    def tensors(self) -> dict[str, np.ndarray]:
        """The networks and their optimisers."""
        found = {name: as_array(tensor) for name, tensor in self.state_dict().items()}
        for name, optimiser in self._optimisers.items():
            for index, moments in optimiser.state_dict()["state"].items():
                found |= {f"{name}/{index}/{key}": as_array(own) for key, own in moments.items()}
        return found

    def restore(self, tensors: Mapping[str, np.ndarray]) -> None:
        """Load what `tensors` gave. What they lack stays as it is."""
        networks = self.state_dict()
        states = {name: each.state_dict() for name, each in self._optimisers.items()}
        for path, array in tensors.items():
            name, *place = path.split("/")
            if place:
                states[name]["state"].setdefault(int(place[0]), {})[place[1]] = torch.tensor(array)
            else:
                networks[name] = torch.tensor(array)
        self.load_state_dict(networks)
        for name, state in states.items():
            self._optimisers[name].load_state_dict(state)


def set_rates(optimiser: torch.optim.Optimizer, *rates: float) -> None:
    """Give each group of parameters its learning rate."""
    for group, rate in zip(optimiser.param_groups, rates, strict=True):
        group["lr"] = rate
