"""Wrappers under which an agent says what things are worth, and a merit order sets the devices."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError
from microgym.envs.base import action_box, observation_box, simulator_of
from microgym.envs.env import unwrap
from microgym.envs.merit.coder import PriceCoder
from microgym.envs.vector import MicrogridVectorEnv


def check_innermost(wrapper: str, env: Any, base: Any) -> None:
    if (env.action_space, env.observation_space) != (base.action_space, base.observation_space):
        raise InputError(f"put {wrapper} inside any wrapper that changes actions or observations")


class PriceActions(
    gymnasium.Wrapper[Floats32, Any, Floats32, Any], gymnasium.utils.RecordConstructorArgs
):
    """Actions shift the worths that a built-in merit order works with. Zero leaves them alone.

    The worths are added to the observation. See `action_names` and `observation_names`.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        base = unwrap(env)
        check_innermost(type(self).__name__, env, base)
        self._coder = coder = PriceCoder(simulator_of(base))
        self.action_names, self.observation_names = coder.action_names, coder.observation_names
        self.action_space = action_box(len(self.action_names))
        self.observation_space = observation_box(len(self.observation_names))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._coder.observe(observation), info

    def step(self, action: ArrayLike) -> tuple[Floats32, Any, bool, bool, dict[str, Any]]:
        observation, *outcome = self.env.step(self._coder.decode(action))
        return self._coder.observe(observation), *outcome  # type: ignore[return-value]


class VectorPriceActions(VectorWrapper):
    """`PriceActions` for the environment from `gymnasium.make_vec`."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        base = getattr(env, "unwrapped", None)
        if not isinstance(base, MicrogridVectorEnv):
            raise InputError(
                f"expected the environment from gymnasium.make_vec('microgym/...'), not {env!r:.60}"
                "; for a single one, use PriceActions"
            )
        super().__init__(env)
        check_innermost(type(self).__name__, env, base)
        self._coder = coder = PriceCoder(simulator_of(base))
        self.action_names, self.observation_names = coder.action_names, coder.observation_names
        self.single_action_space = action_box(len(self.action_names))
        self.single_observation_space = observation_box(len(self.observation_names))
        self.action_space = batch_space(self.single_action_space, env.num_envs)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        observations, info = self.env.reset(seed=seed, options=options)
        return self._coder.observe(observations), info

    def step(self, actions: ArrayLike) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, ended, cut, info = self.env.step(self._coder.decode(actions, True))
        for index in np.flatnonzero(info.get("_final_obs", False)):
            last = info["final_obs"][index]  # nothing is worth anything after the end
            info["final_obs"][index] = np.pad(last, (0, len(self.observation_names) - len(last)))
        return self._coder.observe(observations), rewards, ended, cut, info


def coder_of(env: object) -> PriceCoder | None:
    """The merit order behind a price-action wrapper, or None for any other environment."""
    return env._coder if isinstance(env, PriceActions | VectorPriceActions) else None
