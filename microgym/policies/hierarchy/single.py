"""`PlanActions`, and the policy that its two levels make together."""

from functools import partial
from typing import Any

import gymnasium
from gymnasium.utils.env_checker import data_equivalence
from numpy.typing import ArrayLike

from microgym.data.arrays import Floats32
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import InputError
from microgym.envs.base import action_box, mark_of, observation_box, simulator_of
from microgym.envs.env import unwrap
from microgym.envs.plan_coder import PlanCoder
from microgym.envs.price_actions import PriceActions
from microgym.policies.agent import Agent
from microgym.policies.catalogue import label, load
from microgym.policies.controllers import Env, controller_of, layers, with_wrappers
from microgym.policies.hierarchy.totals import added_up
from microgym.policies.player import Player
from microgym.policies.sb3.models import detached

DEFAULT_LOWER = "merit-order"


class PlanActions(
    gymnasium.Wrapper[Floats32, Any, Any, Any], gymnasium.utils.RecordConstructorArgs
):
    """The upper level of a hierarchy: a step plans a day, and a lower policy then runs that day.

    The action shifts the plan that would stand without it. That is the default plan, or the lower
    policy's own if it makes one. So zero costs what the lower policy alone does. Every action is
    valid, since it is moved to the nearest plan that the grid and the contracts allow.

    Args:
        env: A microgym environment with a deviation fee or a load under contract.
        lower: Any policy that `rollout` takes, but the oracle.

    Attributes:
        action_columns: What is set for each hour. `action.reshape(24, -1)` has these columns.
        observation_columns: What is observed of each hour. An observation starts with 24 rows of
            these, and ends with the environment's own, which has the devices' states.
        action_names: The name of each entry of an action, such as "grid.nomination@07".
        observation_names: Likewise for an observation.

    Raises:
        InputError: If the system has nothing to plan, or `lower` does not fit it.

    Example:
        >>> env = microgym.PlanActions(gymnasium.make("microgym/DemandResponse-v0"))
        >>> env.action_columns
        ['grid.nomination', 'load.call', 'load.reserve']
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, ended, _, info = env.step([0.0] * 72)  # a whole day
        >>> round(info["cost"] - microgym.rollout(env.env, "merit-order").cost, 6) == 0
        True
    """

    def __init__(self, env: Env, lower: Any = DEFAULT_LOWER) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, lower=lower)
        self._plans = plans = PlanCoder(simulator_of(unwrap(env)))
        gymnasium.Wrapper.__init__(self, env)
        self.action_names, self.observation_names = plans.action_names, plans.observation_names
        self.action_columns = plans.action_columns
        self.observation_columns = plans.observation_columns
        mark = mark_of(unwrap(env).observation_space) | {"lower": label(lower)}
        self.action_space = action_box(len(self.action_names), mark)
        self.observation_space = observation_box(len(self.observation_names), mark)
        self._lower = load(lower)
        controller_of(*self._with_wrappers())  # so that a misfit shows at once

    def _with_wrappers(self) -> tuple[Any, Env]:
        policy, inner = with_wrappers(self._lower, self.env)
        if unwrap(inner) is not unwrap(self.env):
            raise InputError(
                f"the lower agent needs an environment made with {self._lower.keywords}; make it so"
            )
        return policy, inner

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Reset the environment and the lower policy, and observe the first day."""
        policy, self._inner = self._with_wrappers()
        self._seen, info = self._inner.reset(seed=seed, options=options)
        # A wrapper inside may have put another system in place.
        if (simulator := simulator_of(unwrap(self.env))) is not self._plans.simulator:
            self._plans = PlanCoder(simulator)
        self._player = Player(controller_of(policy, self._inner), simulator)
        self._player.plan_day()
        return self._plans.observe()[0], info

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        """Submit the plan, and run the day. The reward and the costs are its steps' sums."""
        is_replayable = self._plans.simulator.is_running(0) and data_equivalence(
            self._replayed(), self._seen
        )
        self._plans.submit(action, is_batch=False)
        self._seen = self._replayed() if is_replayable else self._seen  # it holds the plan too
        total, info = 0.0, dict[str, Any]()
        for _ in range(STEPS_PER_DAY):
            self._seen, reward, ended, cut, own = self._inner.step(self._player.act(self._seen))
            total, info = total + float(reward), added_up(info, own)
            if ended or cut:
                break
        else:
            self._player.plan_day()
        return self._plans.observe()[0], total, ended, cut, info

    def _replayed(self) -> Any:
        """The simulator's observation through the lower policy's wrappers, if they allow that."""
        seen = self._plans.simulator.observations[0].copy()
        for layer in reversed([*layers(self._inner)]):
            if isinstance(layer, gymnasium.ObservationWrapper | PriceActions):
                seen = layer.observation(seen)
            elif layer.observation_space != layer.env.observation_space:
                return None
        return seen

    def metrics(self) -> dict[str, float]:
        """The lower policy's own figures for the episode."""
        return self._player.metrics()


def hierarchy(
    upper: Any, lower: Any = DEFAULT_LOWER, *, scenario: str | None = None, **keywords: Any
) -> Agent:
    """Join an upper and a lower level into one policy, for `rollout`, `evaluate` or `--policy`.

    Args:
        upper: A function of the observation of `PlanActions`, a model with `predict`, or its zip.
        lower: Any policy that `PlanActions` takes.
        scenario: The name of the one scenario that it is for, as for an `Agent`.
        **keywords: Those of an `Agent`. A lower `Agent` brings its own.

    Returns:
        An `Agent` that acts under `PlanActions(env, lower)`.

    Raises:
        InputError: If `lower` is no policy, or a keyword is not one of an `Agent`.

    Example:
        >>> both = microgym.hierarchy(lambda observation: [0.1] * 24, lower="ppo")
        >>> microgym.rollout(gymnasium.make("microgym/Reserve-v0"), both).metrics["plans"]
        1
    """
    lower = detached(load(lower))
    keywords = (lower.keywords if isinstance(lower, Agent) else {}) | keywords
    return Agent(upper, partial(PlanActions, lower=lower), scenario=scenario, **keywords)
