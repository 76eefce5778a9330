"""The native vector environment as Stable-Baselines3 wants it."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError, check_choice
from microgym.envs.assembly.details import KEYS, as_info
from microgym.envs.base import Described, simulator_of
from microgym.envs.kernel.tables import LEDGER
from microgym.envs.vector import MicrogridVectorEnv


class MicrogridVecEnv(Described, VecEnv):
    """What `microgym.sb3_env` builds.

    Its results are those of `DummyVecEnv` over single environments.
    """

    def __init__(self, env: MicrogridVectorEnv, outer: Any) -> None:
        """`env` must reset in the same step. `outer` is itself, or a wrapper of its actions."""
        self._env = env
        self._describe(simulator_of(env))
        self._outer = outer
        self.action_names, self.observation_names = outer.action_names, outer.observation_names
        if hasattr(outer, "action_columns"):
            self.action_columns = outer.action_columns
            self.observation_columns = outer.observation_columns
        super().__init__(env.num_envs, outer.single_observation_space, outer.single_action_space)
        self.metadata |= {"render_fps": env.metadata["render_fps"]}

    def reset(self) -> Floats32:
        """Start every episode, with the seeds and options that were set for it."""
        keys = dict.fromkeys(key for each in self._options for key in each)
        options = {key: [each.get(key) for each in self._options] for key in keys}
        observations, info = self._outer.reset(seed=self._seeds, options=options)
        self.reset_infos = [{"day": day} for day in info["day"]]
        self._reset_seeds()
        self._reset_options()
        return np.asarray(observations)

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step every episode, and reset those that end."""
        observations, rewards, ended, _, info = self._outer.step(self._actions)
        infos = [{"cost": cost, "TimeLimit.truncated": False} for cost in info["cost"].tolist()]
        if "ledger" in info:
            columns = [*map(info["ledger"].get, LEDGER), *map(info.get, KEYS)]
            for own, values in zip(infos, np.array(columns).T.tolist(), strict=True):
                own |= as_info(values)
        for index in np.flatnonzero(ended) if "final_obs" in info else ():
            infos[index]["terminal_observation"] = info["final_obs"][index]
            self.reset_infos[index] = {"day": info["day"][index]}
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        """Stop the threads."""
        self._env.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        """Each episode so far as an image, or None without a render mode."""
        return self._env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute, once for each environment asked for."""
        is_own = attr_name.startswith(("observation_", "action_"))
        value = getattr(self if is_own else self._env, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Raise, because the environments share their settings."""
        raise InputError(
            f"{attr_name} cannot be set on a running environment; pass keywords to sb3_env"
        )

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Call `submit`, `view`, `encode` or `render` on each environment asked for."""
        env, chosen = self._env, list(self._get_indices(indices))
        check_choice("method", method_name, ("submit", "view", "encode", "render"))
        if method_name == "submit":
            if len(arguments) + len(keywords) != 1 or keywords.keys() - {"plan"}:
                raise InputError('submit takes one plan: env_method("submit", plan, indices=[0])')
            env.submit(dict.fromkeys(chosen, *arguments, *keywords.values()))
            return [None] * len(chosen)
        if method_name == "view":
            return [env.view(index) for index in chosen]
        if method_name == "encode":
            return [env.encode(*arguments, **keywords) for _ in chosen]
        images = self.get_images()
        return [images[index] for index in chosen]

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        """False for each environment, because none has a Gymnasium wrapper."""
        return [False for _ in self._get_indices(indices)]
