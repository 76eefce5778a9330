"""PPO at two levels, which take turns: each explores while the other acts as it has learned."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.assembly.setup import Setup
from microgym.envs.plan_coder import PlanCoder
from microgym.policies.deep.learner import set_rates
from microgym.policies.deep.networks import Actor
from microgym.policies.deep.ppo import Ppo, clipped_gains
from microgym.policies.learned import hourly_inputs
from microgym.policies.weights import UPPER, to_tensors


class HierarchicalPpo(Ppo):
    """One network plans every hour, so a day gives it 24 examples.

    It needs no critic: twins differ only in their plans, and so does their cost. An hour's plan is
    credited with the rewards of all hours, less and less with their distance from it.
    """

    def __init__(
        self, setup: Setup, price_actions: bool, is_team: bool, settings: Mapping[str, Any]
    ) -> None:
        super().__init__(setup, price_actions, is_team, settings)
        self.plans = plans = PlanCoder(self.episodes.simulator)
        self.episodes.plan_day, self.batch_steps = self._plan_day, 2 * self.batch_steps
        self._upper = upper = settings["upper"]
        names, n_inputs = plans.action_columns, hourly_inputs(plans).shape[2]
        spreads = torch.tensor([upper["spread_of"][name.rpartition(".")[2]] for name in names])
        parts = [(np.arange(n_inputs), np.arange(len(names)))]
        self.planner = Actor(parts, 0 * spreads, spreads, n_inputs, upper["layers"])
        self.plan_log_std = nn.Parameter(spreads.log())
        groups = self.planner.parameters(), [self.plan_log_std]
        self._plan_optimiser = self.add_optimiser("upper", *groups)
        hours = torch.arange(setup.days.n_steps // STEPS_PER_HOUR)
        self._credit = upper["credit_decay"] ** (hours - hours[:, None]).abs()
        self._explores_plans, self._planned = False, list[tuple[Tensor, Tensor]]()

    @torch.no_grad()
    def _plan_day(self) -> None:
        offsets = self.planner(inputs := torch.from_numpy(hourly_inputs(self.plans)))
        if self._explores_plans:
            offsets += self.plan_log_std.exp() * self._noise_like(offsets)
            self._planned.append((inputs, offsets))
        self.plans.submit(offsets.flatten(1).numpy())

    def _play_plans(self, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, offsets and advantages of one batch, with a row for each planned hour."""
        self._explores_plans, self._planned = True, []
        rewards = self.play(rng, self.actor)[2].flatten(1)
        self._explores_plans = False
        inputs, offsets = (torch.cat(days, 1) for days in zip(*self._planned, strict=True))
        advantages = self._credit @ rewards.reshape(len(self._credit), -1, rewards.shape[1]).sum(1)
        return inputs.flatten(0, 1), offsets.flatten(0, 1), advantages.T.flatten()

    def prepare(self, rng: np.random.Generator) -> None:
        """Fit both levels' whitenings."""
        super().prepare(rng)
        inputs = torch.cat([self._play_plans(rng)[0] for _ in range(4)]).numpy()
        self.planner.whitenings[0].fit(inputs, self._upper["whitening_floor"])

    def improve(self, rng: np.random.Generator, progress: float) -> None:
        """One batch for the upper level, and then one for the lower."""
        upper = self._upper
        rates = upper["learning_rate"], upper["log_std_rate"]
        set_rates(self._plan_optimiser, *(rate * (1 - progress) for rate in rates))
        inputs, offsets, advantages = self._play_plans(rng)
        advantages = advantages / (advantages.std() + 1e-8)
        before = self._plan_log_likelihoods(inputs, offsets).detach()
        for _ in range(upper["n_epochs"]):
            for rows in torch.randperm(len(inputs)).split(upper["batch_size"]):  # type: ignore[no-untyped-call]
                ratios = (
                    self._plan_log_likelihoods(inputs[rows], offsets[rows]) - before[rows]
                ).exp()
                self._plan_optimiser.zero_grad()
                (-clipped_gains(ratios, advantages[rows]).mean()).backward()  # type: ignore[no-untyped-call]
                self._plan_optimiser.step()
        super().improve(rng, progress)

    def _plan_log_likelihoods(self, inputs: Tensor, offsets: Tensor) -> Tensor:
        scores: Tensor = (offsets - self.planner(inputs)) * (-self.plan_log_std).exp()
        return (-0.5 * scores * scores - self.plan_log_std).sum(-1)

    def policy_tensors(self) -> dict[str, np.ndarray]:
        """Both levels' layers."""
        return super().policy_tensors() | to_tensors(self.planner.layers(), UPPER)
