"""Let an agent act under an optimiser's day-ahead plan."""

from dataclasses import replace
from typing import Any

import gymnasium

from microgym.data.arrays import Floats32
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.base import action_box, mark_of, observation_box
from microgym.envs.env import unwrap
from microgym.envs.plan import needs_day_plan
from microgym.envs.price_actions import check_innermost
from microgym.envs.view import Policy
from microgym.policies.catalogue import label, make_policy


class DayPlans(
    gymnasium.Wrapper[Floats32, Any, Floats32, Any], gymnasium.utils.RecordConstructorArgs
):
    """Submits an optimiser's nomination, reservations and day calls at each midnight.

    Args:
        env: A microgym environment, inside no wrapper that changes its spaces.
        planner: A policy or its name. Only its plan at midnight is used.

    Raises:
        InputError: If `env` is not such an environment, or the name is unknown.

    Example:
        >>> env = microgym.DayPlans(gymnasium.make("microgym/DemandResponse-v0"), "mpc")
        >>> observation, info = env.reset(seed=0)  # under mpc's plan for the day
    """

    def __init__(self, env: gymnasium.Env[Any, Any], planner: str | Policy = "mpc") -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, planner=planner)
        gymnasium.Wrapper.__init__(self, env)
        check_innermost("DayPlans", env, unwrap(env))
        self._planner = planner if isinstance(planner, Policy) else make_policy(planner)
        self._n_steps = 0
        mark = mark_of(env.observation_space) | {"planner": label(planner)}
        self.action_space = action_box(len(unwrap(env).action_names), mark)
        self.observation_space = observation_box(len(unwrap(env).observation_names), mark)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Reset the environment, and submit the first day's plan."""
        _, info = self.env.reset(seed=seed, options=options)
        self._n_steps = 0
        return self._planned(), info

    def step(self, action: Any) -> tuple[Floats32, Any, bool, bool, dict[str, Any]]:
        """Step the environment, and submit the next day's plan at midnight."""
        observation, reward, ended, cut, info = self.env.step(action)
        self._n_steps += 1
        if self._n_steps % STEPS_PER_DAY == 0 and not ended:
            observation = self._planned()
        return observation, reward, ended, cut, info

    def _planned(self) -> Floats32:
        """The observation once the plan stands."""
        base = unwrap(self.env)
        view = base.view()
        if needs_day_plan(view.system, view.layout):
            self._planner.reset()
            if plan := self._planner.plan(view):
                base.submit(replace(plan, balancing=None, hour_call_kw=None, hour=None))
        return base.view().observation
