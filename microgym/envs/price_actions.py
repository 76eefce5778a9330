"""Wrappers under which an agent shifts marginal values, and a merit order sets the devices."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from microgym.data.arrays import Floats32
from microgym.data.errors import InputError
from microgym.envs.base import action_box, mark_of, marked, observation_box, simulator_of
from microgym.envs.env import unwrap
from microgym.envs.imagined import ImaginedEnvs
from microgym.envs.merit.coder import PriceCoder
from microgym.envs.vector import unwrap_vector

_SHIFTS = (-1.0, -0.25, 0.25, 1.0)  # users' weights rest on these, and on their order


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
        local: Give each microgrid its own margin and its own price, as the agents of
            `parallel_env` have them. The action zero is the same.

    Raises:
        InputError: If `env` is not such an environment.

    Example:
        >>> env = microgym.PriceActions(gymnasium.make("microgym/Community-v0"))
        >>> env.action_names[0]
        'load.margin'
    """

    def __init__(self, env: gymnasium.Env[Any, Any], local: bool = False) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, local=local)
        gymnasium.Wrapper.__init__(self, env)
        base = unwrap(env)
        check_innermost(type(self).__name__, env, base)
        self.local = local
        self._coder = coder = PriceCoder(simulator_of(base), is_local=local)
        self.action_names, self.observation_names = coder.action_names, coder.observation_names
        mark = mark_of(env.observation_space)
        self.action_space = action_box(len(self.action_names), mark)
        self.observation_space = observation_box(len(self.observation_names), mark)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Reset the environment, and add the marginal values to its observation."""
        observation, info = self.env.reset(seed=seed, options=options)
        # A wrapper inside may have put another system in place.
        if (simulator := simulator_of(unwrap(self.env))) is not self._coder.simulator:
            self._coder = PriceCoder(simulator, is_local=self.local)
        return self._coder.observe(observation), info

    def observation(self, observation: Floats32) -> Floats32:
        """Add the marginal values as they stand now, such as after a plan was submitted."""
        return self._coder.observe(observation)

    def step(self, action: ArrayLike) -> tuple[Floats32, Any, bool, bool, dict[str, Any]]:
        """Clear the merit order under this action, and step with the set-points that result."""
        observation, *outcome = self.env.step(self._coder.decode(action))
        return self._coder.observe(observation), *outcome  # type: ignore[return-value]


class DiscreteActions(PriceActions):
    """A small menu of price actions, for DQN and other learners that need a `Discrete` space.

    Action 0 is the policy `merit-order`. Each other action shifts one kind of entry, such as the
    value of stored energy, for all devices at once: down or up, by a quarter or in full.

    Args:
        env: A microgym environment, inside no wrapper that changes its spaces.

    Attributes:
        action_names: The name of each choice, such as "worth+0.25".
        menu: A row for each choice, with its action under `PriceActions`.

    Raises:
        InputError: If `env` is not such an environment.

    Example:
        >>> env = microgym.DiscreteActions(gymnasium.make("microgym/Community-v0"))
        >>> env.action_names[:3]
        ['merit-order', 'margin-1', 'margin-0.25']
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)  # the first record stands
        super().__init__(env.env if type(env) is PriceActions else env)
        kinds = np.array([name.rpartition(".")[2] for name in self.action_names])
        choices = [(kind, shift) for kind in dict.fromkeys(kinds.tolist()) for shift in _SHIFTS]
        rows = [np.where(kinds == kind, shift, 0.0) for kind, shift in choices]
        self.menu = np.array([np.zeros(len(kinds)), *rows], np.float32)
        self.action_names = ["merit-order", *(f"{kind}{shift:+g}" for kind, shift in choices)]
        self.action_space = marked(Discrete(len(self.menu)), mark_of(self.action_space))

    def step(self, action: ArrayLike) -> tuple[Floats32, Any, bool, bool, dict[str, Any]]:
        """Take the price action that has this number in the menu."""
        choice = np.asarray(action)
        if choice.size != 1 or choice.dtype.kind not in "iu" or not 0 <= choice < len(self.menu):
            raise InputError(
                f"an action is an integer from 0 to {len(self.menu) - 1}, not {action!r:.60}; see "
                "action_names"
            )
        return super().step(self.menu[choice.item()])


class VectorPriceActions(VectorWrapper):
    """`PriceActions` for the environment from `gymnasium.make_vec`.

    Args:
        env: A microgym vector environment, inside no wrapper that changes its spaces.
        local: As for `PriceActions`.

    Raises:
        InputError: If `env` is not such an environment.

    Example:
        >>> envs = microgym.VectorPriceActions(gymnasium.make_vec("microgym/Community-v0", 4))
        >>> envs.action_space.shape == (4, len(envs.action_names))
        True
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], local: bool = False) -> None:
        base = unwrap_vector(env, "PriceActions")
        super().__init__(env)
        check_innermost(type(self).__name__, env, base)
        self._coder = coder = PriceCoder(simulator_of(base), is_local=local)
        self.action_names, self.observation_names = coder.action_names, coder.observation_names
        mark = mark_of(base.single_observation_space)
        self.single_action_space = action_box(len(self.action_names), mark)
        self.single_observation_space = observation_box(len(self.observation_names), mark)
        self.action_space = batch_space(self.single_action_space, env.num_envs)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        if isinstance(base, ImaginedEnvs):  # which is ready to step
            coder.resume()
            coder.look_ahead()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Reset the environments, and add the marginal values to their observations."""
        observations, info = self.env.reset(seed=seed, options=options)
        if isinstance(self.unwrapped, ImaginedEnvs):
            self._coder.resume()
        return self._coder.observe(observations), info

    def step(self, actions: ArrayLike) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Clear each merit order under its action, and step with the set-points that result."""
        observations, rewards, ended, cut, info = self.env.step(self._coder.decode(actions, True))
        for index in np.flatnonzero(info.get("_final_obs", False)):
            last = info["final_obs"][index]  # every marginal value is zero after the end
            info["final_obs"][index] = np.pad(last, (0, len(self.observation_names) - len(last)))
        return self._coder.observe(observations), rewards, ended, cut, info
