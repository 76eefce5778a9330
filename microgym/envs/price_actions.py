"""Wrappers under which an agent shifts marginal values, and a merit order sets the devices."""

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
    """Raise if a wrapper inside this one has changed the spaces."""
    if (env.action_space, env.observation_space) != (base.action_space, base.observation_space):
        raise InputError(f"put {wrapper} inside any wrapper that changes actions or observations")


class PriceActions(
    gymnasium.Wrapper[Floats32, Any, Floats32, Any], gymnasium.utils.RecordConstructorArgs
):
    """Lets an agent shift the marginal values that a built-in merit order dispatches by.

    The action zero leaves them alone, and is the policy `merit-order`. The marginal values are
    added to the observation. See `action_names` and `observation_names`.

    Args:
        env: A microgym environment, inside no wrapper that changes its spaces.

    Raises:
        InputError: If `env` is not such an environment.

    Example:
        >>> env = microgym.PriceActions(gymnasium.make("microgym/Community-v0"))
        >>> env.action_names[0]
        'load.margin'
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
        """Reset the environment, and add the marginal values to its observation."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self._coder.observe(observation), info

    def step(self, action: ArrayLike) -> tuple[Floats32, Any, bool, bool, dict[str, Any]]:
        """Clear the merit order under this action, and step with the set-points that result."""
        observation, *outcome = self.env.step(self._coder.decode(action))
        return self._coder.observe(observation), *outcome  # type: ignore[return-value]


class VectorPriceActions(VectorWrapper):
    """`PriceActions` for the environment from `gymnasium.make_vec`.

    Args:
        env: A microgym vector environment, inside no wrapper that changes its spaces.

    Raises:
        InputError: If `env` is not such an environment.

    Example:
        >>> envs = microgym.VectorPriceActions(gymnasium.make_vec("microgym/Community-v0", 4))
        >>> envs.action_space.shape == (4, len(envs.action_names))
        True
    """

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
        """Reset the environments, and add the marginal values to their observations."""
        observations, info = self.env.reset(seed=seed, options=options)
        return self._coder.observe(observations), info

    def step(self, actions: ArrayLike) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Clear each merit order under its action, and step with the set-points that result."""
        observations, rewards, ended, cut, info = self.env.step(self._coder.decode(actions, True))
        for index in np.flatnonzero(info.get("_final_obs", False)):
            last = info["final_obs"][index]  # every marginal value is zero after the end
            info["final_obs"][index] = np.pad(last, (0, len(self.observation_names) - len(last)))
        return self._coder.observe(observations), rewards, ended, cut, info


def coder_of(env: object) -> PriceCoder | None:
    """The merit order behind a price-action wrapper, or None for any other environment."""
    return env._coder if isinstance(env, PriceActions | VectorPriceActions) else None
