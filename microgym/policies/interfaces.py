"""Build the environments that need an extra, or say which to install."""

from typing import TYPE_CHECKING, Any

from gymnasium.vector import AutoresetMode

from microgym.data.errors import InputError, require_extra
from microgym.data.scenario_file import ScenarioLike
from microgym.envs.env import MicrogridEnv
from microgym.envs.price_actions import VectorPriceActions
from microgym.envs.vector import MicrogridVectorEnv
from microgym.policies.hierarchy.single import DEFAULT_LOWER
from microgym.policies.hierarchy.vector import VectorPlanActions

if TYPE_CHECKING:
    from microgym.envs.parallel import MicrogridParallelEnv
    from microgym.policies.sb3.vec_env import MicrogridVecEnv


def parallel_env(
    scenario: ScenarioLike, *, account: str = "team", price_actions: bool = False, **keywords: Any
) -> "MicrogridParallelEnv":
    """Make a PettingZoo environment, with an agent for each microgrid that can be controlled.

    Args:
        scenario: A shipped name, a scenario file, a dict of its keys or a `Scenario`.
        account: Whether each agent's reward is the whole "team"'s, or from its "own" account.
        price_actions: Each agent shifts its own marginal values, and sees its own price. One
            merit order then sets all devices. Together they act as under
            `PriceActions(env, local=True)`.
        **keywords: Those of `gymnasium.make`.

    Returns:
        A `ParallelEnv`.

    Raises:
        InputError: If the `marl` extra is missing, or the scenario or a keyword is faulty.

    Example:
        >>> env = microgym.parallel_env("community", account="own")
        >>> observations, infos = env.reset(seed=0)
        >>> list(observations) == env.agents
        True
    """
    require_extra("parallel_env", "marl", "pettingzoo")
    from microgym.envs.parallel import MicrogridParallelEnv

    return MicrogridParallelEnv(MicrogridEnv(scenario, **keywords), account, price_actions)


def sb3_env(
    scenario: ScenarioLike,
    num_envs: int = 1,
    *,
    n_threads: int = 1,
    price_actions: bool = False,
    plan_actions: bool = False,
    lower: Any = DEFAULT_LOWER,
    **keywords: Any,
) -> "MicrogridVecEnv":
    """Make the native vector environment as a Stable-Baselines3 `VecEnv`.

    Args:
        scenario: A shipped name, a scenario file, a dict of its keys or a `Scenario`.
        num_envs: The number of episodes that run side by side.
        n_threads: The threads that share each step.
        price_actions: Act and observe as under `PriceActions`.
        plan_actions: Plan a day in each step, as under `PlanActions`.
        lower: With `plan_actions`, the policy that runs each day.
        **keywords: Those of `gymnasium.make`.

    Returns:
        A `VecEnv` that gives the results of `DummyVecEnv` over single environments.

    Raises:
        InputError: If the `rl` extra is missing, or the scenario or a keyword is faulty.

    Example:
        >>> len(microgym.sb3_env("community", 8, price_actions=True).reset())
        8
    """
    require_extra("sb3_env", "rl", "stable_baselines3")
    from microgym.policies.sb3.vec_env import MicrogridVecEnv

    if "autoreset_mode" in keywords:
        raise InputError("Stable-Baselines3 resets in the same step; leave autoreset_mode out")
    if price_actions if plan_actions else lower != DEFAULT_LOWER:
        raise InputError("lower goes with plan_actions=True, and price_actions goes without it")
    mode = AutoresetMode.SAME_STEP
    env = MicrogridVectorEnv(
        scenario, num_envs, autoreset_mode=mode, n_threads=n_threads, **keywords
    )
    if plan_actions:
        return MicrogridVecEnv(env, VectorPlanActions(env, lower))
    return MicrogridVecEnv(env, VectorPriceActions(env) if price_actions else env)
