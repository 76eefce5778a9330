"""Train by deep RL, and keep the weights that do best on validation days."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from microgym.data.errors import InputError, require_extra
from microgym.data.system.schema import Scenario
from microgym.envs import plan_coder
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.merit import coder
from microgym.policies.shipped import FittedParameters, FittedValue
from microgym.policies.training.fitted import Fitting
from microgym.policies.training.rounds import Rounds, Tensors, training_days
from microgym.policies.training.settings import Settings, settings_for
from microgym.policies.weights import FITTED_VALUE, HIERARCHICAL, TEAM, Weights


class Training(Rounds):
    """One run of PPO, SAC, MAPPO or imitation. Imitation's rounds come first, and then PPO's."""

    def __init__(
        self,
        scenario: Scenario,
        algorithm: str,
        seed: int,
        price_actions: bool = True,
        command: str = "",
        episode_days: int | None = None,
        stored: Settings | None = None,
        **changes: Any,
    ) -> None:
        """`stored` are the settings of a run that is resumed, in place of today's."""
        settings = (stored or settings_for(scenario, algorithm, price_actions)) | changes
        require_extra("training", "rl", "torch")
        import torch

        from microgym.policies.deep.hierarchical import HierarchicalPpo
        from microgym.policies.deep.ppo import Ppo
        from microgym.policies.deep.sac import Sac

        episode_days = episode_days or training_days(scenario)
        self._settings, self._env = settings, MicrogridEnv(scenario, episode_days=episode_days)
        setup = simulator_of(self._env).setup
        kind = {"sac": Sac, HIERARCHICAL: HierarchicalPpo}.get(algorithm, Ppo)
        with self._one_thread():
            torch.manual_seed(seed % 2**63)
            self.learner = kind(setup, price_actions, algorithm == TEAM, settings)
        self._batch_steps = self.learner.batch_steps
        n_batches = -(-settings["steps"] // self._batch_steps)
        self._round_batches = -(-n_batches // min(settings["rounds"], n_batches))
        self._n_imitated = settings.get("relabellings", 0)
        self._n_rounds = self._n_imitated + -(-n_batches // self._round_batches)
        run: dict[str, Any] = {
            "algorithm": algorithm,
            "seed": seed,
            "settings": settings,
            "price_actions": coder.VERSION if price_actions else None,
            "observation_names": self.learner.episodes.observation_names,
            "action_names": self.learner.episodes.action_names,
        }
        if isinstance(self.learner, HierarchicalPpo):
            plans, run["plan_actions"] = self.learner.plans, plan_coder.VERSION
            run["plan_columns"] = [*plans.observation_columns, *plans.action_columns]
        super().__init__(setup, run, command)

    def _learn(self, number: int, seed: int) -> tuple[str, int]:
        import torch

        torch.manual_seed(seed)  # afresh in each round, so that resuming changes nothing
        rng = np.random.default_rng(seed)
        if number == 1:
            self.learner.prepare(rng)
        if number <= self._n_imitated:
            return "imitation", self._imitate(number, rng)
        first = (number - self._n_imitated - 1) * self._round_batches
        total = (self._n_rounds - self._n_imitated) * self._round_batches
        for done in range(first, first + self._round_batches):
            self.learner.improve(rng, done / total)
            self._show("training", (done + 1) * self._batch_steps, total * self._batch_steps)
        return "reinforcement", self._round_batches * self._batch_steps

    def _imitate(self, number: int, rng: np.random.Generator) -> int:
        from microgym.policies.deep.imitation import Imitation

        examples = self._saved.groups.setdefault("examples", {})
        imitation = Imitation(self.learner, self._teacher(), examples)
        n_steps, count = imitation.episodes.count * imitation.n_steps, imitation.n_batches
        for done in range((number - 1) * count, number * count):
            imitation.improve(rng, done / (self._n_imitated * count))
            self._show("imitating", (done + 1) * n_steps, self._n_imitated * count * n_steps)
        return int(count * n_steps)

    def _teacher(self) -> Weights | str:
        """Fitted values are the shipped ones where those fit, and are else fitted once."""
        if (expert := str(self._settings["expert"])) != FITTED_VALUE:
            return expert
        if self._episode_days == 1:
            try:
                return FittedValue(FittedParameters()).weights_for(self._env)
            except InputError:
                pass
        seed, steps = int(self._run["seed"]), self._settings["teacher_steps"]
        fitting = Fitting(self._scenario, seed, episode_days=self._episode_days, steps=steps)
        if "teacher" not in self._saved.groups:
            self._saved.groups["teacher"] = fitting.fit_at_once(self._show)
        return fitting.as_weights(self._saved.groups["teacher"])

    def _tensors(self) -> tuple[Tensors, Tensors]:
        return self.learner.policy_tensors(), self.learner.tensors()

    def _restore(self, tensors: Tensors) -> None:
        self.learner.restore(tensors)

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        """It also leaves the caller's random state of torch as it was."""
        import torch

        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with threadpool_limits(1), torch.random.fork_rng(devices=[]):
                yield
        finally:
            torch.set_num_threads(threads)
