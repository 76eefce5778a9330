"""Training episodes for Stable-Baselines3, with a reward from which chance is taken out."""

from collections.abc import Sequence

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnvObs,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from microgym.envs.price_actions import VectorPriceActions
from microgym.policies.sb3.vec_env import MicrogridVecEnv


class Twins(VecEnvWrapper):
    """Groups of episodes meet the same day and draws, and each is rewarded against its group.

    What an action saves is far less than what weather and prices change, and this cancels those.
    Under price actions, stored energy counts at the merit order's worth until the day ends.
    """

    def __init__(self, env: MicrogridVecEnv, n_twins: int, reward_scale: float) -> None:
        super().__init__(env)
        self._env, self._n_twins, self._scale = env, n_twins, reward_scale
        self._coder = env._outer._coder if isinstance(env._outer, VectorPriceActions) else None
        self._cost_per_step = float(env._setup.models[0].scales["cost_per_step"][0])

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        seeds = np.random.default_rng(seed).integers(2**62, size=self.num_envs // self._n_twins)
        self._env._seeds = [*np.repeat(seeds, self._n_twins).tolist()]
        return self._env._seeds

    def reset(self) -> VecEnvObs:
        return self._env.reset()

    def step_wait(self) -> VecEnvStepReturn:
        held = self._coder.held_worth.copy() if self._coder else 0.0
        observations, rewards, ended, infos = self._env.step_wait()
        if self._coder:
            costs = np.array([info["cost"] for info in infos])
            rewards = (self._coder.held_worth * ~ended - held - costs) / self._cost_per_step
        groups = rewards.reshape(-1, self._n_twins)
        if self._n_twins > 1:
            groups = groups - groups.mean(axis=1, keepdims=True)
        return observations, (self._scale * groups.ravel()).astype(np.float32), ended, infos
