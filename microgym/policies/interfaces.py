"""Build the environments that need an extra, or say which to install."""

from typing import TYPE_CHECKING, Any

from gymnasium.vector import AutoresetMode

from microgym.data.errors import InputError, require_extra
from microgym.data.scenario_file import ScenarioLike
from microgym.envs.env import MicrogridEnv
from microgym.envs.vector import MicrogridVectorEnv

if TYPE_CHECKING:
    from microgym.envs.parallel import MicrogridParallelEnv
    from microgym.policies.sb3.vec_env import MicrogridVecEnv


def parallel_env(
    scenario: ScenarioLike, *, account: str = "team", **keywords: Any
) -> "MicrogridParallelEnv":
    """A PettingZoo environment with an agent for each microgrid that has something to control.

    Each agent's reward is the whole `"team"`'s, or comes from its `"own"` account. The other
    keywords are those of `gymnasium.make`.
    """
    require_extra("parallel_env", "marl", "pettingzoo")
    from microgym.envs.parallel import MicrogridParallelEnv

    return MicrogridParallelEnv(MicrogridEnv(scenario, **keywords), account)


def sb3_env(
    scenario: ScenarioLike,
    num_envs: int = 1,
    *,
    n_threads: int = 1,
    price_actions: bool = False,
    **keywords: Any,
) -> "MicrogridVecEnv":
    """The native vector environment as a Stable-Baselines3 `VecEnv`.

    With `price_actions`, it acts and observes as under `PriceActions`. The other keywords are
    those of `gymnasium.make`.
    """
    require_extra("sb3_env", "rl", "stable_baselines3")
    from microgym.policies.sb3.vec_env import MicrogridVecEnv

    if "autoreset_mode" in keywords:
        raise InputError("Stable-Baselines3 resets in the same step; leave autoreset_mode out")
    mode = AutoresetMode.SAME_STEP
    return MicrogridVecEnv(
        MicrogridVectorEnv(
            scenario, num_envs, autoreset_mode=mode, n_threads=n_threads, **keywords
        ),
        price_actions,
    )
