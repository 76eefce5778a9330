"""`PlanActions` for the native vector environment."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from microgym.data.clock import MONTH, STEPS_PER_DAY
from microgym.data.errors import InputError
from microgym.envs.base import action_box, mark_of, observation_box, simulator_of
from microgym.envs.plan_coder import PlanCoder
from microgym.envs.price_actions import check_innermost
from microgym.envs.vector import unwrap_vector
from microgym.policies.catalogue import label, load
from microgym.policies.hierarchy.lower import starter_of
from microgym.policies.hierarchy.single import DEFAULT_LOWER
from microgym.policies.hierarchy.totals import added_up


class VectorPlanActions(VectorWrapper):
    """`PlanActions` for the environment from `gymnasium.make_vec`. Its episodes reset together.

    Under `merit-order`, `fitted-value` and other weights, each step of the whole batch stays in
    compiled code. A Stable-Baselines3 model is asked once for the batch, and any other lower
    policy once for each episode.

    Args:
        env: A microgym vector environment, inside no wrapper that changes its spaces.
        lower: As for `PlanActions`, but with no wrappers other than price actions, and not
            `value-mpc`.

    Raises:
        InputError: If the system has nothing to plan, or `lower` does not fit it.

    Example:
        >>> envs = microgym.VectorPlanActions(gymnasium.make_vec("microgym/Reserve-v0", 4))
        >>> envs.action_space.shape
        (4, 24)
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], lower: Any = DEFAULT_LOWER) -> None:
        self._base = base = unwrap_vector(env, "PlanActions")
        super().__init__(env)
        check_innermost(type(self).__name__, env, base)
        if simulator_of(base).setup.keywords.episode_days == MONTH:
            raise InputError(
                "a batch under plan actions needs episodes of one length; give episode_days a "
                "number, or put PlanActions around single environments"
            )
        self._plans = plans = PlanCoder(simulator_of(base))
        self.action_names, self.observation_names = plans.action_names, plans.observation_names
        self.action_columns = plans.action_columns
        self.observation_columns = plans.observation_columns
        mark = mark_of(base.single_observation_space) | {"lower": label(lower)}
        self.single_action_space = action_box(len(self.action_names), mark)
        self.single_observation_space = observation_box(len(self.observation_names), mark)
        self.action_space = batch_space(self.single_action_space, env.num_envs)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self._start_lower, self._has_ended = starter_of(load(lower), base), False

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Reset all environments and their lower policies, and observe the first day."""
        if not np.all((options or {}).get("reset_mask", True)):
            raise InputError("under plan actions all episodes reset together; leave reset_mask out")
        info = self.env.reset(seed=seed, options=options)[1]
        return self._started(), info

    def _started(self) -> Any:
        self._lower, self._has_ended = self._start_lower(), False
        self._lower.plan_day()
        return self._plans.observe()

    def step(self, actions: ArrayLike) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Submit the plans, and run the day. The rewards and the costs are its steps' sums."""
        if self._has_ended and self._base.autoreset_mode is AutoresetMode.NEXT_STEP:
            _, *outcome = self.env.step(self._plans.simulator.actions)
            return self._started(), *outcome  # type: ignore[return-value]
        self._plans.submit(actions)
        totals, info = np.zeros(self.num_envs), dict[str, Any]()
        for _ in range(STEPS_PER_DAY):
            _, rewards, ended, cut, own = self.env.step(self._lower.decide())
            totals, info = totals + rewards, added_up(info, own)
        if "final_obs" in info:
            for index in range(self.num_envs):
                info["final_obs"][index] = np.zeros(len(self.observation_names), np.float32)
            return self._started(), totals, ended, cut, info
        self._has_ended = bool(ended.all())
        if not self._has_ended:
            self._lower.plan_day()
        return self._plans.observe(), totals, ended, cut, info
