"""Training episodes for Stable-Baselines3, with a reward from which chance is taken out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from microgym.data.system.schema import Scenario
from microgym.envs.price_actions import coder_of
from microgym.envs.vector import MicrogridVectorEnv
from microgym.policies.sb3.vec_env import MicrogridVecEnv


class Twins(MicrogridVecEnv):
    """Groups of episodes meet the same day and draws, and each is rewarded against its group.

    What an action saves is far less than what weather and prices change, and this cancels those.
    Under price actions, stored energy counts at the marginal value until the day ends.
    """

    def __init__(
        self,
        scenario: Scenario,
        price_actions: bool,
        settings: Mapping[str, Any],
        episode_days: int = 1,
    ) -> None:
        mode = AutoresetMode.SAME_STEP
        env = MicrogridVectorEnv(
            scenario, settings["n_envs"], autoreset_mode=mode, episode_days=episode_days
        )
        super().__init__(env, price_actions)
        self._n_twins, self._scale = settings["n_twins"], settings["reward_scale"]
        self._coder = coder_of(self._outer)
        self._cost_per_step = float(self._setup.models[0].scales["cost_per_step"][0])

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Give the environments of each group one seed."""
        seeds = np.random.default_rng(seed).integers(2**62, size=self.num_envs // self._n_twins)
        self._seeds = [*np.repeat(seeds, self._n_twins).tolist()]
        return self._seeds

    def step_wait(self) -> VecEnvStepReturn:
        """Step, and subtract from each reward the mean of its group."""
        held = self._coder.held_value.copy() if self._coder else 0.0
        observations, rewards, ended, infos = super().step_wait()
        if self._coder:
            costs = np.array([info["cost"] for info in infos])
            rewards = (self._coder.held_value * ~ended - held - costs) / self._cost_per_step
        groups = rewards.reshape(-1, self._n_twins)
        if self._n_twins > 1:
            groups = groups - groups.mean(axis=1, keepdims=True)
        return observations, (self._scale * groups.ravel()).astype(np.float32), ended, infos
