"""Train with Stable-Baselines3, and keep the weights that do best on validation days."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import require_extra
from microgym.data.system.schema import Scenario
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.merit import coder
from microgym.envs.price_actions import VectorPriceActions
from microgym.envs.vector import MicrogridVectorEnv
from microgym.policies.catalogue import make_policy
from microgym.policies.training.rounds import Rounds, Tensors
from microgym.policies.training.settings import settings_for
from microgym.policies.weights import Weights, to_tensors


class Training(Rounds):
    """One run of PPO, SAC or imitation. Imitation's rounds come first, and then those of RL."""

    def __init__(
        self,
        scenario: Scenario,
        algorithm: str,
        seed: int,
        price_actions: bool = True,
        command: str = "",
        episode_days: int = 1,
        **changes: Any,
    ) -> None:
        self._settings = settings = settings_for(scenario, algorithm, price_actions) | changes
        require_extra("training", "rl", "stable_baselines3")
        from microgym.policies.sb3.learner import Learner

        with self._one_thread():
            is_sac = algorithm == "sac"
            self.learner = Learner(scenario, is_sac, price_actions, settings, seed, episode_days)
        batch_steps = settings["n_envs"] * STEPS_PER_DAY * episode_days
        n_batches = -(-settings["steps"] // batch_steps)
        self._round_steps = -(-n_batches // min(settings["rounds"], n_batches)) * batch_steps
        self._n_imitated = settings.get("relabellings", 0)
        self._n_rounds = self._n_imitated + -(-n_batches * batch_steps // self._round_steps)
        env = self.learner.env
        run = {
            "algorithm": algorithm,
            "seed": seed,
            "settings": settings,
            "price_actions": coder.VERSION if price_actions else None,
            "observation_names": env.observation_names,
            "action_names": env.action_names,
        }
        super().__init__(simulator_of(env).setup, run, command)

    def _learn(self, number: int, seed: int) -> tuple[str, int]:
        if number <= self._n_imitated:
            return "imitation", self._imitate(number, seed)
        done, total = number - self._n_imitated - 1, self._n_rounds - self._n_imitated
        n_steps = self._round_steps
        self.learner.learn(
            n_steps,
            self._settings["learning_rate"] * (1 - done / total),
            seed,
            lambda step: self._show("training", done * n_steps + step, total * n_steps),
        )
        return "reinforcement", n_steps

    def _imitate(self, number: int, seed: int) -> int:
        """The expert drives the first round, and only labels the later ones."""
        from microgym.policies.training.imitation import fit, labelled_day

        env = MicrogridEnv(self._scenario, episode_days=self._episode_days)
        expert = make_policy(self._settings["expert"])
        pupil = Weights(self.learner.layers(), self._run)
        n_episodes = -(-self._settings["days_each"] // self._episode_days)
        pairs, n_steps = [], n_episodes * self._episode_days * STEPS_PER_DAY
        for episode in range(n_episodes):
            for pair in labelled_day(env, expert, pupil, number == 1, seed + episode):
                pairs.append(pair)
                done = (number - 1) * n_steps + len(pairs)
                self._show("imitating", done, self._n_imitated * n_steps)
        examples = self._saved.groups.setdefault("examples", {})
        for name, rows in zip(("observations", "labels"), zip(*pairs, strict=True), strict=True):
            examples[name] = np.array([*examples.get(name, ()), *rows], np.float32)
        fit(self.learner.actor, examples["observations"], examples["labels"], self._settings, seed)
        return len(pairs)

    def _tensors(self) -> tuple[Tensors, Tensors]:
        return to_tensors(self.learner.layers()), self.learner.tensors()

    def _restore(self, tensors: Tensors) -> None:
        self.learner.restore(tensors)

    def _validation_cost(self, weights: Weights) -> float:
        keywords: dict[str, Any] = {"split": "validation", "episode_days": self._episode_days}
        days = self._validation_days(MicrogridVectorEnv(self._scenario, **keywords).dates)
        env: Any = MicrogridVectorEnv(self._scenario, len(days), **keywords)
        env = VectorPriceActions(env) if weights.has_price_actions else env
        (observations, _), cost = env.reset(seed=0, options={"day": days}), 0.0
        for _ in range(STEPS_PER_DAY * self._episode_days):
            observations, _, _, _, info = env.step(weights(observations))
            cost += info["cost"].mean()
        return float(cost) / self._episode_days

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        import torch

        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
